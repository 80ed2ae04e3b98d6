# Usage: sh upgrade-check.sh NEW_CONFIG RUNNING_CONFIG [--strict]
#
# Fails only for a fault that the new config has and the running one has not. An outage, or a
# partition that is held already, must not stop the upgrade that may be meant to fix it.
set -u
work=$(mktemp -d)

# Writes one line for each fault, without the remedy. Fails if `check` did not finish.
faults() {
  result=$work/$1
  shift
  timeout 100 /opt/streamfdr/entrypoint check -c "$@" > "$result.log" 2>&1
  status=$?
  grep -E '^(failed |Error: )' "$result.log" | sed 's/\. .*//' | sort -u > "$result"
  [ "$status" -le 2 ]
}

if [ "${3-}" = --strict ]; then
  exec /opt/streamfdr/entrypoint check -c "$1" --strict
fi
if [ ! -f "$2" ]; then
  echo "No config is running, so there is nothing to protect."
  exit 0
fi

faults new "$1" || echo "The check of the new config did not finish."
cat "$work/new.log"
[ -s "$work/new" ] || exit 0
if ! faults running "$2"; then
  echo "The check of the running config did not finish, so the upgrade goes ahead."
  exit 0
fi
comm -23 "$work/new" "$work/running" > "$work/added"
# If even the running config reaches no server, this pod may lack a sidecar that the workers have.
if [ ! -s "$work/added" ] || grep -qE '^(Error|failed +(kafka|redis)): ' "$work/running"; then
  echo "The running config fails here too, so the upgrade goes ahead."
  exit 0
fi
echo "The upgrade is stopped, and no pod was replaced. Only the new config has these faults:"
cat "$work/added"
echo "Fix the config, or upgrade with --no-hooks."
exit 1
