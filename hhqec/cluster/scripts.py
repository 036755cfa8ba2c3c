"""Filling in the job templates under slurm/. Values reach a script quoted, or checked to be plain words."""

import os
import shlex
import sys
from dataclasses import dataclass
from pathlib import Path
from string import Template
from typing import NamedTuple

from hhqec.base.errors import InputError
from hhqec.base.files import bundled
from hhqec.cluster.settings import Cluster, Options

# Podman takes a variable's value from the job's own environment.
_FORWARDED = "SLURM_* WANDB_* NETRC NUMBA_CACHE_DIR OMP_NUM_THREADS HHQEC_* NCCL_* MASTER_* CUDA_VISIBLE_DEVICES"


class _Template(Template):
    delimiter = "@"  # The shell has the dollar sign.


@dataclass(frozen=True)
class Sweep:
    """A sweep's name and its absolute `folder`. Its jobs start in `workdir`, so relative paths keep their meaning."""

    name: str
    folder: Path
    workdir: Path
    inputs: tuple[Path, ...] = ()


class Run(NamedTuple):
    """One run of a sweep: its absolute folder, and its command's arguments."""

    folder: Path
    arguments: list[str]


@dataclass(frozen=True)
class Array:
    """Runs that ask Slurm for the same resources: `devices` processes on each of `nodes`, with or without GPUs."""

    verb: str
    tasks: list[list[Run]]
    gpu: bool
    devices: int
    nodes: int


def packed(runs: list[Run], size: int) -> list[list[Run]]:
    return [runs[start : start + size] for start in range(0, len(runs), size)]


def array_script(cluster: Cluster, sweep: Sweep, array: Array) -> str:
    cases = []
    for index, runs in enumerate(array.tasks):
        calls = [f"    run {shlex.join([str(run.folder), *run.arguments])}" for run in runs]
        cases += [f"{index})", *calls, "    ;;"]
    distributed = array.devices * array.nodes > 1
    # The ranks of two runs would meet at one port.
    concurrent = 1 if distributed else min(cluster.runs_at_once, len(array.tasks[0]))
    # Steps that overlap see the same GPU. When one rank fails, the others would wait for it until the time limit.
    srun = [
        f"--cpus-per-task={cluster.cpus}",
        *["--overlap"] * (concurrent > 1),
        *["--kill-on-bad-exit=1"] * distributed,
    ]
    task = _fill(
        "task.sh",
        _launcher(cluster, sweep, gpu=array.gpu, nodes=array.nodes),
        logs=shlex.quote(str(sweep.folder / "logs")),
        module=f"hhqec.{array.verb}",
        tasks="\n".join(cases),
        srun_options=" ".join(srun),
        concurrent=concurrent,
        threads=max(1, cluster.cpus // concurrent),
        max_stalls=cluster.stall_limit,
    )
    if array.gpu:
        options = cluster.gpu_options(array.devices, distributed=distributed)
    else:
        options = cluster.cpu_options(distributed=distributed)
    return _fill(
        "ddp.sbatch" if distributed else "array.sbatch",
        {key: getattr(cluster, key) for key in ("time", "cpus", "warning")},
        name=sweep.name,
        array=f"0-{len(array.tasks) - 1}%{cluster.throttle}",
        devices=array.devices,
        nodes=array.nodes,
        directives=_directives(options),
        task=task.rstrip(),
    )


def report_script(cluster: Cluster, sweep: Sweep, arguments: list[str]) -> str:
    return _fill(
        "report.sbatch",
        _launcher(cluster, sweep, gpu=False, nodes=1),
        name=sweep.name,
        arguments=shlex.join(arguments),
        directives=_directives({"cpus-per-task": min(cluster.cpus, 4)} | cluster.report_options()),
    )


def _directives(options: Options) -> str:
    return "\n".join(f"#SBATCH --{key}={value}" for key, value in options.items() if value is not None)


def _launcher(cluster: Cluster, sweep: Sweep, *, gpu: bool, nodes: int) -> Options:
    """Return the shell's words that start Python, and the lines that must come before them.

    GPUs on several nodes need the site's NCCL plug-in, or they would talk over plain sockets.
    """
    nccl, setup = gpu and nodes > 1, []
    if cluster.container is None:
        setup += [f"module load {shlex.quote(cluster.nccl.module)}"] if nccl and cluster.nccl.module else []
        python = shlex.quote(cluster.python or sys.executable)
    else:
        # An image is read-only, so without this each process would compile its kernels anew.
        kernels = shlex.quote(str(sweep.folder / "logs" / "kernels"))
        setup.append(f'[ -n "${{NUMBA_CACHE_DIR:-}}" ] || export NUMBA_CACHE_DIR={kernels}')
        if cluster.container == "shifter":
            options = [*[f"--module=gpu,{cluster.nccl.shifter_module}"] * nccl, f"--image={cluster.image}"]
            # Under shifter, the image's own value of a variable wins unless the job passes it on explicitly.
            start = f'shifter --env=NUMBA_CACHE_DIR="$NUMBA_CACHE_DIR" {shlex.join(options)}'
        else:
            setup.append((bundled("slurm") / "podman.sh").read_text().rstrip())
            options = [
                *["--gpu"] * gpu,
                *[f"--{cluster.nccl.podman_option}"] * nccl,
                *_podman_options(sweep),
                str(cluster.image),
            ]
            start = f'podman-hpc run "${{mounts[@]}}" {shlex.join(options)}'
        python = f"{start} {shlex.quote(cluster.python or 'python')}"
    return {"workdir": shlex.quote(str(sweep.workdir)), "setup": "\n".join(setup), "python": python}


def _podman_options(sweep: Sweep) -> list[str]:
    folders = dict.fromkeys([sweep.workdir, sweep.folder, *(path.parent for path in sweep.inputs)])
    if any(":" in os.fspath(folder) for folder in folders):
        raise InputError("podman-hpc cannot mount a path with a colon in it. Use other folders.")
    options = [f"--volume={folder}:{folder}" for folder in folders] + [f"--workdir={sweep.workdir}"]
    return [*options, "--network=host", "--ipc=host", *(f"--env={name}" for name in _FORWARDED.split())]


def _fill(template: str, values: Options, **more: object) -> str:
    return _Template((bundled("slurm") / template).read_text()).substitute(values, **more)
