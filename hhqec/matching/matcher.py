"""Exact minimum-weight matching with new edge weights on every shot, in both logical classes.

Each observable is moved onto the boundary, which then has two sides: an edge to the `left` flips it, and an edge
to the `right` does not. A logical class is the parity of the edges that end on the left.
"""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from hhqec.errors import UnsupportedProblemError
from hhqec.jit import in_threads, kernel
from hhqec.matching.blossom import perfect_matching
from hhqec.matching.distances import LANES, UNREACHABLE, fill_distances


class _Sides(NamedTuple):
    """One observable's graph. The last two nodes are the left and right boundaries."""

    detectors: np.ndarray  # of each node
    shifts: np.ndarray  # whether a node's detection event flips the observable, once that lies on the boundary
    edges: np.ndarray  # columns of the weights
    ends: np.ndarray
    starts: np.ndarray  # of each node's arcs
    neighbours: np.ndarray  # of each arc
    arc_edges: np.ndarray  # of each arc, as a column of the weights


class Matcher:
    """`ends` is (edges, 2), with `detectors` for the boundary. `flips` is (edges, observables)."""

    def __init__(self, ends: np.ndarray, flips: np.ndarray, detectors: int) -> None:
        self._graphs = [_two_sided(ends, column, detectors) for column in flips.T]

    def gaps(self, detectors: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """(shots, observables): the least weight with no flip, minus the least with one. Positive predicts a flip."""
        return self._solve(detectors, weights, 0)[0]

    def gaps_and_slopes(self, detectors: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Also each gap's derivative by each weight, (shots, observables, edges): 1, 0 or -1."""
        return self._solve(detectors, weights, weights.shape[1])

    def triangles(self) -> np.ndarray:
        """Rows (e, a, b) of edges such that a and b together flip the same detectors and observable as e."""
        found: set[tuple[int, int, int]] = set()
        for graph in self._graphs:
            neighbours, edges = graph.neighbours.tolist(), graph.arc_edges.tolist()
            links = [dict(zip(neighbours[a:b], edges[a:b], strict=True)) for a, b in pairwise(graph.starts.tolist())]
            for edge, (u, v) in zip(graph.edges.tolist(), graph.ends.tolist(), strict=True):
                found.update((edge, links[u][middle], links[v][middle]) for middle in links[u] if middle in links[v])
        return np.array(sorted(found), np.int64).reshape(-1, 3)

    def _solve(self, detectors: np.ndarray, weights: np.ndarray, width: int) -> tuple[np.ndarray, np.ndarray]:
        detectors, weights = np.ascontiguousarray(detectors, np.uint8), np.ascontiguousarray(weights, np.float32)
        gaps = np.zeros((len(self._graphs), len(detectors)), np.float32)
        slopes = np.zeros((*gaps.shape, width), np.float32)

        def work(rows: slice) -> None:
            for k, graph in enumerate(self._graphs):
                _solve_shots(graph, detectors[rows], weights[rows], gaps[k, rows], slopes[k, rows])

        in_threads(work, len(detectors))
        return gaps.T, slopes.transpose(1, 0, 2)


def _two_sided(ends: np.ndarray, flips: np.ndarray, boundary: int) -> _Sides:
    links: dict[int, list[tuple[int, int]]] = {}
    for (a, b), flip in zip(ends.tolist(), flips.tolist(), strict=True):
        if b != boundary:
            links.setdefault(a, []).append((b, flip))
            links.setdefault(b, []).append((a, flip))
    shift: dict[int, int] = {}
    for seed in ends[flips == 1, 0].tolist():
        pending = [] if seed in shift or seed == boundary else [(seed, 0)]
        while pending:
            node, value = pending.pop()
            if node not in shift:
                shift[node] = value
                pending += [(other, value ^ flip) for other, flip in links.get(node, [])]
            elif shift[node] != value:
                raise UnsupportedProblemError(
                    "An observable wraps around a loop of the matching graph, as on a torus, but per-shot weights "
                    "need it to run between two boundaries. Use matching, correlated or model=recurrent."
                )
    detectors = np.array(sorted(shift), np.int64)
    shifts = np.zeros(boundary + 1, np.uint8)
    shifts[detectors] = [shift[detector] for detector in detectors.tolist()]
    edges = np.flatnonzero(np.isin(ends[:, 0], detectors))
    nodes = np.searchsorted(detectors, ends[edges])
    nodes[:, 1] += (ends[edges, 1] == boundary) & (flips[edges] == shifts[ends[edges, 0]])
    arcs = np.argsort(nodes.ravel(), kind="stable")
    starts = np.searchsorted(nodes.ravel()[arcs], np.arange(len(detectors) + 3))
    # Unsigned indices spare the kernels a test for negative ones.
    unsigned = (array.astype(np.uint32) for array in (edges, nodes, starts, nodes.ravel()[arcs ^ 1], edges[arcs // 2]))
    return _Sides(detectors, shifts[detectors], *unsigned)


@kernel
def _solve_shots(
    graph: _Sides, detectors: np.ndarray, weights: np.ndarray, gaps: np.ndarray, slopes: np.ndarray
) -> None:
    left = len(graph.detectors)
    odd = np.zeros(left + 2, np.uint8)
    lengths = np.empty(len(graph.arc_edges), np.float32)
    distances = np.empty((1, left + 2, LANES), np.float32)
    for shot in range(len(detectors)):
        weight = weights[shot]
        flipped = 0
        for node in range(left):
            odd[node] = detectors[shot, graph.detectors[node]]
            flipped ^= odd[node] & graph.shifts[node]
        # An edge of negative weight is taken from the start, and costs its magnitude to undo.
        odd[left:] = 0
        for k in range(len(graph.edges)):
            if weight[graph.edges[k]] < 0:
                odd[graph.ends[k, 0]] ^= 1
                odd[graph.ends[k, 1]] ^= 1
        flipped ^= odd[left]
        for arc in range(len(lengths)):
            lengths[arc] = abs(weight[graph.arc_edges[arc]])

        odd[left:] = 1
        terminals = np.flatnonzero(odd)
        count = len(terminals)
        if count > len(distances) * LANES:
            distances = np.empty((count // LANES + 1, left + 2, LANES), np.float32)
        for first in range(0, count, LANES):
            sources = terminals[first : first + LANES]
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
            sign = 1.0 if side == flipped else -1.0
            for i, j in enumerate(perfect_matching(cost)):
                if j < i:
                    gap += sign * cost[i, j]
                    if slopes.shape[1] and cost[i, j] < UNREACHABLE:
                        field = distances[members[i] // LANES, :, members[i] % LANES]
                        _trace(graph, field, terminals[members[j]], lengths, weight, sign, slopes[shot])
        gaps[shot] = gap


@kernel
def _trace(
    graph: _Sides, field: np.ndarray, node: int, lengths: np.ndarray, weight: np.ndarray, sign: float, slope: np.ndarray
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
