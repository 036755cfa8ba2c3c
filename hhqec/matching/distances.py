"""Shortest paths from sixteen sources at once, one in each lane of a vector register."""

import numpy as np
from numba import uint64

from hhqec.base.jit import inner_routine
from hhqec.base.lanes import count_ones, lane_count, lanes_above, load, smaller, store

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
    relax(distances, 0, len(distances), starts, neighbours, lengths, 0)


@inner_routine
def relax(
    distances: np.ndarray,
    first: int,
    last: int,
    starts: np.ndarray,
    neighbours: np.ndarray,
    lengths: np.ndarray,
    few: int,
) -> None:
    """Lower the distances of the nodes from `first` to `last`, by Bellman-Ford sweeps in both directions of time.

    It stops once a sweep has lowered no more than `few` distances. With 0, they are exact.
    """
    forwards = True
    while True:
        lowered = uint64(0)
        for k in range(last - first):
            # Unsigned indices spare a test for negative ones.
            node = uint64(first + k if forwards else last - 1 - k)
            least = before = load(distances, node)
            for arc in range(uint64(starts[node]), uint64(starts[node + uint64(1)])):
                least = smaller(load(distances, neighbours[arc]) + lengths[arc], least)
            store(distances, node, least)
            lowered += count_ones(lanes_above(before, least))
        if lowered <= uint64(few):
            return
        forwards = not forwards
