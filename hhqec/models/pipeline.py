"""The classical part of the hybrid: the strongest way to decode its problem in reasonable time."""

from contextlib import suppress
from typing import Any

import numpy as np
import torch

from hhqec.errors import UnsupportedProblemError
from hhqec.matching.graph import MatchingGraph
from hhqec.matching.reweighted import Reweighted, belief_weights
from hhqec.problems.problem import Problem
from hhqec.sums.exact import ExactSum, likeliest
from hhqec.sums.outlook import Corrections
from hhqec.sums.pruned import PrunedSum, Search

# The exact sum's multiplications for each detector of a shot.
_MOST_EXACT_COST = 1 << 14
_LEAST_EFFORT, _MOST_EFFORT = 32, 4096
_SECOND_PASS = 8


class Pipeline:
    """The exact sum where it is fast. Otherwise the pruned sum, unless so many events are open at once that belief
    matching is the stronger. An `effort` asks for the pruned sum, with that many states."""

    def __init__(self, problem: Problem, effort: int | None, doubt: float | None) -> None:
        self._problem, self._doubt = problem, doubt
        self._exact: ExactSum | None = None
        self._matching: Reweighted | None = None
        with suppress(UnsupportedProblemError):
            if effort is None and (exact := ExactSum(problem)).cost <= _MOST_EXACT_COST * problem.num_detectors:
                self._exact = exact
                return
        self._pruned = PrunedSum(problem.faults, problem.num_detectors, problem.num_observables)
        needed = _states_needed(self._pruned)
        self.effort = effort or round(np.clip(needed, _LEAST_EFFORT, _MOST_EFFORT))
        with suppress(UnsupportedProblemError):
            if effort is None and needed > _MOST_EFFORT:
                graph = MatchingGraph.of(problem)
                self._matching = Reweighted(graph, belief_weights(graph))

    def __deepcopy__(self, _: Any) -> "Pipeline":
        return self  # Nothing in it changes.

    def __str__(self) -> str:
        if self.uses_network:
            return f"a network, and the pruned sum over {self.effort} states"
        if self._exact is not None:
            return "the exact sum is fast here, so there is no network to train"
        return "too many events for the pruned sum, so belief matching, with no network to train"

    @property
    def uses_network(self) -> bool:
        return self._exact is None and self._matching is None

    def decide(self, shots: np.ndarray, corrections: Corrections) -> np.ndarray:
        return self._matching.flips(shots) if self._matching else self.estimate(shots, corrections)[0]

    def estimate(self, shots: np.ndarray, corrections: Corrections) -> tuple[np.ndarray, np.ndarray]:
        """The flips and their probabilities. A shot that no faults explain gets no flip, at probability 1/2."""
        if self._matching:
            return self._matching.estimate(shots)
        if self._exact is not None:
            flips, probabilities = likeliest(self._exact(torch.tensor(shots)))
            return flips.numpy(), probabilities.numpy()
        search = Search(self.effort, _SECOND_PASS * self.effort, self._doubt or 0.0, corrections)
        return self._pruned(shots, search, skip=self._problem.impossible(shots))[:2]


def _states_needed(pruned: PrunedSum) -> float:
    """A fit to the flag circuits: it grows with the events that are open at once, and where they are few, the width."""
    return max(140 * pruned.open_events**3.1, 0.085 * pruned.width**2)
