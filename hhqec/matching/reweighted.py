"""Matching with new edge weights on every shot."""

from collections.abc import Callable

import numpy as np
from scipy.special import expit

from hhqec.matching.beliefs import Beliefs
from hhqec.matching.graph import MatchingGraph

# From shots to the weights of a graph's primary edges.
Weights = Callable[[np.ndarray], np.ndarray]
_BLOCK_WEIGHTS, _TIE_BREAK = 1 << 20, 0.01


def belief_weights(graph: MatchingGraph) -> Weights:
    return Beliefs(graph).weights


class Reweighted:
    """Without `weights`, it has only `with_weights`."""

    def __init__(self, graph: MatchingGraph, weights: Weights | None) -> None:
        self._matcher, self.weights, self._count = graph.matcher, weights, graph.num_detectors
        self._block = max(64, _BLOCK_WEIGHTS // max(1, graph.num_primary))
        # Each observable is matched by itself. Without ties, they all agree on one set of faults.
        self._tie_breaks = np.random.default_rng(0).uniform(0, _TIE_BREAK, graph.num_primary).astype(np.float32)

    def flips(self, shots: np.ndarray) -> np.ndarray:
        return self._in_blocks(self._matcher.flips, shots)

    def gaps(self, shots: np.ndarray) -> np.ndarray:
        """How much lighter a flip of each observable is than none."""
        return self._in_blocks(self._matcher.local_gaps, shots)

    def estimate(self, shots: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The flips, and their probabilities if the gap between the classes' weights were their log-odds."""
        return _estimate(self.flips(shots), self.gaps(shots))

    def with_weights(self, shots: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """As `estimate`."""
        weights = weights + self._tie_breaks
        return _estimate(self._matcher.flips(shots, weights), self._matcher.local_gaps(shots, weights))

    def _in_blocks(self, solve: Callable[[np.ndarray, np.ndarray], np.ndarray], shots: np.ndarray) -> np.ndarray:
        assert self.weights is not None
        blocks = (shots[start : start + self._block] for start in range(0, len(shots) or 1, self._block))
        return np.concatenate(
            [solve(block[:, : self._count], self.weights(block) + self._tie_breaks) for block in blocks]
        )


def _estimate(flips: np.ndarray, gaps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """In a near tie, the two searches may disagree."""
    return flips, expit(np.where((gaps > 0) == flips, gaps, 0))
