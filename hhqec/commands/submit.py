"""hhqec submit."""

import shlex
from dataclasses import replace
from pathlib import Path
from typing import Any

from hhqec.base.errors import InputError
from hhqec.base.files import digest, make_folder
from hhqec.base.progress import progress_bar, say
from hhqec.base.typed import read
from hhqec.cluster import slurm
from hhqec.cluster.scripts import Array, Run, Sweep, array_script, packed, report_script
from hhqec.cluster.settings import Cluster
from hhqec.cluster.status import mark_queued, record_tasks
from hhqec.commands import evaluate, train
from hhqec.commands.application import Application
from hhqec.commands.quoting import literal
from hhqec.commands.sweeps import grid_of, run_jobs
from hhqec.node.warm import warm_up
from hhqec.runs.settings import SWEEP_FOLDER, EvaluateSettings, Invocation, TrainSettings

_VERBS: dict[str, Any] = {"train": (TrainSettings, train.make_run), "evaluate": (EvaluateSettings, evaluate.make_run)}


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
    jobs = [(replace(settings, out=settings.out or SWEEP_FOLDER), invocation) for settings, invocation in grid.jobs]
    first = jobs[0][0]
    if any((s.cluster, s.out, s.layout) != (first.cluster, first.out, first.layout) for s, _ in jobs):
        raise InputError(
            "One array has one out= and one size of job. Submit each cluster.* and trainer.devices value apart."
        )
    cluster, folder = read(Cluster, first.cluster, "cluster."), Path(first.out).absolute()
    group = [f"logger.group={literal(first.logger.group or application.sweep)}"] * (first.logger.name == "wandb")

    # By whether they get a GPU. Two jobs with the same folder are one run.
    unfinished: dict[bool, dict[Path, Run]] = {True: {}, False: {}}
    for settings, invocation in progress_bar("checking", "run", iterable=jobs, leave=False, delay=2):
        if settings.demands_gpu and not cluster.gpus:
            raise InputError("The runs ask for cuda, but cluster.gpus=0 gives them no GPU. Remove one of the two.")
        if not (run := make_run(settings, invocation)).is_finished():
            path = run.folder.path.absolute()
            words = [*invocation.words_without("out", "cluster"), *group, _out(path)]
            unfinished[bool(cluster.gpus and run.uses_gpu)][path] = Run(path, words)
    sweep = Sweep(f"hhqec-{digest([str(folder), application.sweep])[:8]}", folder, Path.cwd(), _inputs(jobs))
    arrays = [
        Array(verb, packed(list(runs.values()), cluster.pack), gpu, *first.layout)
        for gpu, runs in unfinished.items()
        if runs
    ]
    scripts = [array_script(cluster, sweep, array) for array in arrays]
    logger = [
        f"logger.{k}={literal(str(v))}" for k, v in vars(first.logger).items() if v and k not in ("name", "group")
    ]
    logging = ["logger=wandb", *logger, *group] if group else []
    report = report_script(cluster, sweep, [f"stats={literal(str(folder))}", _out(folder / "report"), *logging])
    say(f"{sum(map(len, unfinished.values()))} of {len(jobs)} runs are unfinished.")
    if cluster.gpus and unfinished[False]:
        say(f"{len(unfinished[False])} of them have no use for a GPU, and go to CPU nodes.")
    if "--dry-run" in arguments:
        print("\n".join([*scripts, report]), end="")
    else:
        # Tasks elsewhere have other kernels, or keep theirs in another folder.
        if cluster.container is None and cluster.python is None and sum(map(len, unfinished.values())) > 1:
            warm_up()
        _queue(sweep, arrays, scripts, report)


def _queue(sweep: Sweep, arrays: list[Array], scripts: list[str], report: str) -> None:
    if active := slurm.active_jobs(sweep.name):
        raise InputError(f"This sweep is still in the queue. Wait for it, or run: scancel {' '.join(active)}")
    make_folder(sweep.folder / "logs")
    ids = []
    for array, script in zip(arrays, scripts, strict=True):
        indices = {run.folder.name: index for index, runs in enumerate(array.tasks) for run in runs}
        mark_queued(sweep.folder, list(indices))
        ids.append(slurm.submit(script, sweep.folder))
        print(f"Submitted array job {ids[-1]}; its logs go to {sweep.folder / 'logs'}")
        record_tasks(sweep.folder, {run: f"{ids[-1]}_{index}" for run, index in indices.items()})
    print(f"Submitted job {slurm.submit(report, sweep.folder, after=ids)}, which writes {sweep.folder / 'report'}")
    print(f"Follow the runs with: {shlex.join(['hhqec', 'status', _out(sweep.folder)])}")


def _out(folder: Path) -> str:
    return f"out={literal(str(folder.absolute()))}"


def _inputs(jobs: list[tuple[Any, Invocation]]) -> tuple[Path, ...]:
    """Return the input files of the jobs, which a container must be able to see."""
    names = [name for settings, _ in jobs for name in settings.input_files]
    names += [flag.partition("=")[2] for flag in jobs[0][1].flags]
    return tuple(Path(name).absolute() for name in dict.fromkeys(names) if name and Path(name).exists())
