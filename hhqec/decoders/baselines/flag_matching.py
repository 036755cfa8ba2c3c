"""Matching with edge weights conditioned, shot by shot, on the flags that fired."""

from collections.abc import Callable
from contextlib import suppress
from functools import cached_property
from itertools import islice
from typing import cast

import numpy as np
from scipy.special import expit

from hhqec.decoders.baselines import matching
from hhqec.decoders.calibration import FEW_ERRORS, Calibration, own_shots
from hhqec.decoders.protocol import Baseline, Decoder, Estimate, in_blocks
from hhqec.decoders.trial import strongest
from hhqec.errors import UnsupportedProblemError
from hhqec.matching.flags import FlagWeights
from hhqec.matching.graph import MatchingGraph
from hhqec.problems.problem import Problem
from hhqec.progress import say

Weights = Callable[[np.ndarray], np.ndarray]
# The matcher's time grows with the square of the detectors, which limits the shots that it can spend on itself.
_TRIAL_DETECTORS, _CALIBRATION_WORK, _LEAST_CALIBRATION_SHOTS = 400, 1 << 37, 2000
_TIE_BREAK = 0.01


def build(problem: Problem) -> Decoder:
    """With no flag to condition on, this is plain matching, and it takes the graph of `matching` if it can."""
    decoder = reweighted("flag_matching", problem, FlagWeights)
    if not cast(FlagWeights, decoder.weights).num_flags:
        with suppress(UnsupportedProblemError):
            graph = MatchingGraph(matching.build(problem).decomposition)
            return ReweightedMatching(decoder.name, problem, graph, FlagWeights(graph))
    return decoder


def reweighted(name: str, problem: Problem, weights_of: Callable[[MatchingGraph], Weights]) -> "ReweightedMatching":
    """On the split into sectors, unless the problem is small and another decomposition proves stronger."""
    graphs = islice(MatchingGraph.all_of(problem), None if problem.num_detectors <= _TRIAL_DETECTORS else 1)
    return strongest([ReweightedMatching(name, problem, g, weights_of(g)) for g in graphs], blocks=1, sigmas=2)


class ReweightedMatching(Baseline):
    """`weights` maps shots to the weights of the graph's primary edges."""

    def __init__(self, name: str, problem: Problem, graph: MatchingGraph, weights: Weights) -> None:
        super().__init__(problem)
        self.name, self._matcher, self.weights = name, graph.matcher, weights
        self._block = max(64, (1 << 19) // max(1, graph.num_primary))
        # Each observable is matched by itself. Without ties, they all agree on one set of faults.
        spread = _TIE_BREAK * (problem.num_observables > 1)
        self._tie_breaks = np.random.default_rng(0).uniform(0, spread, graph.num_primary).astype(np.float32)

    def _decode(self, shots: np.ndarray) -> np.ndarray:
        return self._uncalibrated(shots).flips

    def _estimate(self, shots: np.ndarray) -> Estimate:
        return self._calibration(self._uncalibrated(shots))

    def _uncalibrated(self, shots: np.ndarray) -> Estimate:
        gaps = in_blocks(self._gaps, shots, self._block)
        return Estimate.of((gaps > 0).astype(np.uint8), expit(gaps))

    def _gaps(self, shots: np.ndarray) -> np.ndarray:
        return self._matcher.gaps(shots, self.weights(shots) + self._tie_breaks)

    @cached_property
    def _calibration(self) -> Calibration:
        affordable = _CALIBRATION_WORK // self.num_detectors**2
        shots = own_shots(self.problem) if affordable >= _LEAST_CALIBRATION_SHOTS else ()
        calibration = Calibration.fit(self._uncalibrated, shots, affordable)
        if calibration.errors < FEW_ERRORS:
            say(f"The probabilities of {self.name} are calibrated on only {calibration.errors} errors, so are rough.")
        return calibration
