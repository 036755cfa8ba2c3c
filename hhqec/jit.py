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


def in_threads(work: Callable[[slice], None], shots: int) -> None:
    """Share shots among as many threads as torch uses."""
    threads = min(torch.get_num_threads(), shots // 32)
    if threads <= 1:
        work(slice(0, shots))
        return
    with ThreadPoolExecutor(threads) as pool:
        list(pool.map(work, [slice(shots * k // threads, shots * (k + 1) // threads) for k in range(threads)]))
