"""Reading plain values into the types that a dataclass declares, with errors that name the key."""

import numbers
import types
import typing
from collections.abc import Mapping
from dataclasses import MISSING, fields, is_dataclass, replace
from typing import Any, TypeVar

from hhqec.base.errors import InputError, unknown_key

Record = TypeVar("Record")
_NOUNS = {
    int: "a whole number",
    float: "a number",
    bool: "true or false",
    str: "a single value",
    list: "a list",
    dict: "a mapping",
}


def read(record: type[Record], values: Mapping[str, Any], prefix: str = "") -> Record:
    """Fill a dataclass from plain values, in which a missing key keeps its default.

    A nested class may read its own keys, in a static method `from_keys`.
    """
    hints = _hints(record)
    for key in values.keys() - hints.keys():
        raise unknown_key(f"{prefix}{key}", [prefix + name for name in hints])
    required = [each.name for each in fields(record) if each.default is MISSING is each.default_factory]  # type: ignore[arg-type]
    values = dict.fromkeys(required) | dict(values)
    return record(**{key: converted(prefix + key, value, hints[key]) for key, value in values.items()})


def default_keys(record: type) -> dict[str, Any]:
    """Return each key of a dataclass with its default, or None. A class may give its own list, as `default_keys()`."""
    if hasattr(record, "default_keys"):
        return record.default_keys()
    keys = {}
    for field in fields(record):
        value = field.default if field.default_factory is MISSING else field.default_factory()
        keys[field.name] = default_keys(type(value)) if is_dataclass(value) else None if value is MISSING else value
    return keys


def filled(record: Record, **values: Any) -> Record:
    """Return a copy of a dataclass in which `values` replace the settings that are None."""
    return replace(record, **{name: value for name, value in values.items() if getattr(record, name) is None})  # type: ignore[type-var]


def changes(record: Any) -> dict[str, Any]:
    """Return the settings that are not at their defaults, together with any further `arguments`."""
    own = {each.name: getattr(record, each.name) for each in fields(record) if each.name != "arguments"}
    changed = {name: value for name, value in own.items() if value != getattr(type(record), name)}
    return changed | getattr(record, "arguments", {})


def convert_fields(record: Any, prefix: str) -> None:
    """Check and convert the types of a dataclass that Python code has filled in. Call it in `__post_init__`."""
    for key, hint in _hints(type(record)).items():
        object.__setattr__(record, key, converted(prefix + key, getattr(record, key), hint))


def converted(key: str, value: Any, hint: Any) -> Any:
    options = typing.get_args(hint) if isinstance(hint, types.UnionType) else (hint,)
    if hint is Any or type(value) in options:
        return value
    if value is None:
        raise InputError(f"{key}= needs a value.")
    kind = typing.get_origin(options[0]) or options[0]
    if is_dataclass(kind) and isinstance(kind, type) and isinstance(value, Mapping):
        return getattr(kind, "from_keys")(value) if hasattr(kind, "from_keys") else read(kind, value, f"{key}.")  # noqa: B009
    if kind is list and isinstance(value, list | tuple | str):
        items = [value] if isinstance(value, str) else value
        return [converted(key, item, typing.get_args(options[0])[0]) for item in items]
    if kind is dict and isinstance(value, Mapping):
        return dict(value)
    is_number = isinstance(value, numbers.Real) and not isinstance(value, bool)
    if is_number and (kind in (float, str) or (kind is int and float(value).is_integer())):
        return kind(value)
    raise InputError(f"{key}={value} is not valid. Give {_NOUNS.get(kind, f'keys such as {key}.NAME=')}.")


def _hints(record: type) -> dict[str, Any]:
    hints = typing.get_type_hints(record)
    return {field.name: hints[field.name] for field in fields(record)}
