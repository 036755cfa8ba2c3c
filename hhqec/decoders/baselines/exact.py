"""Maximum-likelihood decoding: no decoder does better."""

from collections.abc import Callable

import numpy as np
import torch

from hhqec.base.arrays import in_blocks, once_each
from hhqec.base.errors import UnsupportedProblemError
from hhqec.codes import gf2
from hhqec.decoders.lookup import syndrome_indices
from hhqec.decoders.protocol import Baseline, Estimate, impossible_shot
from hhqec.problems.problem import Problem, once_per_problem, without_effects
from hhqec.problems.readouts import Readouts, ShotRates
from hhqec.sums.exact import ExactSum, check_start_is_narrow, exact_sum_of
from hhqec.sums.table import MAX_TABLE_BITS, joint_table

_SMALL_TABLE_BITS = 20
# A sum this costly for each shot is slower, over a run, than filling a large table once.
_COSTLY = 1 << 20
_BLOCK_NUMBERS, _BLOCK_RATES = 1 << 24, 1 << 19


@once_per_problem
def build(problem: Problem) -> "Exact":
    check_start_is_narrow(problem)
    if problem.readouts:
        return _on_readouts(problem, problem.readouts)
    bits = problem.num_detectors + problem.num_observables
    if bits > _SMALL_TABLE_BITS:
        try:
            layer = exact_sum_of(problem) or ExactSum(problem)
        except UnsupportedProblemError:
            if bits > MAX_TABLE_BITS:
                raise
        else:
            if bits > MAX_TABLE_BITS or layer.cost < _COSTLY:
                return Exact(problem, lambda shots: once_each(lambda rows: _weights(layer, rows), shots), layer.cost)
    table = joint_table(problem)
    return Exact(problem, lambda shots: table[syndrome_indices(shots)], cost=0)


def _on_readouts(problem: Problem, readouts: Readouts) -> "Exact":
    layer = exact_sum_of(without_effects(problem)) or ExactSum(problem)
    # The independent faults come first, and the rest keep their rates.
    count, faults = problem.num_detectors, problem.noise.faults
    rates_of = ShotRates(list(faults), list(faults.values()), count, readouts)

    def weights(shots: np.ndarray) -> np.ndarray:
        rates = layer.rates.float().repeat(len(shots), 1)
        own = torch.from_numpy(rates_of.of(shots))
        rates[:, : len(faults)] = torch.where(rates[:, : len(faults)] > 0.5, rates[:, : len(faults)], own)
        return layer.unchecked(torch.tensor(shots[:, :count]), rates.double()).softmax(1).nan_to_num(0).numpy()

    size = max(1, _BLOCK_RATES // len(layer.rates))
    decoder = Exact(problem, lambda shots: in_blocks(weights, shots, size), layer.cost)
    decoder.num_inputs = problem.num_inputs
    return decoder


def _weights(layer: ExactSum, shots: np.ndarray) -> np.ndarray:
    return layer(torch.tensor(shots)).softmax(1).nan_to_num(0).numpy()


class Exact(Baseline):
    """`weights` maps shots to numbers in proportion to the probability of each logical class, at `cost` for each."""

    name = "exact"

    def __init__(self, problem: Problem, weights: Callable[[np.ndarray], np.ndarray], cost: int) -> None:
        super().__init__(problem)
        self._weights, self.cost = weights, cost
        self._block = max(1, _BLOCK_NUMBERS >> self.num_observables)

    def _decode(self, shots: np.ndarray) -> np.ndarray:
        return self._flips(in_blocks(lambda block: self._possible(block).argmax(1), shots, self._block))

    def _estimate(self, shots: np.ndarray) -> Estimate:
        classes = self._flips(np.arange(1 << self.num_observables))

        def summary(block: np.ndarray) -> np.ndarray:
            weights = self._possible(block)
            posterior = weights / weights.sum(1, keepdims=True)
            return np.column_stack([weights.argmax(1), posterior.max(1), posterior @ classes])

        found = in_blocks(summary, shots, self._block)
        return Estimate(classes[found[:, 0].astype(int)], found[:, 2:], found[:, 1])

    def _flips(self, classes: np.ndarray) -> np.ndarray:
        return gf2.to_bits(torch.from_numpy(classes), self.num_observables).numpy()

    def _possible(self, shots: np.ndarray) -> np.ndarray:
        weights = self._weights(shots)
        if not weights.any(1).all():
            raise impossible_shot(self.problem)
        return weights
