#!/usr/bin/env bash
# Submits one sweep as a Slurm job array, and a job that then merges it into
# DIR/sweep.{json,csv,svg}. The same command goes on with a sweep that was stopped.
#
# PC5 names the program; it and DIR must be on a file system that the nodes share. sbatch takes its
# own options from SBATCH_PARTITION, SBATCH_TIMELIMIT and the like.
set -euo pipefail

if [[ $# -lt 2 || ! $2 =~ ^[1-9][0-9]*$ ]]; then
  echo "usage: $0 DIR SHARDS [ARGUMENTS OF pc5 sim link]" >&2
  exit 2
fi
pc5=${PC5:-pc5} dir=$1 shards=$2
shift 2
mkdir -p "$dir"

# A shard beyond the last point has no work, so this only refuses bad arguments before they queue.
"$pc5" sim link "$@" --shard 1000000/1000000 >/dev/null

array=$(
  sbatch --parsable --job-name=pc5-sweep --array="1-$shards" --output="$dir/shard-%a.log" \
    /dev/stdin "$pc5" "$dir" "$shards" "$@" <<'JOB'
#!/usr/bin/env bash
exec "$1" sim link "${@:4}" --threads "${SLURM_CPUS_PER_TASK:-1}" --resume \
  --shard "$SLURM_ARRAY_TASK_ID/$3" --output "$2/shard-$SLURM_ARRAY_TASK_ID-of-$3.json"
JOB
)
array=${array%%;*}
# After any outcome: if a shard failed, the merge says how much is missing.
merge=$(
  sbatch --parsable --job-name=pc5-merge --dependency="afterany:$array" --output="$dir/sweep.log" \
    /dev/stdin "$pc5" "$dir" "$shards" <<'JOB'
#!/usr/bin/env bash
exec "$1" sim merge "$2"/shard-*-of-"$3".json --output="$2"/sweep.{json,csv,svg}
JOB
)
echo "job array $array runs the sweep; job ${merge%%;*} then writes $dir/sweep.{json,csv,svg,log}"
