"""Compiled CPU kernels, for the few loops that tensor operations cannot make fast."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar, cast

import numba
import torch

Function = TypeVar("Function", bound=Callable[..., Any])


def kernel(function: Function) -> Function:
    """Compile on first use, and keep the result on disk where a cache folder is writable."""
    return _compile(function, allocates=True)


def inner_kernel(function: Function) -> Function:
    """A kernel that makes no arrays. It skips reference counting, which would cost more than its work."""
    return _compile(function, allocates=False)


def _compile(function: Function, *, allocates: bool) -> Function:
    options = {"nogil": True, "error_model": "numpy", "_nrt": allocates}
    try:
        compiled = numba.njit(function, cache=True, **options)
    except RuntimeError:  # A container with a read-only installation and no home.
        compiled = numba.njit(function, **options)
    return cast(Function, compiled)


def in_threads(work: Callable[[slice], None], shots: int, *, least: int = 32, most: int | None = None) -> None:
    """Share shots among as many threads as torch uses, in parts of `least` to `most`. A signal acts between parts."""
    threads = max(1, min(torch.get_num_threads(), shots // least))
    count = threads * max(1, -(-shots // (threads * (most or shots or 1))))
    parts = [slice(shots * k // count, shots * (k + 1) // count) for k in range(count)]
    if threads == 1:
        for part in parts:
            work(part)
        return
    pool = ThreadPoolExecutor(threads)
    try:
        list(pool.map(work, parts))
    finally:
        pool.shutdown(cancel_futures=True)
