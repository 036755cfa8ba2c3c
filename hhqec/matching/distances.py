"""Shortest paths from sixteen sources at once, one in each lane of a vector register."""

import numpy as np

from hhqec.base.jit import inner_routine
from hhqec.base.lanes import lane_count, lanes_above, load, smaller, store

LANES = lane_count(np.float32)
UNREACHABLE = 1e6


@inner_routine
def fill_distances(
    distances: np.ndarray, sources: np.ndarray, starts: np.ndarray, neighbours: np.ndarray, lengths: np.ndarray
) -> None:
    """Fill the float32 `distances`, of shape (nodes, LANES)."""
    for node in range(len(distances)):
        store(distances, node, UNREACHABLE)
    for lane, source in enumerate(sources):
        distances[source, lane] = 0
    relax(distances, 0, len(distances), starts, neighbours, lengths)


@inner_routine
def relax(
    distances: np.ndarray, first: int, last: int, starts: np.ndarray, neighbours: np.ndarray, lengths: np.ndarray
) -> None:
    """Lower the distances of the nodes from `first` to `last`, by Bellman-Ford sweeps in both directions of time."""
    forwards, changed = True, True
    while changed:
        changed = False
        for k in range(last - first):
            node = first + k if forwards else last - 1 - k
            least = before = load(distances, node)
            for arc in range(starts[node], starts[node + 1]):
                least = smaller(load(distances, neighbours[arc]) + lengths[arc], least)
            store(distances, node, least)
            changed |= lanes_above(before, least) != 0
        forwards = not forwards
