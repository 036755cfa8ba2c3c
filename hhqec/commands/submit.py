"""hhqec submit."""

from pathlib import Path

from hhqec.cluster import slurm
from hhqec.cluster.scripts import Cluster, Sweep, array_script, report_script
from hhqec.commands.arguments import parse
from hhqec.commands.evaluate import EvaluateRun
from hhqec.commands.inputs import SHOT_FILE_KEYS
from hhqec.commands.job import Job
from hhqec.commands.train_run import TrainRun
from hhqec.errors import InputError
from hhqec.files import digest, make_folder
from hhqec.progress import progress_bar, say

_RUNS: dict[str, type[TrainRun | EvaluateRun]] = {"train": TrainRun, "evaluate": EvaluateRun}


def main(arguments: list[str]) -> None:
    words = [word for word in arguments if word != "--dry-run"]
    verb = words.pop(0) if words and words[0] in _RUNS else "train"
    jobs = parse(verb, ["-m", "out=runs/sweep", *words])
    first = jobs[0]
    cluster = first.section("cluster", Cluster)
    layouts = {(job.get("trainer.devices", int) or 1, job.get("trainer.num_nodes", int) or 1) for job in jobs}
    if len(layouts) > 1 or any(
        (job.raw("cluster"), job.raw("out")) != (first.raw("cluster"), first.raw("out")) for job in jobs
    ):
        raise InputError(
            "One array has one out= and one size of job. Submit each cluster.* and trainer.devices value apart."
        )
    ((devices, nodes),) = layouts
    folder = Path(first.need("out", str)).absolute()
    logging = (
        [f"logger.group={first.raw('logger.group') or first.sweep}"] if first.raw("logger.name") == "wandb" else []
    )

    unfinished = {}
    for job in progress_bar("checking", "run", iterable=jobs, leave=False, delay=2):
        run = _RUNS[verb](job)
        if not run.is_finished():
            kept = [word for word in job.arguments if not word.startswith(("out=", "cluster", "logger.group="))]
            unfinished[run.folder.path] = [*kept, *logging, f"out={run.folder.path.absolute()}"]
    sweep = Sweep(f"hhqec-{digest([str(folder), first.sweep])[:8]}", folder, Path.cwd(), _inputs(jobs))
    array = unfinished and array_script(cluster, sweep, verb, list(unfinished.values()), devices=devices, nodes=nodes)
    logger = [word for word in first.arguments if word.startswith("logger") and not word.startswith("logger.group=")]
    report = report_script(cluster, sweep, [f"stats={folder}", f"out={folder / 'report'}", *logger, *logging])
    say(f"{len(unfinished)} of {len(jobs)} runs are unfinished.")
    if "--dry-run" in arguments:
        print("\n".join(filter(None, [array or "", report])), end="")
        return
    if active := slurm.active_jobs(sweep.name):
        raise InputError(f"This sweep is still in the queue. Wait for it, or run: scancel {' '.join(active)}")
    make_folder(folder / "logs")
    array_id = slurm.submit(array, folder) if array else None
    if array_id:
        print(f"Submitted array job {array_id}; its logs go to {folder / 'logs'}")
    print(f"Submitted job {slurm.submit(report, folder, after=array_id)}, which writes {folder / 'report'}")


def _inputs(jobs: list[Job]) -> tuple[Path, ...]:
    """The files that a container must be able to see."""
    names = [job.raw(key) for job in jobs for key in ("circuit", "dem", "init", *SHOT_FILE_KEYS)]
    names += [name for job in jobs for name in job.raw("decoders") or ()]
    return tuple(Path(name).absolute() for name in names if name and Path(name).exists())
