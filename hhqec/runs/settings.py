"""The keys of the commands, with their types and defaults. `hhqec VERB --help` describes them."""

import re
import shlex
from dataclasses import dataclass, field
from typing import Any

from hhqec.base.errors import check_at_least, check_choice
from hhqec.codes.memory import DETECTORS, SCHEDULES
from hhqec.models.config import ModelConfig
from hhqec.problems.problem import RAW
from hhqec.training.config import TrainerConfig
from hhqec.transmons.leakage import Leakage

SWEEP_FOLDER = "runs/sweep"


@dataclass(frozen=True)
class Invocation:
    """How one job was asked for.

    Attributes:
        overrides: the `key=value` words that give this job alone.
        flags: the options that say where its configs are.
        config: all its keys, resolved.
        sweep: the name of its sweep, if it has one.
    """

    verb: str
    overrides: list[str]
    flags: list[str]
    config: dict[str, Any]
    sweep: str | None

    @property
    def typed(self) -> set[str]:
        """The keys on the command line."""
        return {word.partition("=")[0].lstrip("+") for word in self.overrides}

    def words_without(self, *groups: str) -> list[str]:
        return [*(word for word in self.overrides if re.split("[.=]", word.lstrip("+"))[0] not in groups), *self.flags]

    @property
    def command(self) -> str:
        """The command line, without the keys that only say where it ran."""
        return shlex.join(["hhqec", self.verb, *self.words_without("out", "cluster", "logger")])


@dataclass(frozen=True)
class LoggerKeys:
    name: str = "local"
    project: str | None = None
    entity: str | None = None
    group: str | None = None
    offline: bool = False


@dataclass(frozen=True)
class NetworkKeys:
    """The user's classes that decoder files may be loaded into."""

    _target_: list[str] | None = None


@dataclass(frozen=True, kw_only=True)
class ChipKeys:
    """An experiment on a chip. The keys down to `detectors` also serve a built-in problem."""

    d: int = 3
    rounds: int | str | None = None
    basis: str | None = None
    schedule: str = SCHEDULES[0]
    resets: bool | None = None
    detectors: str = DETECTORS[0]
    calibration: str | None = None
    placement: Any = "best"
    state: int = 0
    scale: float = 1.0
    allow_dead: bool = False
    mid_circuit: bool = False
    decoupling: bool = False


@dataclass(frozen=True, kw_only=True)
class BuiltInKeys(ChipKeys):
    noise: dict[str, Any] = field(default_factory=dict)
    p: float = 0.005


@dataclass(frozen=True, kw_only=True)
class ProblemKeys(BuiltInKeys):
    """The keys of any problem that can be sampled."""

    circuit: str | None = None
    leakage: Leakage = field(default_factory=Leakage)
    readout: str = "bits"


@dataclass(frozen=True, kw_only=True)
class FileKeys:
    """A problem and shots that come from files."""

    circuit: str | None = None
    dem: str | None = None
    dets: str | None = None
    obs: str | None = None
    measurements: str | None = None
    sweep: str | None = None
    format: str | None = None
    obs_format: str | None = None
    sweep_format: str | None = None
    appended: bool = False
    registers: list[str] | None = None
    pub: Any = None
    clouds: Any = None

    @property
    def shot_files(self) -> dict[str, str]:
        files = {"dets": self.dets, "obs": self.obs, "measurements": self.measurements, "sweep": self.sweep}
        files["clouds"] = self.clouds if isinstance(self.clouds, str) else None
        return {key: path for key, path in files.items() if path}


@dataclass(frozen=True, kw_only=True)
class JobKeys(FileKeys, ProblemKeys):
    """A problem of any kind, and perhaps its measured shots."""


@dataclass(frozen=True, kw_only=True)
class RunSettings(JobKeys):
    """What train and evaluate share. `exclude` lists combinations that a sweep leaves out."""

    jobs: str | None = None
    select: str = "all"
    shots: int | None = None
    seed: int = 0
    out: str | None = None
    logger: LoggerKeys = field(default_factory=LoggerKeys)
    cluster: dict[str, Any] = field(default_factory=dict)
    exclude: list[dict[str, Any]] = field(default_factory=list)

    def __post_init__(self) -> None:
        check_at_least(1, shots=self.shots)

    @property
    def layout(self) -> tuple[int, int]:
        """The number of devices on each node, and the number of nodes."""
        return 1, 1

    @property
    def demands_gpu(self) -> bool:
        return False

    @property
    def input_files(self) -> list[str | None]:
        return [self.jobs, self.circuit, self.dem, self.calibration, *self.shot_files.values()]


@dataclass(frozen=True, kw_only=True)
class TrainSettings(RunSettings):
    model: ModelConfig = field(default_factory=ModelConfig)
    trainer: TrainerConfig = field(default_factory=TrainerConfig)
    callbacks: dict[str, Any] | None = field(default_factory=dict)
    labels: str = "reduce"
    init: str | None = None
    select: str = "even"
    test_select: str | None = None
    baselines: list[str] | None = None
    lenient: bool = False

    @property
    def layout(self) -> tuple[int, int]:
        return self.trainer.devices, self.trainer.num_nodes

    @property
    def demands_gpu(self) -> bool:
        return self.trainer.accelerator in ("cuda", "gpu")

    @property
    def input_files(self) -> list[str | None]:
        return [*super().input_files, self.init]


@dataclass(frozen=True, kw_only=True)
class DecodingKeys:
    model: NetworkKeys = field(default_factory=NetworkKeys)
    device: str = "cpu"


@dataclass(frozen=True, kw_only=True)
class EvaluateSettings(DecodingKeys, RunSettings):
    decoders: list[str] | None = field(default_factory=lambda: ["matching"])
    max_errors: int | None = None

    def __post_init__(self) -> None:
        check_at_least(1, shots=self.shots, max_errors=self.max_errors)
        check_choice("device", self.device, ("cpu", "cuda"))

    @property
    def demands_gpu(self) -> bool:
        return self.device == "cuda"

    @property
    def input_files(self) -> list[str | None]:
        return [*super().input_files, *(self.decoders or ())]


@dataclass(frozen=True, kw_only=True)
class PredictSettings(DecodingKeys, FileKeys, ChipKeys):
    decoder: str
    jobs: str | None = None
    out: str | None = None
    out_format: str | None = None
    confidence: str | None = None
    discards: str | None = None
    leaks: str | None = None
    readout: str = "bits"

    def __post_init__(self) -> None:
        check_choice("readout", self.readout, ("bits", RAW))
        check_choice("device", self.device, ("cpu", "cuda"))


@dataclass(frozen=True, kw_only=True)
class BudgetSettings(ProblemKeys):
    dem: str | None = None
    decoder: str | None = None
    model: NetworkKeys = field(default_factory=NetworkKeys)
    shots: int = 200_000
    seed: int = 0
    out: str = "budget"

    def __post_init__(self) -> None:
        check_at_least(1, shots=self.shots)
