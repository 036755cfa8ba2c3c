"""The classical part of the hybrid: the strongest way to decode its problem in reasonable time."""

import copy
from contextlib import suppress
from functools import cached_property
from typing import Any

import numpy as np
import torch
from scipy.special import logit

from hhqec.base.errors import UnsupportedProblemError
from hhqec.legacy.guided_sum import Corrections, GuidedSum
from hhqec.matching.graph import MatchingGraph
from hhqec.matching.reweighted import Reweighted, belief_weights
from hhqec.problems.problem import Problem
from hhqec.problems.sampler import stream_seed
from hhqec.sums.exact import ExactSum
from hhqec.sums.prediction import Prediction
from hhqec.sums.pruned import PrunedSum, Search

# The exact sum's multiplications for each detector of a shot.
_MOST_EXACT_COST = 1 << 14
_LEAST_EFFORT, _MOST_EFFORT = 32, 4096
# A second pass has this many times the states. By default it takes this share of the shots, the most doubtful, and the
# first pass then gives up some of its own states. In a long experiment so many shots are doubtful that it is no use.
_SECOND_PASS, _DOUBTFUL_SHARE, _FIRST_PASS = 8, 0.03, 0.5
_LEAST_DOUBT, _MOST_DOUBT = 1.0, 4.0
# Faults times states times shots in the trial that finds the doubt.
_TRIAL_WORK, _LEAST_TRIAL_SHOTS, _MOST_TRIAL_SHOTS = 1 << 31, 256, 2048


class Pipeline:
    """The exact sum where it is fast. Otherwise the pruned sum, unless so many events are open at once that belief
    matching is the stronger. An `effort` asks for the pruned sum, with that many states."""

    def __init__(self, problem: Problem, effort: int | None, doubt: float | None) -> None:
        self._problem, self._doubt = problem, doubt if effort is None else doubt or 0.0
        self._exact: ExactSum | None = None
        self._matching: Reweighted | None = None
        with suppress(UnsupportedProblemError):
            if effort is None and (exact := ExactSum(problem)).cost <= _MOST_EXACT_COST * problem.num_detectors:
                self._exact = exact
                return
        self._pruned = GuidedSum(problem.faults, problem.num_detectors, problem.num_observables)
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
            return "pruned sum with a network"
        return "belief matching" if self._exact is None else "exact sum"

    @property
    def uses_network(self) -> bool:
        return self._exact is None and self._matching is None

    def decide(self, shots: np.ndarray, corrections: Corrections) -> np.ndarray:
        return self._matching.flips(shots) if self._matching else self.estimate(shots, corrections)[0]

    def estimate(self, shots: np.ndarray, corrections: Corrections) -> Prediction:
        """Decode shots. A shot that no set of faults explains is given no flip, with probability 1/2."""
        if self._matching:
            return self._matching.estimate(shots)
        if self._exact is not None:
            return Prediction(*(part.numpy() for part in Prediction.of_classes(self._exact(torch.tensor(shots)))))
        guided = copy.copy(self._pruned)
        guided.corrections = corrections
        return Prediction(*guided(shots, self._search, skip=self._problem.impossible(shots))[:3])

    @cached_property
    def _search(self) -> Search:
        search = Search(self.effort, _SECOND_PASS * self.effort, self._doubt or 0.0)
        count = min(_MOST_TRIAL_SHOTS, _TRIAL_WORK // (len(self._problem.faults) * self.effort + 1))
        if self._doubt is not None or count < _LEAST_TRIAL_SHOTS:
            return search
        shots = self._problem.sampler().sample(count, stream_seed("doubt")).detectors.numpy()
        doubt = float(logit(np.quantile(self._pruned(shots, search).confidence, _DOUBTFUL_SHARE)))
        if doubt < _LEAST_DOUBT:
            return search
        return search._replace(first_states=round(_FIRST_PASS * self.effort), doubt=min(round(doubt, 1), _MOST_DOUBT))


def _states_needed(pruned: PrunedSum) -> float:
    """Estimate how many states the pruned sum must keep, by a formula that was fitted to the flag circuits.

    The number grows with the detection events that are open at once. Where those are few, it grows with the width.
    """
    return max(140 * pruned.open_events**3.1, 0.085 * pruned.width**2)
