"""Matching with edge weights conditioned, shot by shot, on the flags that fired."""

from collections.abc import Callable

import numpy as np
from scipy.special import expit

from hhqec.decoders.protocol import Decoder, in_blocks
from hhqec.matching.flags import FlagWeights
from hhqec.matching.graph import MatchingGraph
from hhqec.problems.problem import Problem


def build(problem: Problem) -> Decoder:
    graph = MatchingGraph.of(problem)
    return ReweightedMatching("flag_matching", problem, graph, FlagWeights(graph))


class ReweightedMatching(Decoder):
    """`weights` maps shots to the weights of the graph's primary edges."""

    def __init__(
        self, name: str, problem: Problem, graph: MatchingGraph, weights: Callable[[np.ndarray], np.ndarray]
    ) -> None:
        super().__init__(problem)
        self.name, self._matcher, self._weights = name, graph.matcher, weights
        self._block = max(64, (1 << 19) // max(1, graph.num_primary))

    def _decode(self, shots: np.ndarray) -> np.ndarray:
        return self._estimate(shots)[0]

    def _estimate(self, shots: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        gaps = in_blocks(lambda block: self._matcher.gaps(block, self._weights(block)), shots, self._block)
        return (gaps > 0).astype(np.uint8), expit(gaps)
