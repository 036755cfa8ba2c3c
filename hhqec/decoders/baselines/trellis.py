"""The pruned sum over faults: near the optimum, on any model. `trellis:N` keeps at most N states."""

import numpy as np

from hhqec.decoders.protocol import Baseline, Estimate, distinct_rows
from hhqec.errors import InputError
from hhqec.problems.problem import Problem
from hhqec.sums.pruned import DEFAULT_EFFORT, MOST_EFFORT, PrunedSum, Search


def build(problem: Problem, effort: int = DEFAULT_EFFORT) -> "Trellis":
    if not 1 <= effort <= MOST_EFFORT:
        raise InputError(f"trellis:{effort} is out of range. Give 1 to {MOST_EFFORT} states.")
    return Trellis(problem, effort)


class Trellis(Baseline):
    def __init__(self, problem: Problem, effort: int) -> None:
        super().__init__(problem)
        self.name, self._effort = "trellis" if effort == DEFAULT_EFFORT else f"trellis:{effort}", effort
        self._sum = PrunedSum(problem.faults, self.num_detectors, self.num_observables)
        self.width, self.open_events = self._sum.width, self._sum.open_events

    def _decode(self, shots: np.ndarray) -> np.ndarray:
        return self._estimate(shots).flips

    def _estimate(self, shots: np.ndarray) -> Estimate:
        first, inverse = distinct_rows(shots)
        return Estimate(*(part[inverse] for part in self._sum(shots[first], Search.of(self._effort))))
