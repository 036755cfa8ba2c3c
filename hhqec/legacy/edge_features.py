"""What the hybrid network is told about each primary edge on each shot."""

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
        self._triangles = graph.matcher.triangles()

    def __call__(self, detectors: np.ndarray) -> Tensor:
        """float32 (NUM_FEATURES, primary edges, shots), on the CPU. Feature 0 is belief matching's weight."""
        beliefs = self._beliefs(detectors)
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


@kernel
def _detours(odds: np.ndarray, triangles: np.ndarray) -> np.ndarray:
    """The summed odds of the two-edge paths that are equivalent to each edge: the degeneracy that matching ignores."""
    total = np.zeros_like(odds)
    for k in range(len(triangles)):
        row, first, second = total[triangles[k, 0]], odds[triangles[k, 1]], odds[triangles[k, 2]]
        for shot in range(len(row)):
            row[shot] += first[shot] * second[shot]
    return total
