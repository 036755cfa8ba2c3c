"""The keys under `model.`, as a user gives them. Each model declares and checks its own, in its class `Keys`."""

import json
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from hhqec.base.errors import InputError
from hhqec.base.typed import convert_fields, converted
from hhqec.models.catalogue import check_keys, keys_of
from hhqec.problems.problem import LEAKS

CUSTOM, ODDS = "custom", "odds"
# With these, a user's network steers a sum.
STEERING_HEADS = (ODDS, LEAKS)
# Programs may give these after `kind` by position, and configs may refer to them without setting them.
_BY_POSITION = "size width depth activation head doubt effort shared new_faults observables target arguments".split()  # noqa: SIM905


@dataclass(init=False)
class ModelConfig:
    """A model, and any of its keys by name. `hhqec train model=KIND --help` lists the keys of each kind.

    Attributes:
        kind: one of our models, or "auto", which follows the problem.
        target: the import path of a user's class, which is the key `model._target_`.
        arguments: the arguments of that class.
        settings: the keys of our models that differ from their defaults. Each is also an attribute.

    >>> config = ModelConfig("steered", width=16, beliefs=False)
    >>> config.settings, config.width, config.activation
    ({'width': 16, 'beliefs': False}, 16, 'relu')
    """

    kind: str
    target: str | None
    arguments: dict[str, Any]
    settings: dict[str, Any]

    def __init__(self, kind: str = "auto", *by_position: Any, **keys: Any) -> None:
        keys = keys.pop("settings", {}) | dict(zip(_BY_POSITION, by_position, strict=False)) | keys
        self.settings = {}
        for name, value in ({"kind": kind, "target": None, "arguments": {}} | keys).items():
            setattr(self, name, value)
        convert_fields(self, "model.")
        if self.target and self.kind not in ("auto", CUSTOM):
            raise InputError(f"model={self.kind} and model._target_ each choose the network. Keep one of them.")
        try:
            plain = '"_target_":' not in json.dumps(self.arguments)
        except TypeError:
            plain = False
        if not plain:
            raise InputError("A network's arguments go into its file, so must be plain numbers, text and lists.")

    def __getattr__(self, name: str) -> Any:
        if name not in keys_of():
            raise AttributeError(name)
        return self.settings.get(name, keys_of()[name].default)

    def __setattr__(self, name: str, value: Any) -> None:
        if name in self.__dataclass_fields__:
            return super().__setattr__(name, value)
        check_keys([name])
        key = keys_of()[name]
        settings = self.settings | {name: converted(f"model.{name}", value, key.type)}
        self.settings = {each: own for each, own in settings.items() if each != name or own != key.default}

    @property
    def given(self) -> dict[str, Any]:
        """All the keys that are set, but for those that name the model."""
        return self.settings | self.arguments

    @staticmethod
    def from_keys(keys: Mapping[str, Any]) -> "ModelConfig":
        """Read the keys under `model.` of a config, in which null stands for the default."""
        given = {key: value for key, value in keys.items() if value is not None}
        kind, target = given.pop("kind", "auto"), given.pop("_target_", None)
        if target is None:
            ours = {key: given.pop(key) for key in list(given) if key in keys_of()}
            return ModelConfig(kind, arguments=given, **ours)
        nulls = dict.fromkeys(keys.keys() - given.keys() - ModelConfig.default_keys().keys())
        ours = {"head": given.pop("head")} if given.get("head") in STEERING_HEADS else {}
        return ModelConfig(kind, target=target, arguments=given | nulls, **ours)

    @staticmethod
    def default_keys() -> dict[str, None]:
        """Return the keys of a fresh config. They are null, so that a user's class gets only what the user gave."""
        return dict.fromkeys(["kind", *_BY_POSITION[:-2], "_target_"])
