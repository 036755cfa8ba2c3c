"""The job script, with stand-ins for Slurm's commands."""

import os
import signal
import subprocess
import time
from pathlib import Path

import pytest

from hhqec.cluster import slurm
from hhqec.cluster.status import record_tasks

FOLDER = 'for word; do folder=${word#out=}; done; mkdir -p "$folder/checkpoints"\n'
# As srun ends where Slurm kills the other ranks.
UNTIL_WARNED = "trap 'exit 143' USR1; touch started-$$; for _ in $(seq 300); do sleep 0.1; done\n"


@pytest.fixture
def attempt(run, tmp_path):
    """Runs the first task of a sweep once. `srun` is the shell code that stands in for it."""

    def start(words, srun, *, warn_after=0, **environment):
        script = "#!/bin/bash" + run("submit", words, "out=sweep --dry-run").split("#!/bin/bash")[1]
        for name, code in {"job": script, "srun": FOLDER + srun, "scontrol": 'echo "$@" >> requeued'}.items():
            Path(name).write_text(f"#!/bin/bash\n{code}")
            Path(name).chmod(0o755)
        environment |= {
            "PATH": f"{tmp_path}:{os.environ['PATH']}",
            "SLURM_ARRAY_JOB_ID": "7",
            "SLURM_ARRAY_TASK_ID": "0",
        }
        job = subprocess.Popen(
            ["./job"], env=os.environ | environment, stdout=subprocess.PIPE, stderr=subprocess.STDOUT
        )
        while len(list(Path().glob("started-*"))) < warn_after and job.poll() is None:
            time.sleep(0.05)
        if warn_after:
            job.send_signal(signal.SIGUSR1)
        output = job.communicate(timeout=60)[0].decode()
        return job.returncode, output, requeues()

    return start


def requeues():
    return Path("requeued").read_text().count("requeue 7_0") if Path("requeued").exists() else 0


def status(run, monkeypatch, queued=None):
    record_tasks(Path("sweep"), {path.stem: "7_0" for path in Path("sweep/logs").glob("*.state")})
    monkeypatch.setattr(slurm, "queued_tasks", lambda: {"7_0": slurm.Queued(*queued)} if queued else {})
    return run("status", "out=sweep")


def test_ddp_is_requeued_whatever_srun_returns(attempt):
    assert attempt("trainer.devices=2", UNTIL_WARNED, warn_after=1)[2] == 1
    assert attempt("trainer.devices=2", "echo 'Stopped by SIGUSR1.'; exit 137")[2] == 2


def test_a_failure_is_not_requeued_and_status_gives_its_cause(attempt, run, monkeypatch):
    code, output, requeued = attempt("", "echo 'Error: out of memory.'; echo 'srun: error: task 0: Exited'; exit 1")
    assert (code, requeued) == (1, 0) and "out of memory" in output
    assert "failed  exit code 1: Error: out of memory." in status(run, monkeypatch)


@pytest.mark.slow
def test_only_attempts_without_progress_are_capped(attempt, run, monkeypatch):
    saves, stalls = 'touch "$folder/checkpoints/step-00$RANDOM.ckpt"; exit 138', "exit 138"
    assert [attempt("cluster.max_stalls=2", srun)[2] for srun in (stalls, saves, saves, stalls)] == [1, 2, 3, 4]
    assert "waiting  job 7_0: BeginTime, at step" in status(run, monkeypatch, ("PENDING", "BeginTime"))
    code, output, requeued = attempt("cluster.max_stalls=2", stalls)
    assert (code, requeued) == (1, 4) and "Raise cluster.time" in output
    assert "2 attempts in a row saved no progress" in status(run, monkeypatch)


def test_packed_runs_share_a_task_and_each_resumes_by_itself(attempt):
    words = "seed=0,1,2,3 cluster.pack=4 cluster.concurrent=2"
    srun = f'echo "$OMP_NUM_THREADS $*" >> calls; [[ "$*" == *seed=0* ]] && exit 0\n{UNTIL_WARNED}'
    assert attempt(words, srun, warn_after=2)[2] == 1
    assert attempt(words, 'echo "$OMP_NUM_THREADS $*" >> calls')[::2] == (0, 1)
    calls = Path("calls").read_text().splitlines()
    assert sorted(call.split("seed=")[1][0] for call in calls) == list("011223")
    assert all(call.startswith("2 ") and "--overlap" in call for call in calls)


def test_a_container_gets_the_cache_and_the_login_but_no_script_or_log_has_the_secret(attempt, tmp_path, monkeypatch):
    monkeypatch.setenv("WANDB_API_KEY", "hunter2")
    Path(".netrc").write_text("password hunter2")
    words = "cluster.container=podman-hpc cluster.image=hhqec:1 logger=wandb trainer.devices=2 trainer.num_nodes=2"
    cache = tmp_path / "my cache"
    _, output, _ = attempt(words, 'printf "%s\\n" "$@" "$NETRC"', HOME=str(tmp_path), NUMBA_CACHE_DIR=str(cache))
    netrc = tmp_path / ".netrc"
    wanted = {"--nccl-cu13", "--gpu", "--env=WANDB_*", "--env=NUMBA_CACHE_DIR", f"--volume={cache}:{cache}", str(netrc)}
    assert wanted | {f"--volume={netrc}:{netrc}:ro"} <= set(output.splitlines())
    assert "hunter2" not in output + Path("job").read_text()


def test_status_of_runs_that_were_started_by_hand(run):
    run("evaluate", "-m d=3,5 shots=100 out=sweep")
    next(Path("sweep").glob("*_d5_*/result.json")).unlink()
    assert "1 finished, 0 running, 0 waiting, 1 failed" in run("status", "out=sweep")
