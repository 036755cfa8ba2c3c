"""The names of the shot formats."""

from pathlib import Path

from hhqec.base.errors import InputError, check_choice

FORMATS = ("01", "b8", "dets", "hits", "r8", "ptb64", "npy")
# NumPy's formats, which can also hold IQ points. An archive of arrays is only read, and never written.
ARRAY_FORMATS = ("npy", "npz")
STANDARD_STREAM = "-"


def format_of(path: str, given: str | None, key: str | None, *, writing: bool = False) -> str:
    """Return the format that was `given` as the key `key`, or else the one that the file's extension names."""
    known = FORMATS if writing else (*FORMATS, "npz")
    if given is not None:
        check_choice(str(key), given.lower(), known)
        return given.lower()
    extension = Path(path).suffix.lower().lstrip(".")
    if extension not in known:
        fix = f"Give {key}= as" if key else "End it in"
        raise InputError(f"The name {path} does not tell its format. {fix} one of: {', '.join(known)}.")
    return extension
