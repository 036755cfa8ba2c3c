"""What followed each frequent syndrome in the training shots, for a device that no model of independent faults fits."""

import torch
from torch import Tensor, nn

from hhqec.codes import gf2

# The model's own answer counts as this many shots.
_MODEL_SHOTS = 10


class SyndromeMemory(nn.Module):
    syndromes: Tensor | None
    counts: Tensor | None

    def __init__(self) -> None:
        super().__init__()
        self.register_buffer("syndromes", None)
        self.register_buffer("counts", None)

    def forward(self, detectors: Tensor, joint: Tensor) -> Tensor:
        """Move the model's log-probabilities of each class towards the frequencies seen in training."""
        if self.syndromes is None or self.counts is None:
            return joint
        keys = gf2.to_integers(detectors)
        rows = torch.searchsorted(self.syndromes, keys).clamp(max=len(self.syndromes) - 1)
        seen = self.counts[rows] * (self.syndromes[rows] == keys)[:, None]
        return (seen + _MODEL_SHOTS * joint.softmax(1).nan_to_num(1 / joint.shape[1])).log()
