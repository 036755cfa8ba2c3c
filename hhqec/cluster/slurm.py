"""Slurm's commands."""

import getpass
import shutil
import subprocess
from pathlib import Path

from hhqec.errors import InputError


def submit(script: str, folder: Path, *, after: str | None = None) -> str:
    """Queue a script whose logs go under `folder`, and return the job's id."""
    dependency = [f"--dependency=afterany:{after}"] if after else []
    return _run(["sbatch", "--parsable", *dependency], input=script, cwd=folder).split(";")[0]


def active_jobs(name: str) -> list[str]:
    return sorted(
        set(_run(["squeue", "--noheader", f"--user={getpass.getuser()}", f"--name={name}", "--format=%F"]).split())
    )


def _run(command: list[str], *, input: str = "", cwd: Path | None = None) -> str:
    if shutil.which(command[0]) is None:
        raise InputError(f"{command[0]} was not found. Submit from a cluster's login node, or add --dry-run.")
    done = subprocess.run(command, input=input, cwd=cwd, capture_output=True, text=True, check=False)
    if done.returncode:
        raise InputError(f"{command[0]} failed: {' '.join(done.stderr.split())[:300]}. Check the cluster.* keys.")
    return done.stdout.strip()
