"""One observable's matching graph, with the observable moved onto the boundary.

The boundary then has two sides: an edge to the `left` flips the observable, and an edge to the `right` does not. A
logical class is the parity of the edges that end on the left.
"""

from typing import NamedTuple

import numpy as np

from hhqec.base.errors import UnsupportedProblemError


class Sides(NamedTuple):
    """One observable's matching graph. Its last two nodes are the left and the right boundary."""

    detectors: np.ndarray  # of each node
    shifts: np.ndarray  # whether a node's detection event flips the observable, once that lies on the boundary
    edges: np.ndarray  # columns of the weights
    ends: np.ndarray
    starts: np.ndarray  # of each node's arcs
    neighbours: np.ndarray  # of each arc
    arc_edges: np.ndarray  # of each arc, as a column of the weights


def two_sided(ends: np.ndarray, flips: np.ndarray, boundary: int) -> Sides:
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
                    "need it to run between two boundaries. Use matching or correlated."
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
    return Sides(detectors, shifts[detectors], *unsigned)


def read_shots(graph: Sides, detectors: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the nodes to be matched, as uint8 (shots, nodes), and whether the observable flips if no path ends on the
    left.

    An edge of negative weight is taken from the start, and costs its magnitude to undo.
    """
    left = len(graph.detectors)
    odd = np.zeros((len(detectors), left + 2), np.uint8)
    odd[:, :left] = detectors[:, graph.detectors]
    flipped = np.bitwise_xor.reduce(odd[:, np.flatnonzero(graph.shifts)], axis=1)
    shots, columns = np.divmod(np.flatnonzero(weights < 0), weights.shape[1])
    places = np.searchsorted(graph.edges, columns)
    is_own = np.append(graph.edges, -1)[places] == columns
    np.bitwise_xor.at(odd, (shots[is_own, None], graph.ends[places[is_own]]), 1)
    flipped ^= odd[:, left]
    odd[:, left:] = 0
    return odd, flipped.astype(bool)
