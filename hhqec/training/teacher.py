"""Exact posteriors as soft labels, computed on the training device."""

from typing import NamedTuple

import torch
from torch import Tensor

from hhqec.codes import gf2
from hhqec.errors import UnsupportedProblemError
from hhqec.models.network import Network
from hhqec.problems.problem import Problem
from hhqec.problems.sampler import Sampler
from hhqec.sums.exact import ExactSum

# Of this many times the shots that are needed, the doubtful ones are drawn more often.
_OVERSAMPLING, _LEAST_WEIGHT = 2, 0.02
# Below this many of the teacher's multiplications for each of the network's weights, it adds little to a step.
_COST_PER_WEIGHT, _FREE_COST, _MOST_CLASSES = 2, 20_000, 1024


class TaughtBatch(NamedTuple):
    """A `Batch`, and the probability of each logical class, (shots, 2**observables)."""

    detectors: Tensor
    observables: Tensor
    labels: Tensor
    posterior: Tensor

    def split(self, size: int) -> list["TaughtBatch"]:
        return [TaughtBatch(*parts) for parts in zip(*(tensor.split(size) for tensor in self), strict=True)]

    def to(self, device: torch.device | str) -> "TaughtBatch":
        return TaughtBatch(*(tensor.to(device) for tensor in self))


class Teacher:
    """Its labels are those of the problem's own rates, so neither a boost nor the choice of shots can bias them."""

    def __init__(self, problem: Problem, device: torch.device | str = "cpu") -> None:
        self._sum = ExactSum(problem).to(device, torch.float32)

    @torch.no_grad()
    def sample(self, sampler: Sampler, shots: int, seed: int) -> TaughtBatch:
        drawn = sampler.sample(_OVERSAMPLING * shots, seed)
        joint = self._sum(drawn.detectors)
        # Where float32 cannot hold a shot's probability, the class that occurred stands in.
        occurred = torch.zeros_like(joint).scatter_(1, gf2.to_integers(drawn.observables)[:, None], 1)
        posterior = torch.where(joint.isfinite().any(1, keepdim=True), joint.softmax(1), occurred)
        weights = (1 - posterior.amax(1)).clamp(min=0).sqrt() + _LEAST_WEIGHT
        generator = None if joint.is_meta else torch.Generator(joint.device).manual_seed(seed + 1)
        edges = weights.double().cumsum(0)
        darts = torch.rand(shots, dtype=torch.float64, device=joint.device, generator=generator) * edges[-1]
        rows = torch.searchsorted(edges, darts).clamp(max=len(edges) - 1)
        return TaughtBatch(*drawn.take(rows), posterior[rows])


def teacher_pays(problem: Problem, network: Network) -> bool:
    if not network.takes_teacher or 2**problem.num_observables > _MOST_CLASSES:
        return False
    try:
        cost = ExactSum(problem).cost
    except UnsupportedProblemError:
        return False
    return cost <= _FREE_COST + _COST_PER_WEIGHT * sum(weights.numel() for weights in network.parameters())
