"""Filling in the job templates under slurm/. Values reach a script quoted, or checked to be plain words."""

import os
import re
import shlex
import sys
from dataclasses import dataclass
from pathlib import Path
from string import Template

from hhqec.errors import InputError, check_at_least, check_choice
from hhqec.files import bundled

_WORD = r"[\w.:/@+,&|-]+"


class _Template(Template):
    delimiter = "@"  # The shell has the dollar sign.


@dataclass(frozen=True)
class Cluster:
    """The keys under `cluster.`; conf/cluster/generic.yaml describes each."""

    account: str | None
    queue: str | None
    partition: str | None
    constraint: str | None
    time: str
    gpus: int
    cpus: int
    throttle: int
    pack: int
    warning: int
    container: str | None
    image: str | None
    python: str | None
    multi_gpu_queue: str | None
    report_queue: str | None
    report_constraint: str | None

    def __post_init__(self) -> None:
        check_at_least(1, **{f"cluster.{key}": getattr(self, key) for key in ("cpus", "throttle", "pack", "warning")})
        check_choice("cluster.gpus", str(self.gpus), ("0", "1"))
        if not re.fullmatch(r"(\d+-)?\d+(:\d+){0,2}", self.time):
            raise InputError(f"cluster.time={self.time!r} is not a Slurm time. Give one such as 02:00:00.")
        # #SBATCH lines have no quoting that is safe for any text.
        for key in (
            "account",
            "queue",
            "partition",
            "constraint",
            "image",
            "multi_gpu_queue",
            "report_queue",
            "report_constraint",
        ):
            value = getattr(self, key)
            if value is not None and (not re.fullmatch(_WORD, value) or value.startswith("-")):
                raise InputError(f"cluster.{key}={value!r} is not a plain name. Leave out spaces, quotes and the like.")
        if self.container:
            check_choice("cluster.container", self.container, ("shifter", "podman-hpc"))
        if bool(self.container) != bool(self.image):
            raise InputError("cluster.container and cluster.image go together. Give both, or neither.")


@dataclass(frozen=True)
class Sweep:
    """`folder` is absolute. Jobs start in `workdir`, so relative paths keep their meaning."""

    name: str
    folder: Path
    workdir: Path
    inputs: tuple[Path, ...] = ()


def array_script(cluster: Cluster, sweep: Sweep, verb: str, runs: list[list[str]], *, devices: int, nodes: int) -> str:
    """`runs` holds the arguments of each run."""
    tasks = [runs[start : start + cluster.pack] for start in range(0, len(runs), cluster.pack)]
    cases = [
        f"{k})\n" + "".join(f"    run {shlex.join(run)}\n" for run in task) + "    ;;" for k, task in enumerate(tasks)
    ]
    distributed = devices * nodes > 1
    gpus = {"gpus-per-node": devices} if distributed else {"gpus-per-task": 1, "gpu-bind": "none"}
    queue = cluster.multi_gpu_queue if distributed else cluster.queue
    task = _fill(
        "task.sh",
        cluster,
        sweep,
        module=f"hhqec.{verb}",
        tasks="\n".join(cases),
        srun_options=f"--cpus-per-task={cluster.cpus}",
    )
    return _fill(
        "ddp.sbatch" if distributed else "array.sbatch",
        cluster,
        sweep,
        array=f"0-{len(tasks) - 1}%{cluster.throttle}",
        devices=devices,
        nodes=nodes,
        directives=_directives(
            cluster, {"qos": queue, "constraint": cluster.constraint, **(gpus if cluster.gpus else {})}
        ),
        task=task.rstrip(),
    )


def report_script(cluster: Cluster, sweep: Sweep, arguments: list[str]) -> str:
    options: dict[str, object] = {"qos": cluster.report_queue, "constraint": cluster.report_constraint}
    # Where it runs beside the array, the queue may insist on a GPU.
    if cluster.gpus and (cluster.report_queue, cluster.report_constraint) == (cluster.queue, cluster.constraint):
        options["gpus-per-task"] = 1
    return _fill(
        "report.sbatch", cluster, sweep, arguments=shlex.join(arguments), directives=_directives(cluster, options)
    )


def _directives(cluster: Cluster, options: dict[str, object]) -> str:
    options = {"account": cluster.account, "partition": cluster.partition, **options}
    return "\n".join(f"#SBATCH --{key}={value}" for key, value in options.items() if value is not None)


def _python(cluster: Cluster, sweep: Sweep) -> list[str]:
    if cluster.container is None:
        return [cluster.python or sys.executable]
    python = cluster.python or "python"
    if cluster.container == "shifter":
        return ["shifter", f"--image={cluster.image}", python]
    folders = dict.fromkeys([sweep.workdir, sweep.folder, *(path.parent for path in sweep.inputs)])
    if any(":" in os.fspath(folder) for folder in folders):
        raise InputError("podman-hpc cannot mount a path with a colon in it. Use other folders.")
    options = [f"--volume={folder}:{folder}" for folder in folders] + [f"--workdir={sweep.workdir}"]
    options += ["--network=host", "--ipc=host", "--env=SLURM_*", "--env=WANDB_*", "--env=OMP_NUM_THREADS"]
    return ["podman-hpc", "run", "--rm", *["--gpu"] * cluster.gpus, *options, str(cluster.image), python]


def _fill(template: str, cluster: Cluster, sweep: Sweep, **values: object) -> str:
    values |= {
        "name": sweep.name,
        "workdir": shlex.quote(str(sweep.workdir)),
        "python": shlex.join(_python(cluster, sweep)),
    }
    values |= {"time": cluster.time, "cpus": cluster.cpus, "warning": cluster.warning}
    return _Template((bundled("slurm") / template).read_text()).substitute(values)
