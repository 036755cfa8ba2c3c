"""The settings of a model and of its training, with their defaults. None means: follow the problem."""

import json
from collections.abc import Mapping
from dataclasses import dataclass, field, fields, replace
from typing import Any, TypeVar

from hhqec.errors import InputError, check_at_least, check_choice
from hhqec.typed import convert_fields, read

Config = TypeVar("Config", "ModelConfig", "TrainerConfig")
CUSTOM = "custom"


@dataclass
class ModelConfig:
    """The keys under `model.`; docs/training.md describes each.

    `target` is the key `model._target_`, which names a user's class, and `arguments` are the keys beside it.
    """

    kind: str = "auto"
    size: str = "auto"
    width: int | None = None
    depth: int | None = None
    activation: str = "relu"
    head: str = "class"
    doubt: float | None = None
    effort: int | None = None
    shared: bool = False
    new_faults: bool = True
    observables: bool = True
    target: str | None = None
    arguments: dict[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        convert_fields(self, "model.")
        check_at_least(1, **{"model.width": self.width, "model.depth": self.depth, "model.effort": self.effort})
        check_at_least(0, **{"model.doubt": self.doubt})
        check_choice("model.activation", self.activation, ("relu", "gelu", "silu", "tanh", "sigmoid"))
        check_choice("model.size", self.size, ("auto", "paper"))
        check_choice("model.head", self.head, ("class", "bits"))
        if self.target and self.kind not in ("auto", CUSTOM):
            raise InputError(f"model={self.kind} and model._target_ each choose the network. Keep one of them.")
        try:
            plain = '"_target_":' not in json.dumps(self.arguments)
        except TypeError:
            plain = False
        if not plain:
            raise InputError("A network's arguments go into its file, so must be plain numbers, text and lists.")

    @staticmethod
    def from_keys(keys: Mapping[str, Any]) -> "ModelConfig":
        """From the keys under `model.`, where null means the default."""
        given = {key: value for key, value in keys.items() if value is not None}
        if "_target_" not in given:
            return read(ModelConfig, given, "model.")
        target, kind = given.pop("_target_"), given.pop("kind", "auto")
        nulls = dict.fromkeys(keys.keys() - given.keys() - ModelConfig.default_keys().keys())
        return ModelConfig(kind=kind, target=target, arguments=given | nulls)

    @staticmethod
    def default_keys() -> dict[str, None]:
        """Every key as null, so that a user's class gets only the keys that the user gave."""
        names = [each.name for each in fields(ModelConfig) if each.name not in ("target", "arguments")]
        return dict.fromkeys([*names, "_target_"])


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
    def ranks(self) -> int:
        return self.devices * self.num_nodes


def filled(config: Config, **values: Any) -> Config:
    """A copy with `values` in the settings that are None."""
    return replace(config, **{name: value for name, value in values.items() if getattr(config, name) is None})


def changes(config: Config) -> dict[str, Any]:
    """The settings that are not at their defaults, with the `arguments` among them."""
    own = {each.name: getattr(config, each.name) for each in fields(config) if each.name != "arguments"}
    return {name: value for name, value in own.items() if value != getattr(type(config), name)} | config.arguments
