"""The peak of this process's resident memory."""

import sys
from contextlib import suppress
from importlib import import_module
from pathlib import Path

import torch


def reset_peak_memory() -> None:
    """Start the peak of the memory afresh. Only Linux can, so elsewhere the peak is that of the whole run so far."""
    with suppress(OSError):
        Path("/proc/self/clear_refs").write_text("5")
    if torch.cuda.is_available():
        torch.cuda.reset_peak_memory_stats()


def peak_memory() -> int:
    """Return the process's peak resident memory in megabytes, which includes the libraries and the peer."""
    if (status := Path("/proc/self/status")).exists():
        return int(status.read_text().split("VmHWM:")[1].split()[0]) >> 10
    if sys.platform == "win32":
        return 0
    resource = import_module("resource")
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss >> 20
