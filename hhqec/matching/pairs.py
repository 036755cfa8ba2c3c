"""Pairs of detection events that may be matched with each other, and the complementary gap of a few such events."""

import numpy as np

from hhqec.base.jit import inner_kernel, inner_routine, routine
from hhqec.matching.blossom import Graph, perfect_matching

PAIR = np.dtype([("one", "i4"), ("other", "i4"), ("cost", "f4")], align=True)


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
def cost_of_left(pairs: Graph, to_sides: np.ndarray, across: float, members: np.ndarray) -> float:
    """Return how much more it costs to match these events with an odd number of paths to the left boundary.

    `to_sides` has each event's distances to the two boundaries, and `across` is the distance between those.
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
        difference += (2 * with_left - 1) * _least_cost(cost)
    return difference


@routine
def _least_cost(cost: np.ndarray) -> float:
    """Return the cost of the best perfect matching. Up to four vertices, trying them all is quickest."""
    if len(cost) == 2:
        return cost[0, 1]
    if len(cost) == 4:
        return min(cost[0, 1] + cost[2, 3], cost[0, 2] + cost[1, 3], cost[0, 3] + cost[1, 2])
    total = 0.0
    for i, j in enumerate(perfect_matching(cost)):
        total += cost[i, j] / 2
    return total


@inner_routine
def _cost_between(pairs: Graph, to_sides: np.ndarray, u: int, v: int) -> float:
    """Return the cost of pairing two events, directly or through either boundary."""
    cost = float(min(to_sides[0, u] + to_sides[0, v], to_sides[1, u] + to_sides[1, v]))
    for k in range(pairs.starts[u], pairs.starts[u + 1]):
        if pairs.neighbours[k] == v:
            cost = min(cost, pairs.costs[k])
    return cost
