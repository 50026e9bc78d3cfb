#!/bin/bash
# Run a case, with a checkpoint before the time limit, and requeue until it is done.
#
#   sbatch [--nodes=8 --ntasks-per-node=64 --time=12:00:00] slurm/run.sbatch CASE.toml [flags of dlra run]
#
# For `dlra estimate`, put that word first:  sbatch slurm/run.sbatch estimate CASE.toml [flags]
#
# It needs `dlra` on PATH. Where the site's default does not suit the MPI library, export
# SLURM_MPI_TYPE=pmi2 (MPICH) or SLURM_MPI_TYPE=pmix (Open MPI) before you submit.
#SBATCH --job-name=dlra
#SBATCH --nodes=2
#SBATCH --time=04:00:00
#SBATCH --signal=USR1@120
#SBATCH --requeue
#SBATCH --open-mode=append
set -u
trap : USR1

# The plain id of an array's last task stands for the whole array. Any other job may have
# inherited the array variables of the job that submitted it.
job=${SLURM_JOB_ID:?submit this file with sbatch}
[ "$job" != "${SLURM_ARRAY_JOB_ID:-}" ] || job=${job}_$SLURM_ARRAY_TASK_ID
restarts=${SLURM_RESTART_COUNT:-0}
[ -z "${SLURM_CPUS_PER_TASK:-}" ] || export SRUN_CPUS_PER_TASK=$SLURM_CPUS_PER_TASK

# A folder may hold both a run and an estimate, each with its own file. `progress` is the number in
# that file which grows with the work. A case file that is named "estimate" is still run.
command=run file=run.h5 progress=step advanced="took a step"
if [[ ${1:-} = estimate && ! -f estimate ]]; then
    command=estimate file=estimate.h5 progress=particles advanced="added a particle"
    shift
fi
folder=$(dlra "$command" "$@" --print-output) || exit

facts() { dlra info --json -- "$folder/$file" 2>/dev/null; }
fact() { sed -n "s/^  \"$1\": \"\{0,1\}\([^\",]*\).*/\1/p" <<<"$2"; }
before=$(facts)

# --overwrite holds until this job has begun a run of its own, which may take several goes. After
# a requeue, a run that cannot be read may be that one, and is kept.
mode=--resume
overwrite=0
flags=()
for flag in "$@"; do
    if [ "$flag" = --overwrite ]; then overwrite=1; else flags+=("$flag"); fi
done
if ((restarts == 0)) || [[ $before && $(fact slurm_job "$before") != "$SLURM_JOB_ID" ]]; then
    ((overwrite)) && mode=--overwrite
fi

# The signal cannot know how long a large snapshot takes to write; --wall-time does.
left=$(squeue --noheader --jobs="$job" --format=%L)
[[ $left =~ ^[0-9:-]+$ ]] && flags=(--wall-time "$left" "${flags[@]}")

# Without --kill-on-bad-exit, a process that the system kills leaves the others waiting.
srun --kill-on-bad-exit=1 dlra "$command" "$mode" "${flags[@]}" &
launcher=$!
trap 'kill -USR1 "$launcher" 2>/dev/null' USR1
while wait "$launcher"; code=$?; kill -0 "$launcher" 2>/dev/null; do :; done

# The run's own record decides, since srun may return 0 after a failed launch, and may kill a
# process that is about to exit 75.
after=$(facts)
status=untouched
[ "$after" = "$before" ] || status=$(fact status "$after")
if [ "$status" = finished ]; then
    ((overwrite == 0)) || [ "$(fact slurm_job "$after")" = "$SLURM_JOB_ID" ] && exit 0
    echo "dlra: the old $command in $folder was not replaced; submit the job again" >&2
    exit 1
elif [ "$status" != stopped ] && ((code != 128 + $(kill -l USR1))); then
    echo "dlra: the $command failed, so job $job is not requeued; the cause is above" >&2
    exit $((code ? code : 1))
elif [ "$(fact $progress "$after")" = "$(fact $progress "$before")" ] && ((restarts >= 3)); then
    echo "dlra: job $job stopped before it $advanced; submit it with a longer --time" >&2
    exit 75
fi
echo "dlra: requeueing job $job" >&2
if ! scontrol requeue "$job"; then
    how="without --overwrite"
    [[ $mode = --overwrite && $status = untouched ]] && how="as it was"
    echo "dlra: job $job cannot be requeued here. To go on, submit it again $how" >&2
    exit 75
fi
# Stay until SLURM ends this go, or jobs that depend on it would take it for finished.
sleep 60
exit 75
