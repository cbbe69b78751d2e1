# The head of the swarmd program, which the build joins into one line.
# Node limits its heap to 4 GB at most, and only a flag can change that. A manager may use three quarters of the
# memory of its machine, or of its cgroup. This prints that in megabytes, or nothing where Node's own limit must do.
heap_limit() {
  [ "$(getconf LONG_BIT)" != 32 ] && read -r _ kb _ </proc/meminfo || return
  while IFS=: read -r _ controllers group; do
    case ,$controllers, in ,,) root=/sys/fs/cgroup ;; *,memory,*) root=/sys/fs/cgroup/memory ;; *) continue ;; esac
    # A container may see its own cgroup as the root.
    [ -d "$root$group" ] || group=
    for file in max high limit_in_bytes soft_limit_in_bytes; do
      read -r bytes <"$root$group/memory.$file" && [ "$bytes" -lt $((kb * 1024)) ] && kb=$((bytes / 1024))
    done
  done </proc/self/cgroup
  echo $((kb * 3 / 4096))
}
flags=
# Adds a flag that has a value, unless NODE_OPTIONS has the part of its name that comes first.
default_flag() {
  case ${NODE_OPTIONS-} in *$1*) ;; *) flags="$flags${3:+ $2=$3}" ;; esac
}
default_flag 'old[-_]space' --max-old-space-size "$(heap_limit 2>/dev/null)"
# Much of what a manager makes lives on, so a larger young generation only makes each of its collections longer.
default_flag 'semi[-_]space' --max-semi-space-size 8
# V8 has four threads that compile and collect. On a small machine they would take the core of the one that answers.
case $(nproc 2>/dev/null) in 1 | 2) default_flag 'pool[-_]size' --v8-pool-size 1 ;; 3 | 4) default_flag 'pool[-_]size' --v8-pool-size 2 ;; esac
exec node $flags "$0" "$@"
