"""The names of the shot formats."""

from pathlib import Path

from hhqec.base.errors import InputError, check_choice

FORMATS = ("01", "b8", "dets", "hits", "r8", "ptb64", "npy")
STANDARD_STREAM = "-"


def format_of(path: str, given: str | None, key: str) -> str:
    """The format that `key` gives, or else the one that the extension names."""
    if given is not None:
        check_choice(key, given.lower(), FORMATS)
        return given.lower()
    extension = Path(path).suffix.lower().lstrip(".")
    if extension not in FORMATS:
        raise InputError(f"The name {path} does not tell its format. Give {key}= as one of: {', '.join(FORMATS)}.")
    return extension
