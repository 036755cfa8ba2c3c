"""Finding a model by its kind, and giving it the keys that are its own."""

import inspect
import pkgutil
import re
from collections.abc import Iterable, Mapping
from dataclasses import Field, fields
from importlib import import_module
from typing import Any

from hhqec.base.errors import check_choice, unknown_key
from hhqec.base.text_table import aligned
from hhqec.base.typed import read
from hhqec.decoders.trained import TrainedDecoder
from hhqec.models import builtin
from hhqec.models.network import Network
from hhqec.problems.problem import Problem

Model = Network | TrainedDecoder
# These are in `legacy/`.
RETIRED_KINDS = ("hybrid", "hybrid_v1", "likelihood_v2")


def kinds() -> list[str]:
    return [module.name for module in pkgutil.iter_modules(builtin.__path__)]


def family(kind: str) -> str:
    """Return the kind as users name it, whichever release's design it has."""
    return re.sub(r"_v\d+$", "", kind)


def keys_of(*names: str) -> dict[str, Field[Any]]:
    """Return the keys of these kinds of model, or of all kinds, each with its type and its default."""
    return {each.name: each for kind in names or kinds() for each in fields(_module(kind).Keys)}


def described(kind: str) -> str:
    """Return a line for each of the model's keys, with its default and the text of its class's docstring."""
    text = "\n".join(inspect.getdoc(each) or "" for each in _module(kind).Keys.__mro__)
    meanings = dict(re.findall(r"^    (\w+): (.*)", text, re.MULTILINE))
    defaults = {name: "" if key.default is None else str(key.default).lower() for name, key in keys_of(kind).items()}
    return aligned([[f"  model.{name}={default}", meanings.get(name, "")] for name, default in defaults.items()])


def check_keys(names: Iterable[str]) -> None:
    """Refuse a key that no model has."""
    for name in sorted(set(names) - keys_of().keys()):
        raise unknown_key(f"model.{name}", [f"model.{each}" for each in sorted(keys_of())])


def read_keys(kind: str, given: Mapping[str, Any]) -> Any:
    """Return the model's `Keys`. Those of other models are left out, and a key that no model has is refused."""
    check_keys(given)
    own = keys_of(kind)
    return read(_module(kind).Keys, {key: value for key, value in given.items() if key in own}, "model.")


def build(problem: Problem, kind: str, keys: Any, *, fixed_shots: bool = False) -> Model:
    """Build a model. Some are built differently for shots that are measured or drawn once."""
    module = _module(kind)
    return (getattr(module, "build_for_fixed_shots", module.build) if fixed_shots else module.build)(problem, keys)


def rebuild(problem: Problem, model: Mapping[str, Any]) -> Model:
    """Build a model from its kind and its keys, as a file or a checkpoint holds them."""
    keys = {key: value for key, value in model.items() if key != "kind"}
    return build(problem, model["kind"], read_keys(model["kind"], keys))


def _module(kind: str) -> Any:
    if kind in RETIRED_KINDS:
        return import_module(f"hhqec.legacy.{kind}")
    check_choice("model.kind", kind, ["auto", *kinds()])
    return import_module(f"{builtin.__name__}.{kind}")
