"""Slurm's commands."""

import getpass
import shutil
import subprocess
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from hhqec.base.errors import InputError


class Queued(NamedTuple):
    """A job's state, such as PENDING or RUNNING, and why it waits."""

    state: str
    reason: str


def submit(script: str, folder: Path, *, after: Sequence[str] = ()) -> str:
    """Queue a script whose logs go under `folder`, and return the job's id."""
    dependency = [f"--dependency=afterany:{':'.join(after)}"] if after else []
    return _run(["sbatch", "--parsable", *dependency], input=script, cwd=folder).split(";")[0]


def active_jobs(name: str) -> list[str]:
    return sorted(
        set(_run(["squeue", "--noheader", f"--user={getpass.getuser()}", f"--name={name}", "--format=%F"]).split())
    )


def queued_tasks() -> dict[str, Queued]:
    """Return the array tasks in the queue, by ids such as 123_4. Without Slurm there are none."""
    if shutil.which("squeue") is None:
        return {}
    lines = _run(["squeue", "--noheader", "--array", f"--user={getpass.getuser()}", "--format=%i|%T|%r"]).splitlines()
    return {task: Queued(state, reason) for task, state, reason in (line.split("|", 2) for line in lines)}


def _run(command: list[str], *, input: str = "", cwd: Path | None = None) -> str:
    if shutil.which(command[0]) is None:
        raise InputError(f"{command[0]} was not found. Submit from a cluster's login node, or add --dry-run.")
    done = subprocess.run(command, input=input, cwd=cwd, capture_output=True, text=True, check=False)
    if done.returncode:
        raise InputError(f"{command[0]} failed: {' '.join(done.stderr.split())[:300]}. Check the cluster.* keys.")
    return done.stdout.strip()
