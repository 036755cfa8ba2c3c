"""Reading other people's metadata: the usual names and spellings of d, p and the rounds, and filters on them."""

import json
import math
import operator
import re
from collections import defaultdict
from collections.abc import Callable, Sequence
from typing import Any

from hhqec.base.errors import InputError
from hhqec.problems.names import PREFIX

Metadata = dict[str, Any]
# In order of preference, and as `plain_name` writes them.
_NAMES = {
    "p": "p physicalerrorrate physicalerror errorrate pphys physp perr perror per errorprobability errorprob "
    "probability prob noisestrength noiserate noiselevel strength noise scale",
    "d": "d distance codedistance dist diameter diam l latticesize size",
    "rounds": "rounds r numrounds nrounds cycles numcycles",
    "observables": "observables numobservables nobservables",
}
_JOB_NAMES = re.compile(
    r"(slurm)?(array)?(job|task|run|worker|shard|chunk|batch|process)(id|index|name|number)|(slurm)?job|run|worker|"
    r"shard|chunk|u?u?id|pid|host(name)?|date|timestamp|datetime|trial|replica|repeat"
)
_ORDERINGS: dict[str, Callable[[float, float], bool]] = {
    "<": operator.lt,
    "<=": operator.le,
    ">": operator.gt,
    ">=": operator.ge,
}


def number(value: object) -> float | None:
    """Return the value as a finite number, even if it was stored as text, or None if it is not one.

    >>> [number(value) for value in (5, "1e-3", "0.5%", "five", True)]
    [5.0, 0.001, 0.005, None, None]
    """
    if isinstance(value, bool) or not isinstance(value, int | float | str):
        return None
    written = str(value).strip()
    try:
        found = float(written.removesuffix("%")) / (100 if written.endswith("%") else 1)
    except ValueError:
        return None
    # Twelve digits, so that 0.1 + 0.2 and 0.3 are one point.
    return float(f"{found:.12g}") if math.isfinite(found) else None


def text(value: object) -> str:
    if isinstance(value, float) and value.is_integer():
        value = int(value)
    return value if isinstance(value, str) else json.dumps(value, sort_keys=True)


def plain_name(key: str) -> str:
    return re.sub(r"[\W_]", "", key.removeprefix(PREFIX)).lower()


def find_key(metadata: Metadata, wanted: str) -> str | None:
    """Return the key that holds the number `wanted`. For p, d, rounds and observables, any usual name will do."""
    keys = [key for key, value in metadata.items() if number(value) is not None]
    if wanted in keys:
        return wanted
    names = _NAMES.get(wanted, plain_name(wanted)).split()
    return next((key for name in names for key in keys if plain_name(key) == name), None)


def names_job(key: str) -> bool:
    return _JOB_NAMES.fullmatch(plain_name(key)) is not None


def row_filter(conditions: Sequence[str]) -> Callable[[Metadata], bool]:
    """Build a test of a row's metadata.

    All conditions must hold, but several `key=value` for one key are alternatives.
    """
    allowed: dict[str, list[str]] = defaultdict(list)
    others = []
    for condition in conditions:
        match = re.fullmatch(r"\s*([^=<>!]+?)\s*(<=|>=|!=|=|<|>)\s*(.*?)\s*", condition)
        if not match or (match[2] in _ORDERINGS and number(match[3]) is None):
            raise InputError(f"where={condition} is not a condition. Give a list such as where=[b=Z,d=3,d=5].")
        if match[2] == "=":
            allowed[match[1]].append(match[3])
        else:
            others.append(match.groups())

    def keeps(metadata: Metadata) -> bool:
        chosen = all(any(_holds(metadata, key, "=", value) for value in values) for key, values in allowed.items())
        return chosen and all(_holds(metadata, *condition) for condition in others)

    return keeps


def _holds(metadata: Metadata, key: str, relation: str, wanted: str) -> bool:
    value = metadata.get(key, metadata.get(find_key(metadata, key) or ""))
    found, bound = number(value), number(wanted)
    if relation in _ORDERINGS:
        return found is not None and bound is not None and _ORDERINGS[relation](found, bound)
    equal = found == bound if found is not None else text(value) == wanted
    return equal == (relation == "=")
