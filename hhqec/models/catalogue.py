"""Finding a model by its kind, and giving it the keys that are its own."""

import pkgutil
import re
from collections.abc import Mapping
from dataclasses import fields
from importlib import import_module
from typing import Any

from hhqec.base.errors import check_choice, unknown_key
from hhqec.base.typed import read
from hhqec.decoders.trained import TrainedDecoder
from hhqec.models import builtin
from hhqec.models.network import Network
from hhqec.problems.problem import Problem

Model = Network | TrainedDecoder
# These are in `legacy/`.
_RETIRED = ("hybrid", "hybrid_v1", "likelihood_v2")


def kinds() -> list[str]:
    return [module.name for module in pkgutil.iter_modules(builtin.__path__)]


def family(kind: str) -> str:
    """The kind as users name it, whichever release's design it has."""
    return re.sub(r"_v\d+$", "", kind)


def key_names(kind: str) -> list[str]:
    return [each.name for each in fields(_module(kind).Keys)]


def read_keys(kind: str, given: Mapping[str, Any]) -> Any:
    """The model's `Keys`. Those of other models are left out, and a key that no model has is refused."""
    own = key_names(kind)
    for key in given.keys() - own:
        if key not in (known := {name for other in kinds() for name in key_names(other)}):
            raise unknown_key(f"model.{key}", [f"model.{name}" for name in sorted(known)])
    return read(_module(kind).Keys, {key: value for key, value in given.items() if key in own}, "model.")


def build(problem: Problem, kind: str, keys: Any, *, fixed_shots: bool = False) -> Model:
    """A model may go another way on shots that are measured or drawn once."""
    module = _module(kind)
    return (getattr(module, "build_for_fixed_shots", module.build) if fixed_shots else module.build)(problem, keys)


def rebuild(problem: Problem, model: Mapping[str, Any]) -> Model:
    """From a kind with its keys, as a file or a checkpoint holds them."""
    keys = {key: value for key, value in model.items() if key != "kind"}
    return build(problem, model["kind"], read_keys(model["kind"], keys))


def _module(kind: str) -> Any:
    if kind in _RETIRED:
        return import_module(f"hhqec.legacy.{kind}")
    check_choice("model.kind", kind, ["auto", *kinds()])
    return import_module(f"{builtin.__name__}.{kind}")
