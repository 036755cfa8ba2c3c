"""hhqec submit."""

from dataclasses import replace
from pathlib import Path
from typing import Any

from hhqec.cluster import slurm
from hhqec.cluster.scripts import Cluster, Sweep, array_script, report_script
from hhqec.commands import evaluate, train
from hhqec.commands.application import Application
from hhqec.commands.quoting import literal
from hhqec.commands.sweeps import grid_of, run_jobs
from hhqec.errors import InputError
from hhqec.files import digest, make_folder
from hhqec.progress import progress_bar, say
from hhqec.runs.settings import EvaluateSettings, Invocation, TrainSettings
from hhqec.typed import read

_VERBS: dict[str, Any] = {"train": (TrainSettings, train.make_run), "evaluate": (EvaluateSettings, evaluate.make_run)}
_OUT = "runs/sweep"


def main(arguments: list[str]) -> None:
    words = [word for word in arguments if word != "--dry-run"]
    verb = words.pop(0) if words and words[0] in _VERBS else "train"
    kind, make_run = _VERBS[verb]
    application = Application(verb, kind, ["-m", *words])
    if application.only_shows:
        run_jobs(application, lambda *_: None, lambda _: None)
        return
    grid = grid_of(application)
    if not grid.jobs or not grid.local:
        raise InputError("submit needs a grid with at least one job, and is its own launcher. For plugins, use -m.")
    jobs = [(replace(settings, out=settings.out or _OUT), invocation) for settings, invocation in grid.jobs]
    first = jobs[0][0]
    if any((s.cluster, s.out, s.layout) != (first.cluster, first.out, first.layout) for s, _ in jobs):
        raise InputError(
            "One array has one out= and one size of job. Submit each cluster.* and trainer.devices value apart."
        )
    cluster, folder = read(Cluster, first.cluster, "cluster."), Path(first.out).absolute()
    group = [f"logger.group={literal(first.logger.group or application.sweep)}"] * (first.logger.name == "wandb")

    unfinished = {}
    for job in progress_bar("checking", "run", iterable=jobs, leave=False, delay=2):
        run = make_run(*job)
        if not run.is_finished():
            unfinished[run.folder.path] = [*job[1].words_without("out", "cluster"), *group, _out(run.folder.path)]
    sweep = Sweep(f"hhqec-{digest([str(folder), application.sweep])[:8]}", folder, Path.cwd(), _inputs(jobs))
    devices, nodes = first.layout
    array = unfinished and array_script(cluster, sweep, verb, list(unfinished.values()), devices=devices, nodes=nodes)
    logger = [
        f"logger.{k}={literal(str(v))}" for k, v in vars(first.logger).items() if v and k not in ("name", "group")
    ]
    logging = ["logger=wandb", *logger, *group] if group else []
    report = report_script(cluster, sweep, [f"stats={literal(str(folder))}", _out(folder / "report"), *logging])
    say(f"{len(unfinished)} of {len(jobs)} runs are unfinished.")
    if "--dry-run" in arguments:
        print("\n".join(filter(None, [array or "", report])), end="")
    else:
        _queue(sweep, array or None, report)


def _queue(sweep: Sweep, array: str | None, report: str) -> None:
    if active := slurm.active_jobs(sweep.name):
        raise InputError(f"This sweep is still in the queue. Wait for it, or run: scancel {' '.join(active)}")
    make_folder(sweep.folder / "logs")
    array_id = slurm.submit(array, sweep.folder) if array else None
    if array_id:
        print(f"Submitted array job {array_id}; its logs go to {sweep.folder / 'logs'}")
    print(f"Submitted job {slurm.submit(report, sweep.folder, after=array_id)}, which writes {sweep.folder / 'report'}")


def _out(folder: Path) -> str:
    return f"out={literal(str(folder.absolute()))}"


def _inputs(jobs: list[tuple[Any, Invocation]]) -> tuple[Path, ...]:
    """The files that a container must be able to see."""
    names = [name for settings, _ in jobs for name in settings.input_files]
    names += [flag.partition("=")[2] for flag in jobs[0][1].flags]
    return tuple(Path(name).absolute() for name in dict.fromkeys(names) if name and Path(name).exists())
