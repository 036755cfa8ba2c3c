"""Reading text as people save it, and writing files whole or not at all."""

import codecs
import csv
import hashlib
import io
import json
import os
import uuid
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

from hhqec.base.errors import InputError

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def bundled(folder: str) -> Path:
    """Return a data folder of the project. It lies inside the package in a wheel, and beside it in a checkout."""
    package = Path(__file__).resolve().parents[1]
    return package / folder if (package / folder).is_dir() else package.parent / folder


def open_input(path: str | Path) -> io.BufferedReader:
    try:
        return Path(path).expanduser().open("rb")
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Check the path.") from None


def as_text(stream: io.BufferedReader) -> io.TextIOWrapper:
    """Decode UTF-8, UTF-16 or UTF-32 with any line ending. Other bytes become U+FFFD, for the parser to report."""
    head = stream.peek(4)[:4]
    encoding = next((name for mark, name in _MARKS if head.startswith(mark)), "utf-8-sig")
    if encoding == "utf-8-sig" and len(head) == 4 and head.count(0) == 2:
        encoding = "utf-16-be" if head[0] == 0 else "utf-16-le"
    return io.TextIOWrapper(stream, encoding=encoding, errors="replace")


def read_text(path: str | Path) -> str:
    with as_text(open_input(path)) as text:
        return text.read()


class CsvHeader(NamedTuple):
    """The header of a CSV file: its line's number, its delimiter, and its columns' names in lower case."""

    line: int
    delimiter: str
    names: list[str]


def csv_header(lines: list[str], is_header: Callable[[list[str]], bool]) -> CsvHeader | None:
    """Find the header among a file's first lines.

    A spreadsheet may have changed the delimiter, and a person may have put a title above it.
    """
    for index, line in enumerate(lines[:50]):
        for delimiter in ",;\t|":
            if is_header(names := [name.strip(' "').lower() for name in line.split(delimiter)]):
                return CsvHeader(index, delimiter, names)
    return None


def make_folder(folder: Path) -> None:
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"Cannot create the folder {folder}: {error.strerror}. Choose another out=.") from None


@contextmanager
def atomic(path: Path) -> Iterator[Path]:
    """Yield a temporary path, which replaces `path` if the block succeeds and vanishes if it does not."""
    if path.exists() and not path.is_file():
        raise InputError(f"Cannot write {path}: it is not a regular file. Give a file's name.")
    path = path.resolve()
    make_folder(path.parent)
    temporary = path.with_name(f".{uuid.uuid4().hex}.partial")
    try:
        temporary.touch()
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror}. Choose another out=.") from None
    try:
        yield temporary
        with temporary.open("rb+") as written:
            os.fsync(written.fileno())
        temporary.replace(path)
    finally:
        temporary.unlink(missing_ok=True)


def write_text(path: Path, text: str) -> None:
    with atomic(path) as temporary:
        temporary.write_text(text, encoding="utf-8")


def write_csv(path: Path, rows: Iterable[Iterable[object]]) -> None:
    """Write a table. A text that a spreadsheet would run as a formula gets an apostrophe in front."""
    text = io.StringIO()
    inert = ([f"'{x}" if isinstance(x, str) and x.startswith(tuple("=+-@\t\r")) else x for x in row] for row in rows)
    csv.writer(text, lineterminator="\n").writerows(inert)
    write_text(path, text.getvalue())


def read_versioned(path: Path, version: int) -> dict[str, Any] | None:
    """Read one of our JSON files, if it exists. A file that is damaged, or newer than `version`, is refused."""
    if not os.path.isfile(path):  # noqa: PTH113 (Path.is_file raises where a parent is not searchable)
        return None
    try:
        content = json.loads(read_text(path))
        is_newer = content["format_version"] > version
    except (ValueError, KeyError, TypeError):
        raise InputError(f"{path} is damaged, or not hhqec's. Remove it, or choose another out=.") from None
    if is_newer:
        raise InputError(f"{path} has format version {content['format_version']}, which is newer. Upgrade hhqec.")
    return content


def write_json(path: Path, content: dict[str, Any]) -> None:
    write_text(path, json.dumps(content, indent=2, ensure_ascii=False) + "\n")


def digest(content: object) -> str:
    """Return a hash of JSON-like content, which is the same in every process."""
    return hashlib.sha256(json.dumps(content, sort_keys=True).encode()).hexdigest()
