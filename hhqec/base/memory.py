"""Dividing work on a GPU into blocks of shots that fit its memory."""

import os
import weakref
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from hhqec.base.errors import InputError

# The job scripts set this variable to the number of runs that `cluster.pack` puts on one GPU at the same time.
RUNS_PER_GPU = "HHQEC_RUNS_PER_GPU"
# A meta device stands in for this GPU, an A100.
_A100_BYTES = 40 * 10**9
# The rest of a run's share holds its weights, its shots, the CUDA context and the gaps in torch's allocator.
_SHARE_FOR_A_BLOCK = 0.5
_CPU_BYTES = 1 << 28
_TRIAL_SHOTS = 32


def block_bytes(device: torch.device) -> int:
    """Return the memory that the work on one block of shots may take on this device."""
    if device.type == "cpu":
        return _CPU_BYTES
    runs = os.environ.get(RUNS_PER_GPU) or "1"
    if not runs.isdecimal() or int(runs) < 1:
        raise InputError(f"{RUNS_PER_GPU}={runs} is not valid. Give the number of runs that share a GPU, or unset it.")
    if device.type == "cuda":
        total = torch.cuda.get_device_properties(device).total_memory
    else:
        total = torch.mps.recommended_max_memory() if device.type == "mps" else _A100_BYTES
    return int(_SHARE_FOR_A_BLOCK * total / int(runs))


def shots_that_fit(network: nn.Module, work: Callable[[Tensor], object], shots: Tensor) -> int:
    """Return how many shots `work` can take at once on the device of `shots`, by measuring its memory on a few.

    `work` is called with the numbers of some rows of `shots`. The trial leaves no trace in the network's buffers,
    such as running means, or in the random generators.
    """
    device, peaks = shots.device, []
    buffers = [(buffer, buffer.clone()) for buffer in network.buffers() if buffer.layout == torch.strided]
    with torch.random.fork_rng([device] if device.type == "cuda" else []), torch.compiler.set_stance("force_eager"):
        # The first call is not used, because it may build tables.
        for count in (_TRIAL_SHOTS, _TRIAL_SHOTS, 2 * _TRIAL_SHOTS):
            with PeakMemory() as memory:
                work(torch.arange(count, device=device) % len(shots))
            peaks.append(memory.peak)
    for buffer, before in buffers:
        buffer.data.copy_(before)
    # On so few shots the peak may come from the weights' gradients, and then its growth understates a shot's cost.
    per_shot = max(peaks[2] - peaks[1], peaks[2] // 2, 1) / _TRIAL_SHOTS
    return max(1, int(block_bytes(device) / per_shot))


class PeakMemory(TorchDispatchMode):
    """A context that counts the most bytes held at once by the tensors made within it, on any device.

    >>> with PeakMemory() as memory:
    ...     for _ in range(3):
    ...         assert len(torch.zeros(1000, device="meta")[:10] + 1) == 10
    >>> memory.peak
    4040
    """

    def __init__(self) -> None:
        super().__init__()
        self.peak = self._held = 0

    def __torch_dispatch__(self, operation: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = operation(*args, **(kwargs or {}))
        given = _storages((args, kwargs))
        for key, storage in _storages(result).items():
            if key not in given:
                self._held += storage.nbytes()
                weakref.finalize(storage, self._release, storage.nbytes())
        self.peak = max(self.peak, self._held)
        return result

    def _release(self, size: int) -> None:
        self._held -= size


def _storages(values: Any) -> dict[int, torch.UntypedStorage]:
    tensors = [each for each in tree_leaves(values) if isinstance(each, Tensor) and each.layout == torch.strided]
    return {id(storage): storage for storage in (each.untyped_storage() for each in tensors)}
