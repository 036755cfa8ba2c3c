"""Minimum-weight matching with new edge weights on every shot, in the lighter logical class or in both."""

import numpy as np

from hhqec.base.jit import in_threads, kernel, routine
from hhqec.matching.blossom import perfect_matching
from hhqec.matching.distances import LANES, UNREACHABLE, fill_distances
from hhqec.matching.local import solve_locally
from hhqec.matching.sides import Sides, read_shots, two_sided

MOST_EXACT_EVENTS = 64
# Edges times shots in one call of a kernel, which no signal can interrupt.
_CHUNK_EDGES = 1 << 18


class Matcher:
    """Matches shots on one graph.

    `ends` is (edges, 2), with the number `detectors` for the boundary, and `flips` is (edges, observables).
    """

    def __init__(self, ends: np.ndarray, flips: np.ndarray, detectors: int) -> None:
        self.graphs = [two_sided(ends, column, detectors) for column in flips.T]
        self._matched = np.unique(np.concatenate([graph.detectors for graph in self.graphs]))

    def flips(self, detectors: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Return the predicted flips as uint8 (shots, observables), in a time that is linear in the rounds."""
        return (self._solve_locally(detectors, weights, weighs=False) > 0).astype(np.uint8)

    def local_gaps(self, detectors: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Return the `gaps` in a time that is linear in the rounds.

        A shot with many events gets the least gap within any stretch of them.
        """
        busy = detectors[:, self._matched].sum(1) > MOST_EXACT_EVENTS
        if not busy.any():
            return self.gaps(detectors, weights)
        gaps = np.empty((len(detectors), len(self.graphs)), np.float32)
        gaps[busy] = self._solve_locally(detectors[busy], weights[busy], weighs=True)
        gaps[~busy] = self.gaps(detectors[~busy], weights[~busy])
        return gaps

    def gaps(self, detectors: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Return each observable's complementary gap: the least weight with no flip, minus the least with one.

        A positive gap predicts a flip.
        """
        return self._solve(detectors, weights, 0)[0]

    def gaps_and_slopes(self, detectors: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the `gaps`, and each one's derivative by each weight, as (shots, observables, edges) of 1, 0 or -1."""
        return self._solve(detectors, weights, weights.shape[1])

    def _solve(self, detectors: np.ndarray, weights: np.ndarray, width: int) -> tuple[np.ndarray, np.ndarray]:
        detectors, weights = np.ascontiguousarray(detectors, np.uint8), np.ascontiguousarray(weights, np.float32)
        gaps = np.zeros((len(self.graphs), len(detectors)), np.float32)
        slopes = np.zeros((*gaps.shape, width), np.float32)

        def work(rows: slice) -> None:
            for k, graph in enumerate(self.graphs):
                odd, flipped = read_shots(graph, detectors[rows], weights[rows])
                _solve_shots(graph, odd, flipped, weights[rows], gaps[k, rows], slopes[k, rows])

        in_threads(work, len(detectors))
        return gaps.T, slopes.transpose(1, 0, 2)

    def _solve_locally(self, detectors: np.ndarray, weights: np.ndarray, *, weighs: bool) -> np.ndarray:
        detectors, weights = np.ascontiguousarray(detectors, np.uint8), np.ascontiguousarray(weights, np.float32)
        gaps = np.zeros((len(self.graphs), len(detectors)), np.float32)

        def work(rows: slice) -> None:
            for k, graph in enumerate(self.graphs):
                gaps[k, rows] = solve_locally(graph, detectors[rows], weights[rows], weighs=weighs)

        chunk = max(1, _CHUNK_EDGES // max(1, weights.shape[1]))
        in_threads(work, len(detectors), least=min(32, chunk), most=chunk)
        return gaps.T


@kernel
def _solve_shots(
    graph: Sides, odd: np.ndarray, flipped: np.ndarray, weights: np.ndarray, gaps: np.ndarray, slopes: np.ndarray
) -> None:
    left = len(graph.detectors)
    terminals = np.empty(left + 2, np.int64)
    lengths = np.empty(len(graph.arc_edges), np.float32)
    distances = np.empty((1, left + 2, LANES), np.float32)
    for shot in range(len(odd)):
        weight = weights[shot]
        for arc in range(len(lengths)):
            lengths[arc] = abs(weight[graph.arc_edges[arc]])

        count = 0
        for node in range(left + 2):
            terminals[count] = node
            count += node >= left or odd[shot, node] != 0
        if count > len(distances) * LANES:
            distances = np.empty((count // LANES + 1, left + 2, LANES), np.float32)
        for first in range(0, count, LANES):
            sources = terminals[first : min(first + LANES, count)]
            fill_distances(distances[first // LANES], sources, graph.starts, graph.neighbours, lengths)

        gap = 0.0
        for side in range(2):
            # The left boundary is matched in one class, and the right whenever the count would be odd.
            members = np.arange(count - 2 + side + (count + side) % 2)
            if (count + side) % 2:
                members[-1] = count - 1
            cost = np.empty((len(members), len(members)))
            for i, a in enumerate(members):
                for j in range(i + 1):
                    cost[i, j] = cost[j, i] = distances[a // LANES, terminals[members[j]], a % LANES]
            sign = 1.0 if side == flipped[shot] else -1.0
            for i, j in enumerate(perfect_matching(cost)):
                if j < i:
                    gap += sign * cost[i, j]
                    if slopes.shape[1] and cost[i, j] < UNREACHABLE:
                        field = distances[members[i] // LANES, :, members[i] % LANES]
                        _trace(graph, field, terminals[members[j]], lengths, weight, sign, slopes[shot])
        gaps[shot] = gap


@routine
def _trace(
    graph: Sides, field: np.ndarray, node: int, lengths: np.ndarray, weight: np.ndarray, sign: float, slope: np.ndarray
) -> None:
    """Walk down the distances `field` from `node` to their source, and add each edge on the way to `slope`."""
    while field[node] > 0:
        for arc in range(graph.starts[node], graph.starts[node + 1]):
            other = graph.neighbours[arc]
            if field[other] < field[node] and field[other] + lengths[arc] == field[node]:
                slope[graph.arc_edges[arc]] += sign * np.sign(weight[graph.arc_edges[arc]])
                node = other
                break
        else:
            return  # Only an edge of weight zero leads on, and there the gap has no derivative.
