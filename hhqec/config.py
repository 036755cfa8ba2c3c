"""The settings of a model and of its training, with their defaults. None means: follow the problem."""

from dataclasses import dataclass, fields, replace
from typing import Any, TypeVar

from hhqec.errors import InputError, check_at_least, check_choice

Config = TypeVar("Config", "ModelConfig", "TrainerConfig")


@dataclass
class ModelConfig:
    """The keys under `model.`; docs/training.md describes each."""

    kind: str = "auto"
    size: str = "auto"
    width: int | None = None
    depth: int | None = None
    activation: str = "relu"
    head: str = "class"
    doubt: float | None = None

    def __post_init__(self) -> None:
        check_at_least(1, **{"model.width": self.width, "model.depth": self.depth})
        check_at_least(0, **{"model.doubt": self.doubt})
        check_choice("model.activation", self.activation, ("relu", "gelu", "silu", "tanh", "sigmoid"))
        check_choice("model.size", self.size, ("auto", "paper"))
        check_choice("model.head", self.head, ("class", "bits"))


@dataclass
class TrainerConfig:
    """The keys under `trainer.`; docs/training.md describes each."""

    steps: int | None = None
    batch_size: int | None = None
    lr: float | None = None
    optimizer: str = "soap"
    schedule: str = "decay"
    boost: float | None = None
    samples: int | None = None
    epochs: int | None = None
    test_share: float = 0.3
    folds: int = 10
    fold: int = 0
    validation_shots: int = 20_000
    validations: int = 10
    patience: int = 5
    checkpoint_seconds: float = 30.0
    accelerator: str = "auto"
    devices: int = 1
    num_nodes: int = 1
    precision: str = "32-true"

    def __post_init__(self) -> None:
        counts = "steps batch_size epochs validation_shots validations patience devices num_nodes"
        for least, names in ((0, "lr boost fold checkpoint_seconds"), (1, counts), (2, "folds"), (100, "samples")):
            check_at_least(least, **{f"trainer.{name}": getattr(self, name) for name in names.split()})
        check_choice("trainer.optimizer", self.optimizer, ("soap", "adam", "sgd"))
        check_choice("trainer.schedule", self.schedule, ("decay", "constant"))
        check_choice("trainer.accelerator", self.accelerator, ("auto", "cpu", "cuda", "gpu"))
        check_choice("trainer.precision", self.precision, ("32-true", "bf16-mixed"))
        if self.fold >= self.folds:
            raise InputError(f"trainer.fold={self.fold} does not exist. Give 0 to {self.folds - 1}.")
        if not 0 < self.test_share < 1:
            raise InputError(f"trainer.test_share={self.test_share} is out of range. Give a number between 0 and 1.")

    @property
    def ranks(self) -> int:
        return self.devices * self.num_nodes


def filled(config: Config, **values: Any) -> Config:
    """A copy with `values` in the settings that are None."""
    return replace(config, **{name: value for name, value in values.items() if getattr(config, name) is None})


def changes(config: Config) -> dict[str, Any]:
    """The settings that are not at their defaults."""
    return {f.name: getattr(config, f.name) for f in fields(config) if getattr(config, f.name) != f.default}
