#!/usr/bin/env bash
# Runs one sweep as shards through GNU parallel, and merges them into DIR/sweep.{json,csv,svg}.
# The same command goes on with a sweep that was stopped.
#
# PC5 names the program. GNU parallel takes its own options from PARALLEL, as in PARALLEL=-j8.
set -euo pipefail

if [[ $# -lt 2 || ! $2 =~ ^[1-9][0-9]*$ ]]; then
  echo "usage: $0 DIR SHARDS [ARGUMENTS OF pc5 sim link]" >&2
  exit 2
fi
pc5=${PC5:-pc5} dir=$1 shards=$2
shift 2
mkdir -p "$dir"

seq "$shards" | parallel --quote --halt soon,fail=1 \
  "$pc5" sim link "$@" --threads 1 --resume \
  --shard "{}/$shards" --output "$dir/shard-{}-of-$shards.json" >/dev/null
"$pc5" sim merge "$dir"/shard-*-of-"$shards".json --output="$dir"/sweep.{json,csv,svg}
