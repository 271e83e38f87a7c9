#!/usr/bin/env bash
#SBATCH --job-name=ecotone
#SBATCH --ntasks=64
#SBATCH --cpus-per-task=1
#SBATCH --mem-per-cpu=2G
#SBATCH --time=04:00:00
#SBATCH --signal=USR1@300
#SBATCH --requeue
#SBATCH --open-mode=append
#
#   sbatch docker/ecotone.slurm SCENARIO OUTPUT_FOLDER [options for ecotone run]
#
# Ecotone saves a checkpoint on SIGUSR1, five minutes before the time limit, and again on SIGTERM, when it stops.
# Submit the same command again to continue, on any number of tasks.
#
# ECOTONE_IMAGE   an Apptainer image to run in; otherwise `ecotone` must be on the PATH
# ECOTONE_CACHE   the folder of compiled forms, which nodes with no compiler must share; jobs may share it
# SLURM_MPI_TYPE  how srun starts MPI, if not the site's default: pmi2 for MPICH, pmix for Open MPI
set -euo pipefail

if (($# < 2)); then
    echo "Usage: sbatch ecotone.slurm SCENARIO OUTPUT_FOLDER [options for ecotone run]" >&2
    exit 2
fi

export ECOTONE_CACHE=${ECOTONE_CACHE:-${SCRATCH:-$HOME/.cache}/ecotone}
export OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 MKL_NUM_THREADS=1
mkdir -p "$ECOTONE_CACHE" "$2"

ecotone=(ecotone)
if [[ -n ${ECOTONE_IMAGE:-} ]]; then
    ecotone=(apptainer exec --bind "$(realpath "$ECOTONE_CACHE")" --bind "$(realpath "$2")" "$ECOTONE_IMAGE" ecotone)
fi

# The job ends with this script, so it must outlive a signal while the ranks write their checkpoint.
trap : TERM USR1
srun --kill-on-bad-exit=1 "${ecotone[@]}" run "$1" --out "$2" --resume "${@:3}"
