"""Leak chances on measured shots, where nobody knows the rates of leakage.

The rates, and the strength with which leaks raise the faults' rates, are those that decode the training shots best.
A fit to the shots' likelihood would find too many leaks, since an ordinary fault's two events also look like a brief
one. Held-out shots then say whether looking for leaks helps at all.
"""

from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from hhqec.base.progress import counted
from hhqec.base.significance import lead
from hhqec.models.contest import score_of
from hhqec.models.odds import OddsDecoder
from hhqec.problems.batches import Batch
from hhqec.problems.problem import Problem
from hhqec.steering.leak_beliefs import LeakBeliefs
from hhqec.steering.leak_rates import sharpened
from hhqec.transmons.sites import sites_of

# Factors on the guessed rates of leakage, and the shares of a leak's chance at which it flips its faults.
_SCALES, _STRENGTHS = (0.3, 1.0, 3.0), (0.1, 0.4)
_MOST_SHOTS, _MOST_SITES, _SIGMAS = 20_000, 1 << 21, 1.0


class FittedLeaks(nn.Module):
    """Maps shots to the rate at which each site flips its faults."""

    strength: Tensor

    def __init__(self, problem: Problem) -> None:
        super().__init__()
        self.beliefs = LeakBeliefs(problem, fitted=True)
        self.register_buffer("strength", torch.tensor(_STRENGTHS[0]))

    def forward(self, shots: Tensor) -> Tensor:
        return self.strength * sharpened(self.beliefs(shots))


class LeakVerdict(NamedTuple):
    gains: bool
    reason: str


@torch.no_grad()
def fit_leaks(network: Any, training: Batch, held_out: Batch) -> LeakVerdict:
    """Fit the `leaks` of a steered network, and return whether the held-out shots favour them."""
    leaks, head = network.leaks, network.head
    most_shots = int(np.clip(_MOST_SITES // len(sites_of(network.problem)), 64, _MOST_SHOTS))

    def losses(shots: Batch, strengths: tuple[float, ...]) -> list[np.ndarray]:
        """Return each shot's squared error at each strength."""
        shots, found = shots.take(slice(most_shots)), []
        for block in counted("weighing the leak chances", OddsDecoder(network).blocks(shots.detectors.numpy())):
            chances = sharpened(leaks.beliefs(block))
            found.append([head.predict(block, head.base(block, each * chances)).probabilities for each in strengths])
        return [
            score_of(torch.cat(each).numpy(), shots.observables.numpy()).squared for each in zip(*found, strict=True)
        ]

    totals: dict[tuple[float, float], float] = {}
    for scale in _SCALES:
        leaks.beliefs.scale.fill_(scale)
        totals |= {(scale, k): own.sum() for k, own in zip(_STRENGTHS, losses(training, _STRENGTHS), strict=True)}
    scale, strength = min(totals, key=totals.__getitem__)
    leaks.beliefs.scale.fill_(scale)
    leaks.strength.fill_(strength)
    if lead(*losses(held_out, (strength, 0.0))) > _SIGMAS:
        return LeakVerdict(True, "Looking for leaks gains on the held-out shots.")
    return LeakVerdict(False, "Looking for leaks gains nothing measurable on the held-out shots.")
