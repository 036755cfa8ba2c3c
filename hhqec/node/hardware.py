"""What this machine has. Asking must never cost a run, whatever the state of its driver."""

import platform
import re
import warnings
from pathlib import Path
from typing import Any

import torch

from hhqec.errors import InputError
from hhqec.progress import optional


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
    """What to tell the user, where the driver lists a GPU that torch cannot start."""
    with optional("count the GPUs"), warnings.catch_warnings(action="ignore"):
        if torch.cuda.device_count() and not torch.cuda.is_available():
            return (
                f"torch cannot use this node's GPU. It is built for CUDA {torch.version.cuda}, which may be newer than "
                "the driver: compare with nvidia-smi, and install a torch for that CUDA."
            )
    return None


def check_gpu() -> None:
    if not torch.cuda.is_available():
        raise InputError(unusable_gpu() or "device=cuda, but torch sees no GPU. Use device=cpu.")
