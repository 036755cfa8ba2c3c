"""Compiled CPU kernels, for the few loops that tensor operations cannot make fast."""

import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import cache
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


def inlined(function: Function) -> Function:
    """An inner kernel that is compiled into its callers. Passing it many arrays would cost more than its work."""
    return _compile(function, allocates=False, forceinline=True)


def _compile(function: Function, *, allocates: bool, **more: bool) -> Function:
    options = {"nogil": True, "error_model": "numpy", "_nrt": allocates, **more}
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
    # If this is interrupted, `map` cancels the parts that have not begun.
    list(_pool(torch.get_num_threads(), os.getpid()).map(work, parts))


@cache
def _pool(threads: int, process: int) -> ThreadPoolExecutor:
    """A forked process has none of its parent's threads, so it gets a pool of its own."""
    return ThreadPoolExecutor(threads)
