"""Matching with new edge weights on every shot."""

from collections.abc import Callable

import numpy as np
from scipy.special import expit

from hhqec.base.arrays import in_blocks
from hhqec.matching.beliefs import Beliefs
from hhqec.matching.graph import MatchingGraph
from hhqec.sums.prediction import Prediction

# From shots to the weights of a graph's primary edges.
Weights = Callable[[np.ndarray], np.ndarray]
_BLOCK_WEIGHTS, _TIE_BREAK = 1 << 20, 0.01


def belief_weights(graph: MatchingGraph) -> Weights:
    return Beliefs(graph).weights


class Reweighted:
    """A matcher together with the function that gives each shot's `weights`.

    If that is None, the caller must give the weights.
    """

    def __init__(self, graph: MatchingGraph, weights: Weights | None) -> None:
        self.matcher, self.weights, self._count = graph.matcher, weights, graph.num_detectors
        self.num_edges = graph.num_primary
        self._block = max(64, _BLOCK_WEIGHTS // max(1, graph.num_primary))
        # Each observable is matched by itself. Without ties, they all agree on one set of faults.
        self._tie_breaks = np.random.default_rng(0).uniform(0, _TIE_BREAK, graph.num_primary).astype(np.float32)

    def flips(self, shots: np.ndarray) -> np.ndarray:
        return self._in_blocks(self.matcher.flips, shots)

    def gaps(self, shots: np.ndarray) -> np.ndarray:
        """Return each observable's complementary gap: how much lighter a flip is than none."""
        return self._in_blocks(self.matcher.local_gaps, shots)

    def estimate(self, shots: np.ndarray) -> Prediction:
        """Return the flips, with the probabilities that they would have if the complementary gaps were log-odds."""
        return _estimate(self.flips(shots), self.gaps(shots))

    def with_weights(self, shots: np.ndarray, weights: np.ndarray) -> Prediction:
        """Return what `estimate` does, for weights that the caller has worked out."""
        weights = weights + self._tie_breaks
        return _estimate(self.matcher.flips(shots, weights), self.matcher.local_gaps(shots, weights))

    def flips_with_weights(self, shots: np.ndarray, weights: np.ndarray) -> np.ndarray:
        return self.matcher.flips(shots, weights + self._tie_breaks)

    def _in_blocks(self, solve: Callable[[np.ndarray, np.ndarray], np.ndarray], shots: np.ndarray) -> np.ndarray:
        def solve_block(block: np.ndarray) -> np.ndarray:
            assert self.weights is not None
            return solve(block[:, : self._count], self.weights(block) + self._tie_breaks)

        return in_blocks(solve_block, shots, self._block)


def _estimate(flips: np.ndarray, gaps: np.ndarray) -> Prediction:
    """Join the flips and the gaps.

    In a near tie the two searches may disagree, and the probability is then one half.
    """
    return Prediction.of(flips, expit(np.where((gaps > 0) == flips, gaps, 0)))
