# This script is the one owner of requeueing. Slurm sends SIGUSR1 before the time limit; hhqec then saves a
# checkpoint and exits with 128 + SIGUSR1.
set -u
cd @{workdir} || exit 1
export OMP_NUM_THREADS=@{cpus}

step=
trap 'warned=1; [ -z "$step" ] || kill -USR1 "$step"' USR1
warned=0
failed=0

run() {
    local status=0
    if [ "$warned" = 0 ]; then
        srun @{srun_options} @{python} -m @{module} "$@@" &
        step=$!
        # A trapped signal ends `wait` early, so wait until the step has really gone.
        until wait "$step"; status=$?; ! kill -0 "$step" 2>/dev/null; do :; done
        step=
        [ "$status" = 0 ] && return
    fi
    if [ "$warned" = 1 ] || [ "$status" = $((128 + $(kill -l USR1))) ]; then
        scontrol requeue "${SLURM_ARRAY_JOB_ID}_${SLURM_ARRAY_TASK_ID}"
        exit
    fi
    failed=$status
}

case "$SLURM_ARRAY_TASK_ID" in
@{tasks}
esac
exit "$failed"
