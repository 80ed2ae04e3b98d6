# Usage: sh export.sh CONFIG FOLDER KEEP POLICY...
#
# Exports each policy to FOLDER/POLICY/TIME.state, and keeps its newest KEEP exports. A policy
# whose export fails loses none of its old ones, and does not stop the others.
set -u
config=$1 folder=$2 keep=$3 status=0
shift 3
for policy in "$@"; do
  file=$folder/$policy/$(date -u +%Y%m%dT%H%M%SZ).state
  if mkdir -p "$folder/$policy" &&
    /opt/streamfdr/entrypoint state export "$file" -c "$config" --policy="$policy"; then
    printf '%s\0' "$folder/$policy"/[0-9]*T[0-9]*Z.state | head -z -n "-$keep" | xargs -0 rm -f
  else
    status=1
  fi
done
exit $status
