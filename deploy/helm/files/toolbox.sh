# Runs `streamfdr` with these arguments. With none, it waits a day for `kubectl exec`.
[ $# -eq 0 ] || exec /opt/streamfdr/entrypoint "$@"
/opt/streamfdr/entrypoint --version  # also puts the compiled kernels in place
trap 'exit 0' TERM
sleep 86400 &
wait
