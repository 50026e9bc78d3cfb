#!/bin/bash
# Analyse a run in parallel, and draw its figures. To follow a run through all its requeues:
#
#   job=$(sbatch --parsable slurm/run.sbatch CASE.toml)
#   sbatch --dependency=afterok:"$job" slurm/analyze.sbatch CASE.toml [flags of dlra analyze]
#
# In place of the case file, give the run's folder if -o or an array chose it.
#SBATCH --job-name=dlra-analyze
#SBATCH --nodes=1
#SBATCH --time=01:00:00
#SBATCH --kill-on-invalid-dep=yes
set -u

folder=${1:?give a case file, or the folder of a run}
shift
if [ -f "$folder" ]; then
    folder=$(dlra run --print-output -- "$folder") || exit
fi
[ -z "${SLURM_CPUS_PER_TASK:-}" ] || export SRUN_CPUS_PER_TASK=$SLURM_CPUS_PER_TASK

# srun may return 0 after a failed launch, so look for the last line of the result too.
result=$(srun --kill-on-bad-exit=1 dlra analyze "$@" -- "$folder") || exit
echo "$result"
grep -q '^written ' <<<"$result" || exit 1
dlra plot -- "$folder" || echo "dlra: the analysis is written, but not the figures" >&2
