# The head of the swarmd program, which the build joins into one line.
# Node limits its heap to 4 GB at most, and only a flag can change that. A manager may use three quarters of the
# memory of its machine, or of its cgroup. The variables are cleared so that asking is quick and runs nothing else.
ask='/^(arm|ia32)$/.test(process.arch) ? "" : `${Math.ceil(Math.min(os.totalmem(), process.constrainedMemory() || Infinity) * 0.75 / 2 ** 20)}`'
case ${NODE_OPTIONS-} in *old[-_]space*) heap= ;; *) heap=$(env -u NODE_OPTIONS -u NODE_EXTRA_CA_CERTS node -p "$ask") ;; esac
exec node ${heap:+"--max-old-space-size=$heap"} "$0" "$@"
