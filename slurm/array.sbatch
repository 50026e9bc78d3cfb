#!/bin/bash
# Run a case once for each task of a job array. Each run gets a folder inside the output folder,
# and requeues like run.sbatch.
#
# Over seeds, which are the task numbers (out/seed-1, out/seed-2, ...):
#   sbatch --array=1-20 slurm/array.sbatch CASE.toml [flags of dlra run]
# Over any key of --set; task 0 takes the first value (out/tolerance-1e-2, ...):
#   sbatch --array=0-2 slurm/array.sbatch CASE.toml --vary method.tolerance=1e-2,1e-3,1e-4
# With `--vary KEY` alone, the values are the task numbers.
# For `dlra estimate`, put the word `estimate` before the case.
#SBATCH --job-name=dlra-array
#SBATCH --array=0-3
#SBATCH --nodes=1
#SBATCH --time=04:00:00
#SBATCH --signal=USR1@120
#SBATCH --requeue
#SBATCH --open-mode=append
set -u
trap : USR1

task=${SLURM_ARRAY_TASK_ID:?submit this file with sbatch --array}
vary=ensemble.seed
flags=()
while (($#)); do
    case $1 in
        --vary) vary=${2:?--vary needs KEY or KEY=VALUE,VALUE,...}; shift ;;
        --vary=*) vary=${1#*=} ;;
        *) flags+=("$1") ;;
    esac
    shift
done

key=${vary%%=*}
value=$task
if [ "$key" != "$vary" ]; then
    IFS=, read -r -a values <<<"${vary#*=}"
    fix="--vary has ${#values[@]} values, which need sbatch --array=0-$((${#values[@]} - 1))"
    if ((task >= ${#values[@]})); then
        echo "dlra: error: task $task has no value: $fix" >&2
        exit 2
    fi
    ((SLURM_ARRAY_TASK_COUNT >= ${#values[@]})) || echo "dlra: warning: some are left out: $fix" >&2
    value=${values[task]}
fi
if [[ ${flags[0]:-} = estimate && ! -f estimate ]]; then
    folder=$(dlra "${flags[@]}" --print-output) || exit
else
    folder=$(dlra run "${flags[@]}" --print-output) || exit
fi

# sbatch runs a copy of this file, far from run.sbatch, so take that from the package.
templates=$(mktemp -d)
dlra init slurm -o "$templates" >/dev/null || exit
script=$(<"$templates/run.sbatch")
rm -r "$templates"
exec bash -c "$script" run.sbatch "${flags[@]}" --set "$key=$value" \
    --output="$folder/${key##*.}-${value//\//_}"
