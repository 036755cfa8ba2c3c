"""The keys under `cluster.`, checked, and what each kind of job asks Slurm for."""

import math
import re
from dataclasses import dataclass, field
from typing import NamedTuple

from hhqec.base.errors import InputError, check_at_least, check_choice

_WORD = r"[\w.:/@+,&|-]+"
_NAMES = "account queue partition constraint image multi_gpu_queue report_queue report_constraint"
_NCCL_NAMES = "nccl_module nccl_shifter_module nccl_podman_option"
_CPU_NAMES = "cpu_account cpu_queue cpu_partition cpu_constraint"
# Slurm may send its warning a minute early, and a run takes time to start.
_LEAST_WORKING_SECONDS = 90
_CONCURRENT, _MAX_STALLS = 4, 3
Options = dict[str, object]


class Nccl(NamedTuple):
    """What brings NCCL's plug-in for a site's network: outside a container, in shifter and in podman-hpc."""

    module: str | None
    shifter_module: str
    podman_option: str


# NERSC's names, by the major version of CUDA.
_NCCL = {12: Nccl("nccl", "nccl-plugin", "nccl"), 13: Nccl("nccl/2.29.2-cu13", "nccl-cu13-plugin", "nccl-cu13")}
# That of the pinned torch, which the Dockerfile installs.
_IMAGE_CUDA = 13


@dataclass(frozen=True)
class Cluster:
    """conf/cluster/generic.yaml describes each. The keys with defaults may be missing from a user's own file."""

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
    cpu_account: str | None = None
    cpu_queue: str | None = None
    cpu_partition: str | None = None
    cpu_constraint: str | None = None
    concurrent: int | None = None
    max_stalls: int | None = None
    nccl_module: str | None = None
    nccl_shifter_module: str | None = None
    nccl_podman_option: str | None = None
    cuda: int | None = None
    cpus_per_gpu: dict[str, int] = field(default_factory=dict)

    def __post_init__(self) -> None:
        counts = ("cpus", "throttle", "pack", "warning", "concurrent", "max_stalls", "cuda")
        check_at_least(1, **{f"cluster.{key}": getattr(self, key) for key in counts})
        check_choice("cluster.gpus", str(self.gpus), ("0", "1"))
        self._check_time()
        # #SBATCH lines have no quoting that is safe for any text.
        for key in f"{_NAMES} {_CPU_NAMES} {_NCCL_NAMES}".split():
            value = getattr(self, key)
            if value is not None and (not re.fullmatch(_WORD, value) or value.startswith("-")):
                raise InputError(f"cluster.{key}={value!r} is not a plain name. Leave out spaces, quotes and the like.")
        if self.container:
            check_choice("cluster.container", self.container, ("shifter", "podman-hpc"))
        if bool(self.container) != bool(self.image):
            raise InputError("cluster.container and cluster.image go together. Give both, or neither.")

    @property
    def runs_at_once(self) -> int:
        return min(self.pack, self.concurrent or _CONCURRENT)

    @property
    def stall_limit(self) -> int:
        return self.max_stalls or _MAX_STALLS

    @property
    def nccl(self) -> Nccl:
        """The site's plug-in for the CUDA of the torch that will run. The user's keys come first."""
        cuda = self.cuda or (_IMAGE_CUDA if self.container or self.python else _installed_cuda())
        usual = _NCCL.get(cuda) or Nccl("nccl", f"nccl-cu{cuda}-plugin", f"nccl-cu{cuda}")
        module = usual.module if self.nccl_module == "auto" else self.nccl_module
        return Nccl(
            module, self.nccl_shifter_module or usual.shifter_module, self.nccl_podman_option or usual.podman_option
        )

    def gpu_options(self, devices: int, *, distributed: bool) -> Options:
        queue = self.multi_gpu_queue if distributed else self.queue
        if (required := self.cpus_per_gpu.get(queue or "", self.cpus)) != self.cpus:
            raise InputError(
                f"The queue {queue} gives each GPU {required} cores, and refuses cluster.cpus={self.cpus}. "
                "Remove cluster.cpus, or choose another cluster.queue."
            )
        gpus: Options = {"gpus-per-node": devices} if distributed else {"gpus-per-task": 1, "gpu-bind": "none"}
        return {
            "account": self.account,
            "partition": self.partition,
            "qos": queue,
            "constraint": self.constraint,
        } | gpus

    def cpu_options(self, *, distributed: bool = False) -> Options:
        """Return the sbatch options of a job that needs no GPU.

        `constraint` picks the GPU nodes, so it is passed on only where the user has said that there are no GPUs.
        """
        return {
            "account": self.cpu_account or self.account,
            "partition": self.cpu_partition or self.partition,
            "qos": self.cpu_queue or (self.multi_gpu_queue if distributed else self.queue),
            "constraint": self.cpu_constraint or (None if self.gpus else self.constraint),
        }

    def report_options(self) -> Options:
        if self.gpus and self.report_constraint and self.report_constraint == self.constraint:
            # The user has sent it to the GPU nodes, whose queue may insist on a GPU.
            options = self.gpu_options(1, distributed=False) | {"cpus-per-task": self.cpus}
        else:
            options = self.cpu_options()
        return options | {k: v for k, v in (("qos", self.report_queue), ("constraint", self.report_constraint)) if v}

    def _check_time(self) -> None:
        if not re.fullmatch(r"(\d+-)?\d+(:\d+){0,2}", self.time):
            raise InputError(f"cluster.time={self.time!r} is not a Slurm time. Give one such as 02:00:00.")
        minutes, least = _minutes(self.time), math.ceil((self.warning + _LEAST_WORKING_SECONDS) / 60)
        if 0 < minutes < least:
            raise InputError(
                f"To Slurm, cluster.time={self.time} is {minutes} minute{'s' * (minutes > 1)}, and a job stops "
                f"cluster.warning={self.warning} seconds before that. Give {least} minutes or more. "
                "Two hours are 02:00:00."
            )


def _installed_cuda() -> int:
    import torch

    return int(torch.version.cuda.partition(".")[0]) if torch.version.cuda else _IMAGE_CUDA


def _minutes(time: str) -> int:
    """Return a time limit in minutes, read and rounded as Slurm does. Zero means no limit.

    >>> [_minutes(time) for time in ("90", "2:00", "2:00:01", "1-2", "1-0:30")]
    [90, 2, 121, 1560, 1470]
    """
    days, _, clock = time.rpartition("-")
    parts = [int(part) for part in clock.split(":")]
    if not days and len(parts) < 3:
        parts.insert(0, 0)
    hours, minutes, seconds = [*parts, 0, 0][:3]
    return (int(days or 0) * 24 + hours) * 60 + minutes + math.ceil(seconds / 60)
