"""Writing shots block by block. The output appears only once all of it is there."""

import shutil
import sys
import tempfile
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from pathlib import Path
from typing import BinaryIO

import numpy as np
import stim

from hhqec.base.errors import InputError
from hhqec.base.files import atomic
from hhqec.shots.formats import STANDARD_STREAM

Append = Callable[[np.ndarray], None]


@contextmanager
def block_writer(path: str, format: str, shape: tuple[int, ...], dtype: type) -> Iterator[Append]:
    """Yield a function that appends rows of `shape`, in a shot format or as `txt`, with one number on a line."""
    with ExitStack() as stack:
        scratch = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        target = scratch / "all" if path == STANDARD_STREAM else stack.enter_context(atomic(Path(path)))
        file, rows = stack.enter_context(target.open("w+b")), 0

        def append(block: np.ndarray) -> None:
            nonlocal rows
            rows += len(block)
            if format == "npy":
                file.write(block.astype(dtype).tobytes())
            elif format == "txt":
                file.write("".join(f"{value:.9g}\n" for value in block.tolist()).encode())
            elif format == "ptb64" and len(block) % 64:
                raise InputError(f"{path}: ptb64 holds a multiple of 64 shots, found {rows}. Choose another format.")
            else:
                part = scratch / "block"
                stim.write_shot_data_file(
                    data=block.astype(bool), path=str(part), format=format, num_observables=shape[0]
                )
                file.write(part.read_bytes())

        if format == "npy":
            _write_npy_header(file, (0, *shape), dtype)
        yield append
        file.seek(0)
        if format == "npy":
            _write_npy_header(file, (rows, *shape), dtype)
            file.seek(0)
        if path == STANDARD_STREAM:
            shutil.copyfileobj(file, sys.stdout.buffer)


@contextmanager
def unshuffled(writer: AbstractContextManager[Append], origins: np.ndarray | None) -> Iterator[Append]:
    """Wrap a `block_writer` so that row k ends up in the place `origins[k]`. With None, the order stays."""
    with writer as append:
        blocks: list[np.ndarray] = []
        yield append if origins is None else blocks.append
        if origins is not None:
            append(np.concatenate(blocks)[np.argsort(origins)])


def _write_npy_header(file: BinaryIO, shape: tuple[int, ...], dtype: type) -> None:
    """Write a .npy header. NumPy leaves room for the first axis to grow, so the final header fits over the first."""
    np.lib.format.write_array_header_1_0(file, {"descr": np.dtype(dtype).str, "fortran_order": False, "shape": shape})
