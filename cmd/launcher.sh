# The head of the swarmd program, which the build joins into one line.
# Node limits its heap to 4 GB at most, and only a flag can change that. A manager may use the machine's memory.
heap=
read -r _ kilobytes _ 2>/dev/null </proc/meminfo && [ "$(getconf LONG_BIT 2>/dev/null)" = 64 ] && heap=$((kilobytes / 1024))
case ${NODE_OPTIONS-} in *old[-_]space*) heap= ;; esac
exec node ${heap:+"--max-old-space-size=$heap"} "$0" "$@"
