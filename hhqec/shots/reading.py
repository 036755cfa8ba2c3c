"""Reading shots block by block, in Stim's formats and NumPy's.

Stim's own reader takes a whole file by its path, and only as plain ASCII.
"""

import io
import math
import re
import sys
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from typing import IO, cast

import numpy as np

from hhqec.base.arrays import as_bytes
from hhqec.base.errors import InputError, first_line
from hhqec.base.files import as_text, open_input
from hhqec.shots.arrays import AVERAGED, Header, as_points, only_array, read_header
from hhqec.shots.formats import STANDARD_STREAM

_READ_BYTES = 1 << 20
Blocks = Iterator[np.ndarray]


@dataclass(frozen=True)
class ShotFile:
    """A file of shots. `fields` gives the width of each part of a shot, by its letter in the `dets` format: M, D or L.

    An array that `holds_points` has a complex number for each measurement, or a pair of real ones.
    """

    path: str
    format: str
    fields: dict[str, int]
    holds_points: bool = False

    def __str__(self) -> str:
        return "standard input" if self.path == STANDARD_STREAM else self.path

    @property
    def width(self) -> int:
        return sum(self.fields.values())

    def blocks(self, size: int) -> Blocks:
        """Yield the shots in blocks of shape (size, width). Only the last may be shorter."""
        with (
            cast(io.BufferedReader, sys.stdin.buffer)
            if self.path == STANDARD_STREAM
            else open_input(self.path) as stream
        ):
            yield from regrouped(_READERS[self.format](self, stream), size)

    def whole(self) -> np.ndarray:
        return np.concatenate([np.zeros((0, self.width), np.uint8), *self.blocks(1 << 16)])

    def expected_shots(self) -> int | None:
        """Return the number of shots if the file's size tells it, for a progress bar."""
        if self.format == "b8" and Path(self.path).is_file():
            return Path(self.path).stat().st_size // -(-self.width // 8)
        return None

    def error(self, expected: str, found: str) -> InputError:
        return InputError(f"{self}: expected {expected}, found {found}. Check the file, its format and its width.")


def regrouped(blocks: Iterable[np.ndarray], size: int) -> Blocks:
    held: list[np.ndarray] = []
    count = 0
    for block in blocks:
        held.append(block)
        count += len(block)
        if count >= size:
            joined, whole = np.concatenate(held), count - count % size
            yield from np.split(joined[:whole], whole // size)
            held, count = [joined[whole:]], count - whole
    if count:
        yield np.concatenate(held)


def _records(file: ShotFile, stream: io.BufferedReader, size: int, what: str) -> Blocks:
    while data := stream.read(max(1, _READ_BYTES // size) * size):
        if len(data) % size:
            raise file.error(f"{size} bytes for {what} of {file.width} bits", f"{len(data) % size} left at the end")
        yield np.frombuffer(data, np.uint8).reshape(-1, size)


def _b8(file: ShotFile, stream: io.BufferedReader) -> Blocks:
    for records in _records(file, stream, -(-file.width // 8), "each shot"):
        bits = np.unpackbits(records, axis=1, bitorder="little")
        if bits[:, file.width :].any():
            raise file.error(f"{file.width} bits in a shot", "more: padding bits are set")
        yield bits[:, : file.width]


def _ptb64(file: ShotFile, stream: io.BufferedReader) -> Blocks:
    for records in _records(file, stream, 8 * file.width, "each 64 shots"):
        bits = np.unpackbits(records.reshape(-1, file.width, 8), axis=2, bitorder="little")
        yield bits.transpose(0, 2, 1).reshape(-1, file.width)


def _r8(file: ShotFile, stream: io.BufferedReader) -> Blocks:
    """Read Stim's r8 format.

    A byte counts the zeros before a one, except 255, after which the run goes on. An extra one ends each shot.
    """
    length, rest = file.width + 1, np.zeros(0, np.uint8)
    while data := stream.read(_READ_BYTES >> 6):
        runs = np.frombuffer(data, np.uint8)
        ends = len(rest) + np.cumsum(runs.astype(np.int64) + (runs < 255))
        bits = np.concatenate([rest, np.zeros(ends[-1] - len(rest), np.uint8)])
        bits[ends[runs < 255] - 1] = 1
        whole = len(bits) // length * length
        shots, rest = bits[:whole].reshape(-1, length), bits[whole:]
        if not shots[:, -1].all():
            raise file.error(f"{file.width} bits in a shot", "a run that passes its end")
        yield shots[:, :-1]
    if len(rest):
        raise file.error(f"{file.width} bits in the last shot", f"{len(rest)} and then the end of the file")


def _npz(file: ShotFile, stream: io.BufferedReader) -> Blocks:
    with only_array(stream, str(file)) as array:
        yield from _npy(file, array)


def _checked_header(file: ShotFile, stream: IO[bytes]) -> Header:
    try:
        shape, _, dtype = header = read_header(stream)
    except Exception as error:
        raise file.error("a .npy file", f"another kind ({first_line(error)})") from None
    is_pairs = dtype.kind in "fi" and shape[1:] == (file.width, 2)
    is_mean = shape == ((file.width,) if dtype.kind == "c" else (file.width, 2)) and dtype.kind in "cf"
    if is_mean and "M" in file.fields and (dtype.kind == "c" or file.width != 2):
        raise InputError(f"{file} {AVERAGED}")
    if (dtype.kind == "c" or is_pairs) and not file.holds_points:
        fix = "Add" if "M" in file.fields else "Give them as measurements=, with the circuit and"
        raise InputError(f"{file} holds IQ points. {fix} clouds=FILE.npy, the points of each qubit in 0 and in 1.")
    kinds, noun = ("c", "complex IQ points") if file.holds_points else ("buif", "numbers")
    if not shape or shape[0] < 0 or not (is_pairs or ((shape[1:] or (1,)) == (file.width,) and dtype.kind in kinds)):
        raise file.error(f"{noun} of shape (shots, {file.width})", f"{dtype} of shape {shape}")
    return header


def _npy(file: ShotFile, stream: IO[bytes]) -> Blocks:
    shape, by_column, dtype = _checked_header(file, stream)
    columns = math.prod(shape[1:])
    by_column = by_column and columns > 1
    if by_column and not stream.seekable():
        raise file.error("an array stored row by row", "one in Fortran order")
    origin, step = stream.tell() if by_column else 0, max(1, _READ_BYTES // file.width)
    for start in range(0, shape[0], step):
        count, parts = min(step, shape[0] - start), []
        for column in range(columns):
            if by_column:
                stream.seek(origin + (column * shape[0] + start) * dtype.itemsize)
            parts.append(stream.read(count * dtype.itemsize))
        if sum(map(len, parts)) < count * columns * dtype.itemsize:
            raise file.error(f"{shape[0]} shots", "a file that ends sooner")
        values = np.frombuffer(b"".join(parts), np.uint8 if dtype.kind == "b" else dtype)
        values = values.reshape(count, file.width, *shape[2:], order="F" if by_column else "C")
        yield as_points(values, 2) if file.holds_points else as_bytes(values, 1, str(file))
    if stream.read(1):
        raise file.error(f"{shape[0]} shots", "more data after them")


def _lines(file: ShotFile, stream: io.BufferedReader) -> Iterator[list[tuple[int, str]]]:
    """Yield blocks of trimmed lines, each with its number."""
    with as_text(stream) as text:
        numbered = enumerate(map(str.strip, text), start=1)
        while block := list(islice(numbered, max(1, _READ_BYTES // (file.width + 64)))):
            yield block


def _01(file: ShotFile, stream: io.BufferedReader) -> Blocks:
    for block in _lines(file, stream):
        lines = [line for _, line in block if line]
        bits = np.frombuffer("".join(lines).encode("ascii", "replace"), np.uint8) - ord("0")
        if set(map(len, lines)) - {file.width} or bits.max(initial=0) > 1:
            number, line = next((n, line) for n, line in block if line.strip("01") or len(line) not in (0, file.width))
            found = repr(line.strip("01")[0]) if line.strip("01") else str(len(line))
            raise file.error(f"{file.width} characters, each 0 or 1, on line {number}", found)
        yield bits.reshape(-1, file.width)


def _hits(file: ShotFile, stream: io.BufferedReader) -> Blocks:
    """Read Stim's hits format, in which a blank line is a shot where nothing fired."""
    for block in _lines(file, stream):
        bits = np.zeros((len(block), file.width), np.uint8)
        for row, (number, line) in enumerate(block):
            for hit in map(str.strip, line.split(",")) if line else ():
                if not (hit.isdecimal() and len(hit) < 10 and int(hit) < file.width):
                    raise file.error(f"indices below {file.width} on line {number}", repr(hit[:20]))
                bits[row, int(hit)] ^= 1
        yield bits


def _dets(file: ShotFile, stream: io.BufferedReader) -> Blocks:
    names = [f"{letter}{k}" for letter, width in file.fields.items() for k in range(width)]
    columns = {name: column for column, name in enumerate(names)}
    for block in _lines(file, stream):
        shots = [(number, line.split()) for number, line in block if line]
        bits = np.zeros((len(shots), file.width), np.uint8)
        for row, (number, (opening, *targets)) in enumerate(shots):
            if opening != "shot":
                raise file.error(f"'shot' at the start of line {number}", repr(opening[:20]))
            for target in targets:
                if target in columns:
                    bits[row, columns[target]] = 1
                # Stim's sampler names the observables too, whether or not they are wanted.
                elif "L" in file.fields or not re.fullmatch(r"L\d+", target):
                    raise file.error(f"{names[0]} to {names[-1]} on line {number}", repr(target[:20]))
        yield bits


_READERS: dict[str, Callable[[ShotFile, io.BufferedReader], Blocks]] = {
    "01": _01,
    "b8": _b8,
    "dets": _dets,
    "hits": _hits,
    "r8": _r8,
    "ptb64": _ptb64,
    "npy": _npy,
    "npz": _npz,
}
