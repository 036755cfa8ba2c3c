"""What this machine has. A broken driver must never make these questions end a run."""

import platform
import re
import warnings
from pathlib import Path
from typing import Any

import torch

from hhqec.base.errors import InputError
from hhqec.base.progress import optional


def hardware() -> dict[str, Any]:
    found = {"system": f"{platform.system()} {platform.machine()}", "cpu": None, "threads": torch.get_num_threads()}
    with optional("name the processor"):
        listing = Path("/proc/cpuinfo")
        model = re.search(r"model name\s*: (.*)", listing.read_text()) if listing.exists() else None
        found["cpu"] = model[1] if model else platform.processor()
    gpus = []
    with optional("name the GPUs"):
        gpus = [torch.cuda.get_device_name(k) for k in range(torch.cuda.device_count())]
    return found | {"gpus": gpus}


def unusable_gpu() -> str | None:
    """Return a message for the user if the driver lists a GPU that torch cannot start."""
    with optional("count the GPUs"), warnings.catch_warnings(action="ignore"):
        if torch.cuda.device_count() and not torch.cuda.is_available():
            return (
                f"torch cannot use this node's GPU. It is built for CUDA {torch.version.cuda}, which may be newer than "
                "the driver: compare with nvidia-smi, and install a torch for that CUDA."
            )
    return None


def checked_device(name: torch.device | str) -> torch.device:
    """Return the named device, or refuse if this machine does not have it."""
    try:
        device = torch.device(name)
    except (RuntimeError, TypeError):
        raise InputError(f"device={name} is not known. Use cpu or cuda.") from None
    if device.type == "cuda" and not torch.cuda.is_available():
        raise InputError(unusable_gpu() or f"device={name}, but torch sees no GPU. Use device=cpu.")
    if device.type == "cuda" and (device.index or 0) >= torch.cuda.device_count():
        raise InputError(f"device={name}, but torch sees {torch.cuda.device_count()} GPUs. They count from 0.")
    if device.type == "mps" and not torch.backends.mps.is_available():
        raise InputError("device=mps, but torch sees no Apple GPU. Use device=cpu.")
    return device
