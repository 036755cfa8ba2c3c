"""The settings of a training, with their defaults. A setting that is None follows the network's recipe."""

from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from typing import Any

import torch

from hhqec.base.errors import InputError, check_at_least, check_choice
from hhqec.base.typed import convert_fields


@dataclass
class TrainerConfig:
    """The keys under `trainer.`; docs/training.md describes each. Any other keys are `arguments` of the Trainer."""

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
    teacher: bool | None = None
    converge: bool = False
    arguments: dict[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        convert_fields(self, "trainer.")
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

    @staticmethod
    def from_keys(keys: Mapping[str, Any]) -> "TrainerConfig":
        own = TrainerConfig.default_keys()
        others = {key: value for key, value in keys.items() if key not in own}
        return TrainerConfig(**{key: value for key, value in keys.items() if key in own}, arguments=others)

    @staticmethod
    def default_keys() -> dict[str, Any]:
        return {each.name: each.default for each in fields(TrainerConfig) if each.name != "arguments"}

    @property
    def uses_gpu(self) -> bool:
        return self.accelerator != "cpu" and (self.accelerator != "auto" or torch.cuda.is_available())

    @property
    def ranks(self) -> int:
        return self.devices * self.num_nodes
