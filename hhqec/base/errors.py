"""The errors that a command shows as one line, without a traceback."""

from collections.abc import Collection

from hhqec.base.hints import meant


class InputError(ValueError):
    """A mistake in the input, which the user can put right. The message names the cause and the fix."""


class UnsupportedProblemError(InputError):
    """A decoder cannot take this problem."""


def first_line(error: BaseException) -> str:
    """Return the first line of a library's error message, which may run to pages."""
    return next(iter(str(error).strip().splitlines()), type(error).__name__)[:200].rstrip(".")


def some_of(things: Collection[object], most: int = 8) -> str:
    """List the first few things for a message, and say how many more there are."""
    rest = f" and {len(things) - most:,} more" if len(things) > most else ""
    return ", ".join(map(str, list(things)[:most])) + rest


def check_choice(name: str, value: object, choices: Collection[str]) -> None:
    if value not in choices:
        raise InputError(f"{name}={value} is not known. Use one of: {', '.join(choices)}.")


def unknown_key(key: str, known: Collection[str]) -> InputError:
    hint = meant(key, known)
    return InputError(f"{key} is not a key here. " + (f"Did you mean {hint}?" if hint else "--cfg lists them all."))


def check_type(name: str, value: object, kinds: type | tuple[type, ...], wanted: str) -> None:
    if not isinstance(value, kinds):
        raise InputError(f"{name} cannot be of type {type(value).__name__}. Give {wanted}.")


def check_probability(name: str, value: float, most: float = 1.0) -> None:
    if not 0 <= value <= most:
        raise InputError(f"{name}={value} is not a usable probability. Give a number from 0 to {most:g}.")


def check_at_least(least: float, **values: float | None) -> None:
    """Check settings by name. None stands for an automatic value and passes."""
    for name, value in values.items():
        if value is not None and not least <= value < float("inf"):
            raise InputError(f"{name}={value} is out of range. Give a finite number, {least:g} or more.")
