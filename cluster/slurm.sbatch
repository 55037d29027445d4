#!/usr/bin/env bash
# sbatch [options] cluster/slurm.sbatch run|sweep JOB.toml OUT [options of distsens]. See slurm.md.
#SBATCH --job-name=distsens
#SBATCH --ntasks-per-node=1
#SBATCH --time=04:00:00
#SBATCH --signal=B:USR1@120
#SBATCH --requeue
#SBATCH --open-mode=append
set -euo pipefail

if [[ $# -lt 3 || ! $1 =~ ^(run|sweep)$ ]]; then
  echo "Usage: sbatch [options] slurm.sbatch run|sweep JOB.toml OUT [options of distsens]" >&2
  exit 2
fi
command=(distsens "$1" "$2" --out "$3" "${@:4}")
[[ $1 == sweep ]] || command+=(--resume)

# Slurm runs a copy of this file, so $0 does not lead to its neighbours.
original=$(scontrol show job "$SLURM_JOB_ID" | sed -n 's/^ *Command=\(.*\.sbatch\).*/\1/p')
start_node=${DISTSENS_CLUSTER:-$(dirname "$original")}/start-node
shared=$(mktemp -d "$PWD/.distsens-$SLURM_JOB_ID-XXXXXX")

driver=
stop() {
  trap '' TERM USR1
  trap - EXIT
  kill "$driver" 2>/dev/null && wait "$driver" || true
  # A signal to srun would kill the workers before they had cleared up.
  scancel --signal=TERM "$SLURM_JOB_ID" && sleep 5 || true
  for job in $(jobs -p); do kill "$job" 2>/dev/null || true; done
  wait
  rm -rf "$shared"
}
requeue() {
  echo "The time limit is near, so the run is being stopped."
  stop
  if [[ ${SLURM_RESTART_COUNT:-0} -ge ${DISTSENS_MOST_REQUEUES:-20} ]]; then
    echo "The job has been requeued as often as is allowed. Submit it again to carry on."
    exit 1
  fi
  echo "The job is requeued, and will carry on from here."
  scontrol requeue "$SLURM_JOB_ID"
  exit 0
}
trap stop EXIT
trap requeue USR1

# The head does no tasks. Every node, this one too, has a worker with its share of the allocation.
"$start_node" head "$shared" --num-cpus 0 --num-gpus 0 >"$shared/head.log" 2>&1 &
until [[ -s $shared/address ]]; do
  kill -0 $! 2>/dev/null || { cat "$shared/head.log"; exit 1; }
  sleep 1
done
srun --whole --overlap --no-kill --kill-on-bad-exit=0 --wait=0 --output="$shared/worker-%N.log" \
  "$start_node" worker "$shared" &

export RAY_AUTH_MODE=token RAY_AUTH_TOKEN_PATH=$shared/token PYTHONUNBUFFERED=1
"${command[@]}" --address "$(<"$shared/address")" &
driver=$!
wait "$driver"
