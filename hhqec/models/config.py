"""The keys under `model.` as a user gives them. Each model reads its own from these, and checks them."""

import json
from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from typing import Any

from hhqec.base.errors import InputError
from hhqec.base.typed import changes, convert_fields

CUSTOM, ODDS = "custom", "odds"


@dataclass
class ModelConfig:
    """The keys under `model.`; docs/training.md describes each. None means: follow the problem.

    `target` is the key `model._target_`, which names a user's class, and `arguments` are then the keys beside it.
    For a model of ours, `arguments` holds those of its keys that have no field here.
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
        if self.target and self.kind not in ("auto", CUSTOM):
            raise InputError(f"model={self.kind} and model._target_ each choose the network. Keep one of them.")
        try:
            plain = '"_target_":' not in json.dumps(self.arguments)
        except TypeError:
            plain = False
        if not plain:
            raise InputError("A network's arguments go into its file, so must be plain numbers, text and lists.")

    @property
    def given(self) -> dict[str, Any]:
        """The keys that are set, but for those that name the model."""
        return {key: value for key, value in changes(self).items() if key not in ("kind", "target")}

    @staticmethod
    def from_keys(keys: Mapping[str, Any]) -> "ModelConfig":
        """From the keys under `model.`, where null means the default."""
        given, own = {key: value for key, value in keys.items() if value is not None}, ModelConfig.default_keys()
        if "_target_" not in given:
            others = {key: given.pop(key) for key in list(given) if key not in own}
            return ModelConfig(**given, arguments=others)
        target, kind = given.pop("_target_"), given.pop("kind", "auto")
        nulls = dict.fromkeys(keys.keys() - given.keys() - own.keys())
        head = given.pop("head") if given.get("head") == ODDS else ModelConfig.head
        return ModelConfig(kind=kind, head=head, target=target, arguments=given | nulls)

    @staticmethod
    def default_keys() -> dict[str, None]:
        """Every key as null, so that a user's class gets only the keys that the user gave."""
        names = [each.name for each in fields(ModelConfig) if each.name not in ("target", "arguments")]
        return dict.fromkeys([*names, "_target_"])
