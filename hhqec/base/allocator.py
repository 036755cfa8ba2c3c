"""Settings of the C allocator and of Python's collector that matter for speed on a CPU."""

import ctypes
import gc
import platform

_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3


def keep_freed_memory() -> None:
    """Stop glibc from handing each step's buffers back to the kernel, only to fault them in again."""
    if platform.libc_ver()[0] == "glibc":
        libc = ctypes.CDLL(None)
        libc.mallopt(_M_MMAP_THRESHOLD, 32 << 20)
        libc.mallopt(_M_TRIM_THRESHOLD, 256 << 20)


def tune_process() -> None:
    keep_freed_memory()
    # A large model is millions of small tuples, which the collector would otherwise walk again and again.
    gc.set_threshold(100_000)
