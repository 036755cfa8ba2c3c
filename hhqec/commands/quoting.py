"""Putting a user's words into Hydra's override grammar, which would split `d=5,p=0.001.stim` at the comma."""

import re
from collections.abc import Collection
from pathlib import Path

from hydra.core.override_parser.types import Quote, QuotedString

from hhqec.base.errors import InputError

# Keys whose values are taken as typed. A sweep splits the first kind at its commas.
_SWEPT = {"circuit", "dem", "calibration", "init", "decoder", "jobs"}
_SWEPT |= {"dets", "obs", "measurements", "sweep", "select", "test_select"}
_PATH_LISTS = {"decoders", "baselines", "stats"}
_WORD_LISTS = {"where", "ignore", "registers"}
_TEXT = {"out", "confidence", "discards", "format", "obs_format", "sweep_format", "out_format"}
_TEXT |= {f"logger.{key}" for key in ("project", "entity", "group")}
_TEXT |= {f"cluster.{key}" for key in ("account", "queue", "partition", "constraint", "time", "image", "python")}
_TEXT |= {f"cluster.cpu_{key}" for key in ("account", "queue", "partition", "constraint")}
# Sections that pass their other keys on, to a user's class or to Lightning.
_OPEN = ("model.", "trainer.", "callbacks.")


def as_override(word: str, known: Collection[str], *, multirun: bool) -> str:
    """Put one word into Hydra's grammar.

    The `known` keys and groups need no `+`, and neither do those of the open sections.
    """
    if word.startswith("~"):
        return word
    written, equals, value = word.partition("=")
    if not equals:
        raise InputError(f"{word!r} is not a setting. Write key=value, with no spaces around the = sign.")
    key = written.lstrip("+")
    if key in known:
        written = key
    elif key.startswith(_OPEN) or (written != key and "." in key):
        written = f"++{key}"
    return f"{written}={_value(key, value, multirun)}"


def literal(text: str) -> str:
    """Escape a text, so that OmegaConf finds no `${interpolation}` in it."""
    return re.sub(r"(\\*)\$\{", lambda found: 2 * found[1] + "\\${", text)


def _value(key: str, value: str, multirun: bool) -> str:
    if key == "clouds" and not re.fullmatch(r"\[[\d, ]*\]|true|false|null", value):
        return _quoted(_unquoted(value))
    if key not in _SWEPT | _PATH_LISTS | _WORD_LISTS | _TEXT:
        return value
    text = _unquoted(value)
    if key in _WORD_LISTS and (key, text) != ("registers", "null"):
        return _listed([_unquoted(word.strip()) for word in text.strip("[]").split(",") if word.strip()])
    if text in ("null", ""):
        return "null"
    if key in _PATH_LISTS:
        bracketed = text[0] + text[-1] == "[]" and not _exists(text)
        lists = re.split(r"\],\[", text[1:-1]) if bracketed else [text]
        return ",".join(_listed(_paths(each)) for each in lists)
    return ",".join(map(_quoted, _paths(value) if multirun and key in _SWEPT else [text]))


def _listed(items: list[str]) -> str:
    return f"[{','.join(map(_quoted, items))}]"


def _quoted(text: str) -> str:
    """Quote a path for Hydra. In runs/d${d} the value of d is filled in as usual, unless a file has that very name."""
    path = str(Path(text).expanduser()) if text.startswith("~/") else text
    if re.fullmatch(r"[A-Za-z_/][\w./-]*", path, re.ASCII) and path.lower() not in (
        "null",
        "true",
        "false",
        "inf",
        "nan",
    ):
        return path
    return QuotedString(literal(path) if _exists(path) else path, Quote.single).with_quotes()


def _unquoted(text: str) -> str:
    """Undo Hydra's quoting, in which a backslash escapes only where a quote follows it."""
    if len(text) < 2 or text[0] != text[-1] or text[0] not in "'\"":
        return text
    return re.sub(rf"(\\+)(?={text[0]})", lambda found: found[1][: len(found[1]) // 2], text[1:])[:-1]


def _paths(text: str) -> list[str]:
    """Split at the commas that are not part of an existing file's name, or of a name like `d=5,p=0.001`."""
    pieces, paths = text.split(",") if text.strip() else [], []
    while pieces:
        written = [",".join(pieces[:count]).strip() for count in range(1, len(pieces) + 1)]
        names = list(map(_unquoted, written))
        quoted = [count for count, name in enumerate(names, start=1) if name != written[count - 1]]
        existing = [count for count, name in enumerate(names, start=1) if _exists(name)]
        settings = next((k for k, piece in enumerate(pieces) if "=" not in piece), len(pieces))
        count = quoted[0] if quoted else max(existing, default=max(1, settings))
        paths.append(names[count - 1])
        pieces = pieces[count:]
    return paths


def _exists(name: str) -> bool:
    try:
        return bool(name) and Path(name).expanduser().exists()
    except (OSError, RuntimeError):
        return False
