"""NumPy's files, and the forms in which people store IQ points in them."""

import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from pathlib import Path
from typing import IO, NamedTuple

import numpy as np

from hhqec.base.errors import InputError, first_line, some_of
from hhqec.base.files import open_input

AVERAGED = (
    "holds each measurement's mean IQ point, and no single shots. Run the job with meas_type='kerneled', and not "
    "'avg_kerneled'."
)


class Header(NamedTuple):
    """What a .npy file says of its array."""

    shape: tuple[int, ...]
    by_column: bool
    dtype: np.dtype


def read_header(stream: IO[bytes]) -> Header:
    """Read a .npy header. NumPy lets through whatever its parser raises on a damaged one."""
    major, _ = np.lib.format.read_magic(stream)
    read = np.lib.format.read_array_header_1_0 if major == 1 else np.lib.format.read_array_header_2_0
    return Header(*read(stream))


@contextmanager
def only_array(archive_file: IO[bytes], name: str) -> Iterator[IO[bytes]]:
    """Open the one array in a .npz file, as the stream of a .npy file."""
    try:
        with zipfile.ZipFile(archive_file) as archive:
            if len(members := archive.namelist()) != 1:
                listed = some_of(members)
                raise InputError(f"{name} holds {len(members)} arrays ({listed}). Save the one to use with numpy.save.")
            with archive.open(members[0]) as stream:
                yield stream
    except (zipfile.BadZipFile, zlib.error, EOFError, NotImplementedError) as error:
        raise InputError(f"{name} is damaged, or no .npz file: {first_line(error)}. Copy it again.") from None


def load_array(path: str | Path, name: str) -> np.ndarray:
    """Read the whole array in a .npy or .npz file. Nothing is unpickled."""
    with open_input(path) as file, only_array(file, name) if file.peek(2)[:2] == b"PK" else nullcontext(file) as stream:
        try:
            return np.lib.format.read_array(stream, allow_pickle=False)
        except Exception as error:
            raise InputError(f"{name} is damaged, or no .npy file: {first_line(error)}. Give one.") from None


def as_points(values: np.ndarray, axes: int) -> np.ndarray:
    """Return complex points with so many axes. Real values with one more axis, for I and Q, are joined."""
    is_pairs = values.dtype.kind in "fi" and values.shape[axes:] == (2,)
    return values[..., 0] + 1j * values[..., 1] if is_pairs else values
