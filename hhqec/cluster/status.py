"""Which runs of a sweep are finished, running, waiting or failed, from their files and from Slurm's queue."""

import re
from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple

import filelock

from hhqec.base.errors import InputError
from hhqec.base.files import read_versioned, write_json, write_text
from hhqec.cluster import slurm

FORMAT_VERSION = 1
STATES = ("finished", "running", "waiting", "failed")
_TASKS_FILE = "logs/tasks.json"
_TAIL_BYTES = 20_000


class Status(NamedTuple):
    run: str
    state: str
    detail: str = ""


def mark_queued(folder: Path, runs: list[str]) -> None:
    """Record that the runs have been submitted. The job script updates each run's state from then on."""
    for run in runs:
        write_text(folder / "logs" / f"{run}.state", "queued\n")


def record_tasks(folder: Path, tasks: Mapping[str, str]) -> None:
    """Remember the array task of each run, by the name of the run's folder."""
    write_json(folder / _TASKS_FILE, {"format_version": FORMAT_VERSION, "tasks": _tasks(folder) | dict(tasks)})


def sweep_status(folder: Path) -> list[Status]:
    """Return the state of each run that was submitted into `folder`, or started by hand anywhere below it."""
    tasks = _tasks(folder)
    queue = slurm.queued_tasks() if tasks else {}
    found = [_of_submitted(folder, run, task, queue.get(task)) for run, task in tasks.items()]
    for run in sorted(path.parent for path in folder.rglob("settings.json") if path.with_name("config.yaml").exists()):
        if (name := str(run.relative_to(folder))) not in tasks:
            found.append(_of_started(run, name) or Status(name, "failed", f"it stopped early{_progress(run, ', at ')}"))
    if not found:
        raise InputError(f"{folder} holds no runs. Give the out= of a sweep.")
    return found


def _tasks(folder: Path) -> dict[str, str]:
    return dict((read_versioned(folder / _TASKS_FILE, FORMAT_VERSION) or {}).get("tasks", {}))


def _of_submitted(folder: Path, run: str, task: str, queued: slurm.Queued | None) -> Status:
    logs = folder / "logs"
    state, _, number = "".join(_last_lines(logs / f"{run}.state")).partition(" ")
    if queued and state == "running" and queued.state != "PENDING":
        return Status(run, "running", f"job {task}{_progress(folder / run, ', ')}")
    if queued and state in ("queued", "running"):
        reason = queued.reason if queued.state == "PENDING" else "for its turn in the task"
        return Status(run, "waiting", f"job {task}: {reason}{_progress(folder / run, ', at ')}")
    if started := _of_started(folder / run, run):
        return started
    if state == "stalled":
        return Status(run, "failed", f"{number} attempts in a row saved no progress; raise cluster.time")
    if state == "exit":
        return Status(run, "failed", f"exit code {number}: {_cause(logs / f'{run}.log') or 'it printed nothing'}")
    ending = [line for line in _last_lines(logs / f"{task}.log") if re.search("slurmstepd|^Error", line)]
    return Status(
        run, "failed", f"job {task} left the queue: {ending[-1] if ending else 'cancelled, or its node failed'}"
    )


def _of_started(run: Path, name: str) -> Status | None:
    """Return the state of a run that was started by hand. It is running if a process holds its lock."""
    if (run / "result.json").exists():
        return Status(name, "finished")
    try:
        if (run / ".lock").exists():
            with filelock.FileLock(run / ".lock", timeout=0):
                pass
    except filelock.Timeout:
        return Status(name, "running", _progress(run, ""))
    except OSError:
        pass  # Someone else's sweep, which this user may only read.
    return None


def _progress(run: Path, opening: str) -> str:
    if any(run.glob("checkpoints/test-*.json")):
        return f"{opening}the test"
    stage = max(run.glob("checkpoints/stage-*"), default=run / "checkpoints")
    steps = [int(path.stem[5:]) for path in stage.glob("step-*.ckpt") if path.stem[5:].isdecimal()]
    later = f" of {stage.name.replace('-', ' ')}" * stage.name.startswith("stage")
    return f"{opening}step {max(steps):,}{later}" if steps else ""


def _cause(log: Path) -> str:
    """Return the last error in a job's log, other than srun's own report of the exit code."""
    lines = _last_lines(log)
    telling = [line for line in lines if re.search(r"Error\b|^Stopped by|slurmstepd", line)]
    return (telling or lines or [""])[-1][:300]


def _last_lines(path: Path) -> list[str]:
    try:
        with path.open("rb") as file:
            file.seek(max(0, path.stat().st_size - _TAIL_BYTES))
            text = file.read().decode(errors="replace")
    except OSError:
        return []
    return ["".join(filter(str.isprintable, line)).strip() for line in text.splitlines() if line.strip()]
