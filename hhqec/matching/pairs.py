"""Pairs of detection events that may be matched with each other, and the best matching of a few in each class."""

import numpy as np

from hhqec.base.jit import inner_kernel, inner_routine, routine
from hhqec.matching.blossom import Graph, perfect_matching

PAIR = np.dtype([("one", "i4"), ("other", "i4"), ("cost", "f4")], align=True)
# The mates of events that are matched with a boundary.
LEFT, RIGHT = -1, -2


def as_graph(pairs: np.ndarray, exits: np.ndarray) -> Graph:
    degrees = sum(np.bincount(pairs[end], minlength=len(exits)) for end in ("one", "other"))
    starts = np.append(0, np.cumsum(degrees))
    graph = Graph(starts, np.empty(2 * len(pairs), np.int64), np.empty(2 * len(pairs)), exits)
    _list_neighbours(pairs, starts.copy(), graph.neighbours, graph.costs)
    return graph


@inner_kernel
def _list_neighbours(pairs: np.ndarray, places: np.ndarray, neighbours: np.ndarray, costs: np.ndarray) -> None:
    for k in range(len(pairs)):
        pair = pairs[k]
        neighbours[places[pair.one]], costs[places[pair.one]] = pair.other, pair.cost
        neighbours[places[pair.other]], costs[places[pair.other]] = pair.one, pair.cost
        places[pair.one] += 1
        places[pair.other] += 1


@routine
def cost_of_left(pairs: Graph, to_sides: np.ndarray, across: float, members: np.ndarray, mates: np.ndarray) -> float:
    """Return how much more it costs to match these events with an odd number of paths to the left boundary.

    `to_sides` has each event's distances to the two boundaries, and `across` is the distance between those.
    The two rows of `mates` get each member's mate with an even and with an odd number: a member, `LEFT` or `RIGHT`.
    """
    count, difference = len(members), 0.0
    for with_left in range(2):
        # The boundaries are the last vertices. The right one is matched whenever the count would be odd.
        size = count + with_left + (count + with_left) % 2
        cost = np.empty((size, size))
        for i in range(size):
            for j in range(i + 1):
                if i < count:
                    value = _cost_between(pairs, to_sides, members[i], members[j])
                elif j < count:
                    value = to_sides[0 if with_left and i == count else 1, members[j]]
                else:
                    value = across
                cost[i, j] = cost[j, i] = value
        for i, j in enumerate(_best_mates(cost)):
            difference += (with_left - 0.5) * cost[i, j]
            if i < count and j < count:
                mates[with_left, i] = _direct_mate(to_sides, members[i], members[j], cost[i, j])
            elif i < count:
                mates[with_left, i] = LEFT if with_left and j == count else RIGHT
    return difference


@routine
def _best_mates(cost: np.ndarray) -> np.ndarray:
    """Return the best perfect matching. Up to four vertices, trying them all is quickest."""
    if len(cost) > 4:
        return perfect_matching(cost)
    # Each of those matchings joins every vertex i to the vertex i ^ k, for some k.
    best, least = 1, np.inf
    for k in range(1, len(cost)):
        total = 0.0
        for i in range(len(cost)):
            total += cost[i, i ^ k]
        if total < least:
            best, least = k, total
    mates = np.empty(len(cost), np.int64)
    for i in range(len(cost)):
        mates[i] = i ^ best
    return mates


@inner_routine
def _cost_between(pairs: Graph, to_sides: np.ndarray, u: int, v: int) -> float:
    """Return the cost of pairing two events, directly or through either boundary."""
    cost = float(min(to_sides[0, u] + to_sides[0, v], to_sides[1, u] + to_sides[1, v]))
    for k in range(pairs.starts[u], pairs.starts[u + 1]):
        if pairs.neighbours[k] == v:
            cost = min(cost, pairs.costs[k])
    return cost


@inner_routine
def _direct_mate(to_sides: np.ndarray, u: int, v: int, cost: float) -> int:
    """Return `v`, or the boundary through which the two events are paired at this cost."""
    if cost == to_sides[0, u] + to_sides[0, v]:
        return LEFT
    return RIGHT if cost == to_sides[1, u] + to_sides[1, v] else v
