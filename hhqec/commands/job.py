"""One job's resolved settings, read with their types checked."""

import typing
from dataclasses import dataclass
from typing import Any, TypeVar

from hhqec.errors import InputError

Value = TypeVar("Value")
_NOUNS = {int: "a whole number", float: "a number", bool: "true or false", str: "a single value"}


@dataclass(frozen=True)
class Job:
    """`arguments` are the `key=value` words that give this job alone. `sweep` names its sweep, if it has one."""

    verb: str
    settings: dict[str, Any]
    arguments: list[str]
    sweep: str | None = None

    @property
    def typed(self) -> set[str]:
        """The keys that the user gave."""
        return {argument.partition("=")[0] for argument in self.arguments}

    def raw(self, key: str) -> Any:
        value: Any = self.settings
        for name in key.split("."):
            value = value.get(name) if isinstance(value, dict) else None
        return value

    def get(self, key: str, kind: type[Value]) -> Value | None:
        value = self.raw(key)
        if value is None or type(value) is kind:
            return value
        if type(value) in (int, float) and (kind in (float, str) or (kind is int and float(value).is_integer())):
            return kind(value)  # type: ignore[call-arg]
        raise InputError(f"{key}={value} is not valid. Give {_NOUNS[kind]}.")

    def need(self, key: str, kind: type[Value]) -> Value:
        value = self.get(key, kind)
        if value is None:
            raise InputError(f"{key}= needs a value. See: hhqec {self.verb} --help")
        return value

    def section(self, name: str, config: type[Value]) -> Value:
        """The keys under `name`, as the dataclass that declares them."""
        values = {}
        for key, hint in typing.get_type_hints(config).items():
            optional = typing.get_args(hint)
            values[key] = self.get(f"{name}.{key}", optional[0]) if optional else self.need(f"{name}.{key}", hint)
        return config(**values)
