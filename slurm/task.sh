# This script is the one owner of requeueing. Before the time limit Slurm sends it SIGUSR1, which it passes on to the
# runs. Each then saves its place and exits. `hhqec status` reads the files that it keeps in logs/.
set -u
cd @{workdir} || exit 1
logs=@{logs}
mkdir -p "$logs" || exit 1
export OMP_NUM_THREADS=@{threads} HHQEC_RUNS_PER_GPU=@{concurrent}
@{setup}

declare -A folders=() starts=()  # By the process id of each srun.
task="${SLURM_ARRAY_JOB_ID:-}_${SLURM_ARRAY_TASK_ID}"
warned=0
unfinished=()
progressed=0
failed=0
trap 'warned=1; kill -USR1 "${!folders[@@]}" 2>/dev/null' USR1

# What changes whenever a run has saved more work.
saved_work() {
    (cd "$1" && { ls checkpoints/step-* checkpoints/*/step-*; cat checkpoints/test-*.json counts.json; }) 2>/dev/null | cksum
}

run() {
    local folder=$1 log="$logs/${1##*/}"
    shift
    wait_until_at_most $((@{concurrent} - 1))
    [ "$(cat "$log.state" 2>/dev/null)" = "finished $task" ] && return
    if [ "$warned" = 1 ]; then
        unfinished+=("$log")
        return
    fi
    echo running > "$log.state"
    saved_work "$folder" > "$log.saved"
    touch "$log.log"
    local start=$(($(wc -c < "$log.log") + 1))
    srun @{srun_options} @{python} -m @{module} "$@@" >> "$log.log" 2>&1 &
    folders[$!]=$folder
    starts[$!]=$start
    [ "$warned" = 0 ] || kill -USR1 "$!"
}

wait_until_at_most() {
    while [ "${#folders[@@]}" -gt "$1" ]; do
        sleep 0.2
        for step in "${!folders[@@]}"; do
            kill -0 "$step" 2>/dev/null || ended "$step"
        done
    done
}

ended() {
    local folder=${folders[$1]} status=0
    local log="$logs/${folder##*/}"
    unset "folders[$1]"
    wait "$1" || status=$?
    tail -c "+${starts[$1]}" "$log.log"
    [ "$status" != 0 ] && [ "$(saved_work "$folder")" = "$(cat "$log.saved")" ] || progressed=1
    if [ "$status" = 0 ]; then
        echo "finished $task" > "$log.state"
    # Where Slurm kills the other ranks once one has stopped, srun's own status says nothing of the cause.
    elif [ "$warned" = 1 ] || [ "$status" = $((128 + $(kill -l USR1))) ] ||
        [ "$(tail -c "+${starts[$1]}" "$log.log" | grep -c '^Stopped by SIGUSR1')" != 0 ]; then
        echo queued > "$log.state"
        unfinished+=("$log")
        warned=1
    else
        echo "exit $status" > "$log.state"
        failed=$status
    fi
}

case "$SLURM_ARRAY_TASK_ID" in
@{tasks}
esac
wait_until_at_most 0
[ "${#unfinished[@@]}" = 0 ] && exit "$failed"

stalls=$(cat "$logs/$task.stalls" 2>/dev/null || echo 0)
stalls=$((progressed ? 0 : stalls + 1))
echo "$stalls" > "$logs/$task.stalls"
if [ "$stalls" -ge @{max_stalls} ]; then
    echo "Error: $stalls attempts in a row saved no progress, so the job is not requeued. Raise cluster.time." >&2
    for log in "${unfinished[@@]}"; do echo "stalled $stalls" > "$log.state"; done
    exit 1
fi
scontrol requeue "$task"
