"""Matching with edge weights conditioned, shot by shot, on the flags that fired."""

from collections.abc import Callable
from contextlib import suppress
from functools import cached_property
from typing import cast

import numpy as np

from hhqec.base.errors import UnsupportedProblemError
from hhqec.base.progress import say
from hhqec.decoders.baselines import matching
from hhqec.decoders.calibration import FEW_ERRORS, Calibration, own_shots
from hhqec.decoders.forms import strongest
from hhqec.decoders.protocol import Baseline
from hhqec.matching.flags import FlagWeights
from hhqec.matching.graph import MatchingGraph
from hhqec.matching.reweighted import Reweighted, Weights
from hhqec.matching.soft import SoftWeights
from hhqec.problems.problem import Problem, once_per_problem
from hhqec.sums.prediction import Prediction

# A trial of each graph, and a calibration, are worth only so much time.
_TRIAL_DETECTORS, _CALIBRATION_BITS = 400, 1 << 26


@once_per_problem
def build(problem: Problem) -> "ReweightedMatching":
    """Build the decoder.

    Where there is no flag to condition on, this is plain matching, on the graph of `matching` if it can be.
    """
    decoder = reweighted("flag_matching", problem, FlagWeights)
    if not cast(FlagWeights, decoder.weights).num_flags:
        with suppress(UnsupportedProblemError):
            graph = MatchingGraph(matching.build(problem).decomposition)
            return ReweightedMatching(decoder.name, problem, graph, FlagWeights(graph))
    return decoder


def reweighted(name: str, problem: Problem, weights_of: Callable[[MatchingGraph], Weights]) -> "ReweightedMatching":
    """Build a matcher with these weights.

    It uses the split into sectors, unless the problem is small and another decomposition proves stronger.
    """
    graphs = MatchingGraph.all_of(problem) if problem.num_detectors <= _TRIAL_DETECTORS else [MatchingGraph.of(problem)]
    return strongest([ReweightedMatching(name, problem, g, weights_of(g)) for g in graphs], blocks=1, sigmas=2)


class ReweightedMatching(Baseline):
    """A matcher that gets new weights for each shot. `weights` maps shots to those of the graph's primary edges."""

    def __init__(self, name: str, problem: Problem, graph: MatchingGraph, weights: Weights) -> None:
        super().__init__(problem)
        self.name, self.graph, self.weights, self.num_inputs = name, graph, weights, problem.num_inputs
        if problem.readouts:
            weights = SoftWeights(graph, problem.readouts, weights if isinstance(weights, FlagWeights) else None)
        self.matching = Reweighted(graph, weights)

    def _decode(self, shots: np.ndarray) -> np.ndarray:
        return self.matching.flips(shots)

    def _estimate(self, shots: np.ndarray) -> Prediction:
        return self._calibration(self.uncalibrated(shots))

    def uncalibrated(self, shots: np.ndarray) -> Prediction:
        return self.matching.estimate(shots)

    @cached_property
    def _calibration(self) -> Calibration:
        most_shots = _CALIBRATION_BITS // self.num_detectors
        calibration = Calibration.fit(self.uncalibrated, own_shots(self.problem), most_shots)
        if calibration.errors < FEW_ERRORS:
            say(f"The probabilities of {self.name} are calibrated on only {calibration.errors} errors, so are rough.")
        return calibration
