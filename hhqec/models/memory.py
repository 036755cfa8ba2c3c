"""What followed each frequent syndrome in the training shots, for a device that no model of independent faults fits."""

from typing import Any

import torch
from torch import Tensor, nn

from hhqec.codes import gf2
from hhqec.problems.sampler import Batch

MOST_DETECTORS = 62
# A syndrome is kept once it has been seen this often, and the model's own answer counts as that many shots.
_LEAST_SHOTS = 10


class SyndromeMemory(nn.Module):
    """It adds nothing to a decoder file while it is empty."""

    syndromes: Tensor | None
    counts: Tensor | None

    def __init__(self) -> None:
        super().__init__()
        self.register_buffer("syndromes", None)
        self.register_buffer("counts", None)

    @staticmethod
    def of(shots: Batch) -> "SyndromeMemory":
        memory, classes = SyndromeMemory(), 1 << shots.observables.shape[1]
        syndromes, rows, seen = gf2.to_integers(shots.detectors).unique(return_inverse=True, return_counts=True)
        frequent = seen >= _LEAST_SHOTS
        if frequent.any():
            cells = ((frequent.cumsum(0) - 1)[rows] * classes + gf2.to_integers(shots.observables))[frequent[rows]]
            memory.syndromes = syndromes[frequent]
            memory.counts = cells.bincount(minlength=int(frequent.sum()) * classes).reshape(-1, classes)
        return memory

    def forward(self, detectors: Tensor, joint: Tensor) -> Tensor:
        """The model's log-probabilities of each class, moved towards what was seen."""
        if self.syndromes is None or self.counts is None:
            return joint
        keys = gf2.to_integers(detectors)
        rows = torch.searchsorted(self.syndromes, keys).clamp(max=len(self.syndromes) - 1)
        seen = self.counts[rows] * (self.syndromes[rows] == keys)[:, None]
        return (seen + _LEAST_SHOTS * joint.softmax(1).nan_to_num(1 / joint.shape[1])).log()

    def _load_from_state_dict(self, state: dict[str, Tensor], prefix: str, *arguments: Any) -> None:
        for name in ("syndromes", "counts"):
            if prefix + name in state:
                setattr(self, name, torch.empty_like(state[prefix + name]))
        super()._load_from_state_dict(state, prefix, *arguments)
