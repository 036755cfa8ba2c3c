"""What the hybrid network is told about each primary edge on each shot."""

import copy
from itertools import pairwise
from typing import Any

import numpy as np
import torch
from torch import Tensor

from hhqec.base.jit import kernel
from hhqec.matching.beliefs import Beliefs
from hhqec.matching.flags import FlagWeights
from hhqec.matching.graph import MatchingGraph

NUM_FEATURES = 12
# Weights are divided by this, to bring them near 1.
WEIGHT_SCALE = 4.0


class EdgeFeatures:
    def __init__(self, graph: MatchingGraph) -> None:
        self.flag_weights, self._beliefs = FlagWeights(graph), Beliefs(graph)
        ends = graph.ends[: graph.num_primary]
        self._ends = torch.from_numpy(ends.T.copy())
        self._on_boundary = torch.from_numpy(ends[:, 1:] == graph.num_detectors)
        self._at_rest = torch.from_numpy(self.flag_weights(np.zeros((1, graph.num_detectors), np.uint8))).T
        self._halfway = copy.copy(self._beliefs)
        self._halfway.tables = self._beliefs.tables._replace(iterations=self._beliefs.tables.iterations // 2)
        self._triangles = _triangles(graph)

    def __call__(self, detectors: np.ndarray) -> Tensor:
        """float32 (NUM_FEATURES, primary edges, shots), on the CPU. Feature 0 is belief matching's weight."""
        edges = self._ends.shape[1]
        beliefs = np.concatenate([_odds(each, detectors, edges) for each in (self._beliefs, self._halfway)])
        odds = torch.from_numpy(beliefs)
        fired = torch.from_numpy(np.pad(detectors.T, ((0, 1), (0, 0))))[self._ends]
        features = torch.empty(NUM_FEATURES, *odds.shape[1:])
        torch.log(odds, out=features[:4])
        features[0:4:2].neg_()
        features[4] = torch.from_numpy(self.flag_weights(detectors)).T
        features[5] = self._at_rest
        features[:6].clamp_(-30, 30).div_(WEIGHT_SCALE)
        features[6:8] = odds[0::2] / (odds[0::2] + odds[1::2])
        features[8] = torch.from_numpy(_detours(beliefs[0], self._triangles)).div_(odds[0]).log1p_()
        features[9], features[10], features[11] = fired[0] ^ fired[1], fired[0] & fired[1], self._on_boundary
        return features


def _odds(beliefs: Beliefs, detectors: np.ndarray, edges: int) -> np.ndarray:
    """Return float32 (2, edges, shots): each edge's odds given the other sectors, and its own detectors' against it."""
    odds = np.empty((2, edges, len(detectors)), np.float32)

    def keep(rows: slice, memory: Any) -> None:
        for row, found in zip(odds, (memory.prior, memory.against), strict=True):
            row[:, rows] = found[:edges, : rows.stop - rows.start]

    beliefs.each_block(detectors, keep)
    return odds


def _triangles(graph: MatchingGraph) -> np.ndarray:
    """Return rows (e, a, b) of edges such that a and b together flip the same detectors and observable as e."""
    found: set[tuple[int, int, int]] = set()
    for sides in graph.matcher.graphs:
        neighbours, edges = sides.neighbours.tolist(), sides.arc_edges.tolist()
        links = [dict(zip(neighbours[a:b], edges[a:b], strict=True)) for a, b in pairwise(sides.starts.tolist())]
        for edge, (u, v) in zip(sides.edges.tolist(), sides.ends.tolist(), strict=True):
            found.update((edge, links[u][middle], links[v][middle]) for middle in links[u] if middle in links[v])
    return np.array(sorted(found), np.int64).reshape(-1, 3)


@kernel
def _detours(odds: np.ndarray, triangles: np.ndarray) -> np.ndarray:
    """Return, for each edge, the summed odds of the paths of two edges that have the same effect.

    This is the degeneracy that matching ignores.
    """
    total = np.zeros_like(odds)
    for k in range(len(triangles)):
        row, first, second = total[triangles[k, 0]], odds[triangles[k, 1]], odds[triangles[k, 2]]
        for shot in range(len(row)):
            row[shot] += first[shot] * second[shot]
    return total
