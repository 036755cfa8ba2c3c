"""Maximum-likelihood decoding, by the exact sum over faults. No decoder does better on the model's own noise."""

from abc import abstractmethod
from functools import cached_property

import numpy as np
import torch

from hhqec.base.arrays import in_blocks, once_each
from hhqec.base.errors import UnsupportedProblemError
from hhqec.codes import gf2
from hhqec.decoders.lookup import syndrome_indices
from hhqec.decoders.protocol import Baseline, impossible_shot
from hhqec.problems.problem import Problem, once_per_problem, without_effects
from hhqec.problems.readouts import Readouts, ShotRates
from hhqec.sums.exact import ExactSum, check_start_is_narrow, exact_sum_of
from hhqec.sums.prediction import Prediction
from hhqec.sums.table import MAX_TABLE_BITS, joint_table

_SMALL_TABLE_BITS = 20
# A sum this costly for each shot is slower, over a run, than filling a large table once.
_COSTLY = 1 << 20
_BLOCK_NUMBERS, _BLOCK_RATES = 1 << 24, 1 << 19


@once_per_problem
def build(problem: Problem) -> "Exact":
    check_start_is_narrow(problem)
    if problem.readouts:
        return _OnReadouts(problem, problem.readouts)
    bits = problem.num_detectors + problem.num_observables
    if bits > _SMALL_TABLE_BITS:
        try:
            layer = exact_sum_of(problem) or ExactSum(problem)
        except UnsupportedProblemError:
            if bits > MAX_TABLE_BITS:
                raise
        else:
            if bits > MAX_TABLE_BITS or layer.cost < _COSTLY:
                return _ShotByShot(problem, layer)
    return _Tabulated(problem)


class Exact(Baseline):
    """The decoder that names the likeliest logical class. `cost` is its multiplications for each shot."""

    name, cost = "exact", 0

    @abstractmethod
    def _weights(self, shots: np.ndarray) -> np.ndarray:
        """Return numbers in proportion to the probability of each logical class, with a row for each shot."""

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        self._block = max(1, _BLOCK_NUMBERS >> self.num_observables)

    def _decode(self, shots: np.ndarray) -> np.ndarray:
        return self._flips(in_blocks(lambda block: self._possible(block).argmax(1), shots, self._block))

    def _estimate(self, shots: np.ndarray) -> Prediction:
        classes = self._flips(np.arange(1 << self.num_observables))

        def summary(block: np.ndarray) -> np.ndarray:
            weights = self._possible(block)
            posterior = weights / weights.sum(1, keepdims=True)
            return np.column_stack([weights.argmax(1), posterior.max(1), posterior @ classes])

        found = in_blocks(summary, shots, self._block)
        return Prediction(classes[found[:, 0].astype(int)], found[:, 2:], found[:, 1])

    def _flips(self, classes: np.ndarray) -> np.ndarray:
        return gf2.to_bits(torch.from_numpy(classes), self.num_observables).numpy()

    def _possible(self, shots: np.ndarray) -> np.ndarray:
        weights = self._weights(shots)
        if not weights.any(1).all():
            raise impossible_shot(self.problem)
        return weights


class _Tabulated(Exact):
    _made_again = ("_table",)

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        _ = self._table

    @cached_property
    def _table(self) -> np.ndarray:
        return joint_table(self.problem)

    def _weights(self, shots: np.ndarray) -> np.ndarray:
        return self._table[syndrome_indices(shots)]


class _ShotByShot(Exact):
    def __init__(self, problem: Problem, layer: ExactSum) -> None:
        super().__init__(problem)
        self._layer, self.cost = layer, layer.cost

    def _weights(self, shots: np.ndarray) -> np.ndarray:
        return once_each(lambda rows: self._layer(torch.tensor(rows)).softmax(1).nan_to_num(0).numpy(), shots)


class _OnReadouts(_ShotByShot):
    """Each read-out's own chance of being wrong stands in for its mean error."""

    def __init__(self, problem: Problem, readouts: Readouts) -> None:
        super().__init__(problem, exact_sum_of(without_effects(problem)) or ExactSum(problem))
        faults, self.num_inputs = problem.noise.faults, problem.num_inputs
        self._own_rates = ShotRates(list(faults), list(faults.values()), self.num_detectors, readouts)

    def _weights(self, shots: np.ndarray) -> np.ndarray:
        return in_blocks(self._weights_of_block, shots, max(1, _BLOCK_RATES // len(self._layer.rates)))

    def _weights_of_block(self, shots: np.ndarray) -> np.ndarray:
        rates, own = self._layer.rates.float().repeat(len(shots), 1), torch.from_numpy(self._own_rates.of(shots))
        # The independent faults come first, and the rest keep their rates.
        independent = rates[:, : own.shape[1]]
        independent.copy_(torch.where(independent > 0.5, independent, own))
        joint = self._layer.unchecked(torch.tensor(shots[:, : self.num_detectors]), rates.double())
        return joint.softmax(1).nan_to_num(0).numpy()
