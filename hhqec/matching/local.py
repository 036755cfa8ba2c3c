"""Matching in a time that is linear in the rounds, by searching only near each detection event.

Each event grows a ball of shortest paths until it reaches a boundary, or holds several other events. Events whose
balls touch are candidates to be matched. If every ball reaches a boundary, no better pair can exist.
"""

from typing import NamedTuple

import numpy as np

from hhqec.base.jit import inner_kernel, inner_routine, kernel
from hhqec.matching.blossom import BOUNDARY, Graph, matching
from hhqec.matching.dijkstra import PathSearch, clear, nearest, offer
from hhqec.matching.distances import UNREACHABLE
from hhqec.matching.pairs import PAIR, as_graph, cost_of_left
from hhqec.matching.sides import Sides, read_shots

_EVENTS_IN_BALL = 4
# A gap is sought in stretches of this many consecutive events, which overlap by half.
_STRETCH = 32
# The room that is first tried, in labels for each node and in pairs for each event.
_ROOM = 16

# `side` is the one that the ball reached: 0 for the left, 1 the right, -1 neither. `exit` is the distance to it.
_BALL = np.dtype([("exit", "f8"), ("side", "i4"), ("last_pair", "i4"), ("node", "u4")], align=True)
# Each node has a linked list of the earlier balls that hold it.
_LABEL = np.dtype([("ball", "i4"), ("distance", "f4"), ("next", "i4")], align=True)


class _Events(NamedTuple):
    """The detection events of all shots, one after another.

    They are matched as one graph, in which no pair joins two shots.
    """

    odd: np.ndarray  # (shots, nodes)
    starts: np.ndarray  # of each shot's balls
    balls: np.ndarray


def solve_locally(
    graph: Sides, detectors: np.ndarray, weights: np.ndarray, *, weighs: bool, most: int = _EVENTS_IN_BALL
) -> np.ndarray:
    """Return each shot's complementary gap, which is positive for a flip.

    Unless `weighs` is set, only its sign means anything.
    """
    odd, flipped = read_shots(graph, detectors, weights)
    shot_of, nodes = np.divmod(np.flatnonzero(odd.view(bool)), odd.shape[1])
    balls = np.empty(len(nodes), _BALL)
    balls["node"], balls["exit"], balls["side"], balls["last_pair"] = nodes, UNREACHABLE, -1, -1
    events, search = _Events(odd, np.searchsorted(shot_of, np.arange(len(odd) + 1)), balls), PathSearch.on(graph)

    found = _touching(graph, weights, events, search, most)
    to_sides, across = np.empty((2, len(balls)), np.float32), np.empty(len(odd), np.float32)
    _find_exits(graph, weights, events, search, weighs, to_sides, across)
    pairs = as_graph(found, balls["exit"].copy())
    mates = matching(pairs)

    leaves = mates == BOUNDARY
    flipped ^= np.bincount(shot_of[leaves & (balls["side"] == 0)], minlength=len(odd)) % 2 == 1
    sizes = np.ones(len(odd), np.float32)
    for shot in range(len(odd) if weighs else 0):
        sizes[shot] = _least_gap(pairs, mates, to_sides, across[shot], *events.starts[shot : shot + 2])
    gaps = np.where(flipped, sizes, -sizes)

    # Where no boundary can be reached, the nearest events need not pair off.
    stuck = np.unique(shot_of[leaves & (pairs.exits >= UNREACHABLE)])
    stuck = stuck[np.diff(events.starts)[stuck] >= most]
    if len(stuck):
        gaps[stuck] = solve_locally(graph, detectors[stuck], weights[stuck], weighs=weighs, most=4 * most)
    return gaps


def _touching(graph: Sides, weights: np.ndarray, events: _Events, search: PathSearch, most: int) -> np.ndarray:
    """Return the pairs of events whose balls touch."""
    nodes, room = events.odd.shape[1], _ROOM
    while True:
        labels, pairs = np.empty(room * nodes, _LABEL), np.empty(room * len(events.balls), PAIR)
        count = _grow_balls(graph, weights, events, search, most, np.empty(nodes, np.int32), labels, pairs)
        if count >= 0:
            return pairs[:count]
        events.balls["last_pair"] = -1
        room *= 4


@inner_kernel
def _grow_balls(
    graph: Sides,
    weights: np.ndarray,
    events: _Events,
    search: PathSearch,
    most: int,
    last_label: np.ndarray,
    labels: np.ndarray,
    pairs: np.ndarray,
) -> int:
    """Grow each event's ball, and list the pairs that touch.

    Return their number, or -1 if the arrays have too little room.
    """
    left, balls, found = len(graph.detectors), events.balls, 0
    for shot in range(len(weights)):
        labelled = 0
        for place in range(left + 2):
            last_label[place] = -1
        for ball in range(events.starts[shot], events.starts[shot + 1]):
            if labelled + left > len(labels) or found + ball - events.starts[shot] > len(pairs):
                return -1
            first_pair, others = found, -1
            offer(search, balls[ball].node, np.float32(0))
            while search.counts[1] and others < most:
                node, distance = nearest(search)
                if distance > search.distances[node]:
                    continue
                if node >= left:
                    balls[ball].exit, balls[ball].side = distance, node - left
                    break
                others += events.odd[shot, node]
                for arc in range(graph.starts[node], graph.starts[node + 1]):
                    further = distance + abs(weights[shot, graph.arc_edges[arc]])
                    offer(search, graph.neighbours[arc], further)
                    link = last_label[graph.neighbours[arc]]
                    while link >= 0:
                        label = labels[link]
                        link, other = label.next, balls[label.ball]
                        if label.ball == ball:
                            continue
                        if other.last_pair < first_pair:
                            pairs[found].one, pairs[found].other, pairs[found].cost = ball, label.ball, np.inf
                            other.last_pair = found
                            found += 1
                        if further + label.distance < pairs[other.last_pair].cost:
                            pairs[other.last_pair].cost = further + label.distance
                label = labels[labelled]
                label.ball, label.distance, label.next = ball, distance, last_label[node]
                last_label[node] = labelled
                labelled += 1
            clear(search)
    return found


@inner_kernel
def _find_exits(
    graph: Sides,
    weights: np.ndarray,
    events: _Events,
    search: PathSearch,
    weighs: bool,
    to_sides: np.ndarray,
    across: np.ndarray,
) -> None:
    """Search on to a boundary from each ball that stopped short.

    Where it is cheaper, or if it `weighs`, the search starts from each boundary instead. That fills in the distances
    `to_sides` of the shot's events, and the one `across`.
    """
    left = len(graph.detectors)
    for shot in range(len(weights)):
        first, last, budget = events.starts[shot], events.starts[shot + 1], 0 if weighs else left
        for k in range(first, last):
            ball = events.balls[k]
            if ball.side < 0 and budget:
                node, budget = _search_from(graph, weights[shot], search, ball.node, left, budget)
                if node >= left:
                    ball.exit, ball.side = search.distances[node], node - left
                clear(search)
        for side in range(0 if budget else 2):
            _search_from(graph, weights[shot], search, np.uint32(left + side), left + 2, left + 3)
            for k in range(first, last):
                ball = events.balls[k]
                to_sides[side, k] = min(search.distances[ball.node], UNREACHABLE)
                if side == 0 or to_sides[1, k] < to_sides[0, k]:
                    ball.exit, ball.side = to_sides[side, k], side
            across[shot] = min(search.distances[left + 1 - side], UNREACHABLE)
            clear(search)


@inner_routine
def _search_from(
    graph: Sides, weights: np.ndarray, search: PathSearch, start: np.uint32, goals: int, budget: int
) -> tuple[int, int]:
    """Search until a node numbered `goals` or higher is reached.

    Return it and what is left of the budget of nodes, or else -1 and 0.
    """
    offer(search, start, np.float32(0))
    while search.counts[1] and budget:
        node, distance = nearest(search)
        if node >= goals:
            return int(node), budget
        if distance == search.distances[node]:
            budget -= 1
            for arc in range(graph.starts[node], graph.starts[node + 1]):
                offer(search, graph.neighbours[arc], distance + abs(weights[graph.arc_edges[arc]]))
    return -1, 0


@kernel
def _least_gap(pairs: Graph, mates: np.ndarray, to_sides: np.ndarray, across: float, first: int, last: int) -> float:
    """Return the least cost of changing the logical class within any one stretch of events.

    The pairs that leave the stretch stay as they are.
    """
    gap, members, unused = float(across), np.empty(_STRETCH, np.int64), np.empty((2, _STRETCH), np.int64)
    for start in range(first, last, _STRETCH // 2):
        stop, count = min(start + _STRETCH, last), 0
        for u in range(start, stop):
            if mates[u] == BOUNDARY or start <= mates[u] < stop:
                members[count] = u
                count += 1
        gap = min(gap, abs(cost_of_left(pairs, to_sides, float(across), members[:count], unused)))
    return gap
