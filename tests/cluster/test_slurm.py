"""A real one-node Slurm. .ci/run starts this inside a network namespace of its own, where only loopback exists."""

import json
import os
import socket
import subprocess
import time
from pathlib import Path

import pytest

from hhqec import InputError

pytestmark = pytest.mark.slurm

CONFIG = """ClusterName=test
SlurmctldHost={host}(127.0.0.1)
CommunicationParameters=NoCtldInAddrAny,NoInAddrAny
SlurmUser=root
AuthType=auth/munge
AuthInfo=socket={folder}/munge.sock,cred_expire=10
SchedulerParameters=sched_interval=1,batch_sched_delay=0,bf_interval=2
StateSaveLocation={folder}/state
SlurmdSpoolDir={folder}/spool
SlurmctldPidFile={folder}/ctld.pid
SlurmdPidFile={folder}/d.pid
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
MpiDefault=none
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
ReturnToService=2
KillOnBadExit=1
NodeName={host} NodeAddr=127.0.0.1 CPUs=2 RealMemory=4000
PartitionName=debug Nodes={host} Default=YES State=UP
"""


def shell(*command):
    return subprocess.run(command, capture_output=True, text=True, check=False).stdout.strip()


def wait_for(condition, seconds=400):
    deadline = time.monotonic() + seconds
    while not condition():
        logs = [path.read_text()[-1500:] for path in Path().glob("*/logs/*")]
        assert time.monotonic() < deadline, (shell("squeue"), logs)
        time.sleep(0.2)


@pytest.fixture
def slurm(tmp_path_factory, monkeypatch):
    assert [name for _, name in socket.if_nameindex() if name.startswith(("eth", "en"))] == [], (
        "run this through .ci/run"
    )
    folder = tmp_path_factory.mktemp("slurm")
    (folder / "slurm.conf").write_text(CONFIG.format(host=socket.gethostname().split(".")[0], folder=folder))
    (folder / "key").write_bytes(os.urandom(128))
    for name in ("state", "spool"):
        (folder / name).mkdir()
    monkeypatch.setenv("SLURM_CONF", str(folder / "slurm.conf"))
    monkeypatch.setenv("GLOO_SOCKET_IFNAME", "lo")
    files = {"socket": "munge.sock", "key-file": "key", "pid-file": "munge.pid", "seed-file": "seed"}
    daemons = [
        subprocess.Popen(["munged", "--foreground", "--force", *(f"--{k}={folder / v}" for k, v in files.items())])
    ]
    try:
        wait_for((folder / "munge.sock").exists, 30)
        daemons += [subprocess.Popen([name, "-D"]) for name in ("slurmctld", "slurmd")]
        wait_for(lambda: shell("sinfo", "--noheader", "--format=%T") == "idle", 60)
        yield
    finally:
        shell("scancel", "--partition=debug")
        for daemon in reversed(daemons):
            daemon.terminate()
            daemon.wait(30)


def first_task(output):
    return output.split("array job ")[1].split(";")[0] + "_0"


def finish_after_a_requeue(task, folder):
    """Returns the task's log. A requeued job waits until its old credential has expired."""
    wait_for(lambda: shell("squeue", "--noheader", f"--jobs={task}", "--format=%T") == "PENDING")
    wait_for(lambda: not shell("squeue", "--noheader"))
    return Path(folder, "logs", f"{task}.log").read_text()


SETTINGS = "cluster.gpus=0 cluster.cpus=1 trainer.checkpoint_seconds=0.3 trainer.steps=1200 model.width=32 shots=20000"


def test_a_packed_sweep_survives_a_requeue_and_ends_in_a_report(run, slurm):
    sweep = f"{SETTINGS} d=3,5 p=0.005,0.015 cluster.pack=4 cluster.concurrent=2 out=sweep"
    task = first_task(run("submit", sweep))
    with pytest.raises(InputError, match="still in the queue"):
        run("submit", sweep)
    wait_for(lambda: len({path.parent for path in Path().glob("sweep/*/checkpoints/step-*.ckpt")}) == 2)
    status = run("status", "out=sweep")
    shell("scancel", "--batch", "--signal=USR1", task)
    assert "0 finished, 2 running, 2 waiting, 0 failed" in status
    log = finish_after_a_requeue(task, "sweep")
    assert log.count("Stopped by SIGUSR1") == log.count("Resuming from") == 2
    assert "4 finished" in run("status", "out=sweep")
    assert "bitflip,neural,crossing,3,5,0.0" in Path("sweep/report/thresholds.csv").read_text()
    assert "0 of 4 runs are unfinished" in run("submit", sweep, "--dry-run")


def test_a_ddp_run_survives_a_real_time_limit(run, slurm):
    """The first attempt crawls, so that it cannot finish however fast the machine is."""
    Path("crawl.py").write_text(
        "import os, time, lightning\n"
        "class Crawl(lightning.Callback):\n"
        "    def on_train_batch_start(self, *_):\n"
        "        time.sleep(0 if 'SLURM_RESTART_COUNT' in os.environ else 0.2)\n"
    )
    limit = "cluster.time=2:00 cluster.warning=30 callbacks.crawl._target_=crawl.Crawl"
    log = finish_after_a_requeue(first_task(run("submit", SETTINGS, limit, "trainer.devices=2 out=ddp")), "ddp")
    assert "Stopped by SIGUSR1" in log and "Resuming from" in log
    (path,) = Path("ddp").glob("*/result.json")
    neural, *_, exact = json.loads(path.read_text())["results"]
    assert neural["shots"] == 20_000 and neural["errors"] < 1.05 * exact["errors"]


def test_a_job_that_makes_no_progress_ends(run, slurm):
    Path("python").write_text("#!/bin/sh\nexit 138\n")
    Path("python").chmod(0o755)
    output = run("submit", SETTINGS, f"cluster.python={Path('python').absolute()} cluster.max_stalls=2 out=stuck")
    assert "not requeued" in finish_after_a_requeue(first_task(output), "stuck")
    assert "failed  2 attempts in a row saved no progress" in run("status", "out=stuck")
