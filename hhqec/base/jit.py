"""Compiled CPU kernels, for the few loops that tensor operations cannot make fast."""

import hashlib
import os
import re
import zlib
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import torch
from numba.core.caching import FunctionCache, IndexDataCacheFile
from numba.extending import register_jitable

from hhqec.base.progress import SaidOnce

Function = TypeVar("Function", bound=Callable[..., Any])
_say_once = SaidOnce()


def kernel(function: Function) -> Function:
    """Compile a function on its first use, and keep the result on disk where a cache folder is writable."""
    return _compile(function, allocates=True)


def inner_kernel(function: Function) -> Function:
    """Compile a kernel that makes no arrays. It skips reference counting, which would cost more than its work."""
    return _compile(function, allocates=False)


def routine(function: Function) -> Function:
    """Mark a function that only kernels call. It compiles far sooner than a kernel, since Python cannot call it."""
    return register_jitable(error_model="numpy", _nrt=True)(function)


def inner_routine(function: Function) -> Function:
    """Mark a routine that makes no arrays."""
    return register_jitable(error_model="numpy", _nrt=False)(function)


def inlined(function: Function) -> Function:
    """Mark an inner routine that is compiled into its callers, since passing it many arrays would cost more than its
    work.
    """
    return register_jitable(error_model="numpy", _nrt=False, forceinline=True)(function)


def interpreted(compiled: Function) -> Function:
    """Return the plain Python function behind a kernel."""
    return cast(Any, compiled).py_func


class _Files(IndexDataCacheFile):
    """A kernel's files on disk, with one for each set of argument types, named after those types.

    Numba numbers its files and lists them in an index. Two processes that compile for different types can then take
    the same number, and one would later run the other's code.
    """

    def save(self, key: Any, data: Any) -> None:
        self._save_data(self._name_of(key), (self._version, self._source_stamp, key, data))

    def load(self, key: Any) -> Any:
        *made_for, data = self._load_data(self._name_of(key))
        return data if made_for == [self._version, self._source_stamp, key] else None

    def _name_of(self, key: Any) -> str:
        argument_types, processor, _ = key
        return self._data_name(int(hashlib.sha256(f"{argument_types} {processor}".encode()).hexdigest()[:15], 16))


class _Cache(FunctionCache):
    """Numba's cache, in which a damaged or unwritable file only costs a compilation. The user is told of that."""

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        self._cache_file = _Files(self._cache_path, self._impl.filename_base, _stamp())

    def load_overload(self, *arguments: Any) -> Any:
        try:
            loaded = super().load_overload(*arguments)
        except Exception:  # The file may be absent, and unpickling a damaged one can fail in any way.
            loaded = None
        if loaded is None:
            _say_once("Compiling for this machine. Later runs skip this.")
        return loaded

    def save_overload(self, *arguments: Any) -> None:
        with suppress(Exception):
            super().save_overload(*arguments)


@cache
def _stamp() -> int:
    """Return a checksum of all files that go into compiled code.

    Numba watches only a kernel's own file, though the kernel also holds routines and constants from others.
    """
    sources = (file.read_bytes() for file in sorted(Path(__file__).parents[1].rglob("*.py")))
    compiled = [text for text in sources if re.search(rb"from (numba|hhqec\.base\.jit)\b", text)]
    return zlib.crc32(b"".join([*compiled, Path(__file__).with_name("tuned.py").read_bytes()]))


def _compile(function: Function, *, allocates: bool) -> Function:
    compiled = numba.njit(function, nogil=True, error_model="numpy", no_cfunc_wrapper=True, _nrt=allocates)
    with suppress(RuntimeError):  # A container may have a read-only installation and no home.
        compiled._cache = _Cache(function)
    return cast(Function, compiled)


def in_threads(work: Callable[[slice], None], shots: int, *, least: int = 32, most: int | None = None) -> None:
    """Share the shots among as many threads as torch uses, in parts of `least` to `most` shots.

    A stop signal takes effect between two parts.
    """
    threads = max(1, min(torch.get_num_threads(), shots // least))
    count = threads * max(1, -(-shots // (threads * (most or shots or 1))))
    parts = [slice(shots * k // count, shots * (k + 1) // count) for k in range(count)]
    if threads == 1:
        for part in parts:
            work(part)
        return
    # If this is interrupted, `map` cancels the parts that have not begun.
    list(_pool(torch.get_num_threads(), os.getpid()).map(work, parts))


@cache
def _pool(threads: int, process: int) -> ThreadPoolExecutor:
    """Return this process's pool of threads.

    A forked process has none of its parent's threads, so it gets a new pool.
    """
    return ThreadPoolExecutor(threads)
