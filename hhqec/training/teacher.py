"""Exact posteriors as soft labels, computed on the training device."""

import torch

from hhqec.base.errors import InputError
from hhqec.codes import gf2
from hhqec.problems.batches import TaughtBatch
from hhqec.problems.problem import Problem
from hhqec.problems.sampler import Sampler, generator_on
from hhqec.sums.exact import ExactSum, exact_sum_of

# Of this many times the shots that are needed, the doubtful ones are drawn more often.
_OVERSAMPLING, _LEAST_WEIGHT = 2, 0.02
# What a shot may cost it, so that it adds little to the step of a default network: multiplications on a CPU, and
# numbers in its states on a GPU, which is bound by its memory.
_MOST_CPU_COST, _MOST_GPU_STATES, _MOST_CLASSES = 1 << 18, 1 << 14, 1024


class Teacher:
    """Labels shots with the exact probability of each logical class.

    These are for the problem's own rates, so neither a boost nor the choice of shots can bias them.
    """

    def __init__(self, problem: Problem, device: torch.device | str = "cpu") -> None:
        if not problem.has_only_faults:
            raise InputError("No teacher knows the odds under leakage or uneven read-out. Remove trainer.teacher.")
        if exact_sum_of(problem) is None:
            raise InputError(
                f"A teacher needs the exact sum, and {problem} is too wide for it. Remove trainer.teacher."
            )
        self._sum = ExactSum(problem).to(device, torch.float32)

    @torch.no_grad()
    def sample(self, sampler: Sampler, shots: int, seed: int) -> TaughtBatch:
        drawn = sampler.sample(_OVERSAMPLING * shots, seed)
        joint = self._sum.unchecked(drawn.detectors, self._sum.rates)
        # Where float32 cannot hold a shot's probability, the class that occurred stands in.
        occurred = torch.zeros_like(joint).scatter_(1, gf2.to_integers(drawn.observables)[:, None], 1)
        posterior = torch.where(joint.isfinite().any(1, keepdim=True), joint.softmax(1), occurred)
        weights = (1 - posterior.amax(1)).clamp(min=0).sqrt() + _LEAST_WEIGHT
        generator = generator_on(joint.device, seed + 1)
        edges = weights.double().cumsum(0)
        darts = torch.rand(shots, dtype=torch.float64, device=joint.device, generator=generator) * edges[-1]
        rows = torch.searchsorted(edges, darts).clamp(max=len(edges) - 1)
        return TaughtBatch(*drawn.take(rows), posterior[rows])


def teacher_pays(problem: Problem, *, on_gpu: bool) -> bool:
    """Return whether the exact sum is cheap enough to teach with.

    That does not depend on the network, so a sweep over sizes keeps to one method.
    """
    layer = exact_sum_of(problem)
    if layer is None or not problem.has_only_faults or 2**problem.num_observables > _MOST_CLASSES:
        return False
    return layer.states <= _MOST_GPU_STATES if on_gpu else layer.cost <= _MOST_CPU_COST
