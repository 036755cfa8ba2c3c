"""Matching in a time that is linear in the rounds, by searching only near each detection event.

Each event grows a ball of shortest paths until it reaches a boundary, or holds several other events. Events whose
balls touch are candidates to be matched. If every ball reaches a boundary, no better pair can exist.
"""

from typing import NamedTuple

import numpy as np

from hhqec.base.jit import inlined, inner_kernel, kernel
from hhqec.matching.blossom import BOUNDARY, Graph, matching, perfect_matching
from hhqec.matching.distances import UNREACHABLE
from hhqec.matching.sides import Sides, read_shot

_EVENTS_IN_BALL = 4
# A gap is sought in stretches of this many consecutive events, which overlap by half.
_STRETCH = 32


class _Search(NamedTuple):
    """Dijkstra's working memory. `distances` is infinite between searches."""

    distances: np.ndarray
    reached: np.ndarray  # the nodes with a finite distance
    heap_nodes: np.ndarray
    heap_distances: np.ndarray
    counts: np.ndarray  # of `reached`, and of the heap


@kernel
def solve_locally(graph: Sides, detectors: np.ndarray, weights: np.ndarray, gaps: np.ndarray, weighs: bool) -> None:
    """Positive `gaps` predict a flip. Unless it `weighs`, only their signs mean anything."""
    left, arcs = len(graph.detectors), len(graph.neighbours)
    odd, to_sides = np.zeros(left + 2, np.uint8), np.empty((2, left + 2), np.float32)
    distances, reached = np.full(left + 2, np.inf, np.float32), np.empty(left + 2, np.uint32)
    search = _Search(
        distances, reached, np.empty(arcs + 2, np.uint32), np.empty(arcs + 2, np.float32), np.zeros(2, np.int64)
    )
    for shot in range(len(detectors)):
        flipped = read_shot(graph, detectors[shot], weights[shot], odd)
        events, most = np.flatnonzero(odd[:left]), _EVENTS_IN_BALL
        while True:
            pairs, sides = _candidates(graph, weights[shot], odd, events, search, most)
            if weighs or not _find_exits(graph, weights[shot], events, search, pairs.exits, sides):
                _fill_to_sides(graph, weights[shot], search, to_sides)
                for k, event in enumerate(events):
                    pairs.exits[k], sides[k] = to_sides[:, event].min(), to_sides[:, event].argmin()
            mates = matching(pairs)
            # Where no boundary can be reached, the nearest events need not pair off.
            if most > len(events) or not ((mates == BOUNDARY) & (pairs.exits >= UNREACHABLE)).any():
                break
            most *= 4
        flipped ^= ((mates == BOUNDARY) & (sides == 0)).sum() & 1
        size = _least_gap(pairs, mates, to_sides[:, events], to_sides[0, left + 1]) if weighs else 1.0
        gaps[shot] = size if flipped else -size


@kernel
def _candidates(
    graph: Sides, weights: np.ndarray, odd: np.ndarray, events: np.ndarray, search: _Search, most: int
) -> tuple[Graph, np.ndarray]:
    """The pairs whose balls touch, and the side that each ball reached: 0 for the left, 1 the right, -1 neither."""
    left, count = len(graph.detectors), len(events)
    exits, sides = np.full(count, UNREACHABLE), np.full(count, -1)
    # Each node has a linked list of the earlier balls that hold it: (ball, distance, next).
    last_label, labels = np.full(left + 2, -1), [(0, np.float32(0), 0) for _ in range(0)]
    found = [(0, 0, np.float32(0)) for _ in range(0)]
    last_pair = np.full(count, -1)
    for ball in range(count):
        first_pair, others = len(found), -1
        _offer(search, events[ball], np.float32(0))
        while search.counts[1] and others < most:
            node, distance = _nearest(search)
            if distance > search.distances[node]:
                continue
            if node >= left:
                exits[ball], sides[ball] = distance, node - left
                break
            others += odd[node]
            for arc in range(graph.starts[node], graph.starts[node + 1]):
                neighbour, further = graph.neighbours[arc], distance + abs(weights[graph.arc_edges[arc]])
                _offer(search, neighbour, further)
                label = last_label[neighbour]
                while label >= 0:
                    other, rest, label = labels[label]
                    if other == ball:
                        continue
                    if last_pair[other] < first_pair:
                        last_pair[other] = len(found)
                        found.append((ball, other, further + rest))
                    elif further + rest < found[last_pair[other]][2]:
                        found[last_pair[other]] = (ball, other, further + rest)
            labels.append((ball, distance, last_label[node]))
            last_label[node] = len(labels) - 1
        _clear(search)

    starts = np.zeros(count + 2, np.int64)
    for a, b, _ in found:
        starts[a + 2] += 1
        starts[b + 2] += 1
    starts, neighbours, costs = starts.cumsum(), np.empty(2 * len(found), np.int64), np.empty(2 * len(found))
    for a, b, cost in found:
        for u, v in ((a, b), (b, a)):
            neighbours[starts[u + 1]], costs[starts[u + 1]] = v, cost
            starts[u + 1] += 1
    return Graph(starts[:-1], neighbours, costs, exits), sides


@inner_kernel
def _find_exits(
    graph: Sides, weights: np.ndarray, events: np.ndarray, search: _Search, exits: np.ndarray, sides: np.ndarray
) -> bool:
    """Search on to a boundary from each event whose ball stopped short. Gives up where one search of all is cheaper."""
    left = budget = len(graph.detectors)
    for ball in range(len(events)):
        if sides[ball] >= 0:
            continue
        _offer(search, events[ball], np.float32(0))
        while search.counts[1] and budget:
            node, distance = _nearest(search)
            if node >= left:
                exits[ball], sides[ball] = distance, node - left
                break
            if distance == search.distances[node]:
                budget -= 1
                for arc in range(graph.starts[node], graph.starts[node + 1]):
                    _offer(search, graph.neighbours[arc], distance + abs(weights[graph.arc_edges[arc]]))
        _clear(search)
        if sides[ball] < 0:
            return False
    return True


@inner_kernel
def _fill_to_sides(graph: Sides, weights: np.ndarray, search: _Search, to_sides: np.ndarray) -> None:
    """Each node's distance to the left boundary, and to the right one."""
    for side in range(2):
        _offer(search, len(graph.detectors) + side, np.float32(0))
        while search.counts[1]:
            node, distance = _nearest(search)
            if distance == search.distances[node]:
                for arc in range(graph.starts[node], graph.starts[node + 1]):
                    _offer(search, graph.neighbours[arc], distance + abs(weights[graph.arc_edges[arc]]))
        for node in range(to_sides.shape[1]):
            to_sides[side, node] = min(search.distances[node], UNREACHABLE)
        _clear(search)


@kernel
def _least_gap(pairs: Graph, mates: np.ndarray, to_sides: np.ndarray, across: float) -> float:
    """The least that it costs to change the class within a stretch, with the pairs that leave it held fixed."""
    gap, place = float(across), np.full(len(mates), -1)
    for start in range(0, len(mates), _STRETCH // 2):
        stop = min(start + _STRETCH, len(mates))
        members = np.array([u for u in range(start, stop) if mates[u] == BOUNDARY or start <= mates[u] < stop])
        count = len(members)
        place[members] = np.arange(count)
        # The two boundaries are the last vertices, and two events may also meet through either.
        cost = np.full((count + 2, count + 2), float(across))
        for i, u in enumerate(members):
            for j, v in enumerate(members):
                cost[i, j] = min(to_sides[0, u] + to_sides[0, v], to_sides[1, u] + to_sides[1, v])
            for side in range(2):
                cost[i, count + side] = cost[count + side, i] = to_sides[side, u]
            for k in range(pairs.starts[u], pairs.starts[u + 1]):
                if place[pairs.neighbours[k]] >= 0:
                    cost[i, place[pairs.neighbours[k]]] = min(cost[i, place[pairs.neighbours[k]]], pairs.costs[k])
        place[members] = -1
        difference = 0.0
        for with_left in range(2):
            # The right boundary is matched whenever the count would be odd.
            vertices = np.arange(count + with_left + (count + with_left) % 2)
            if (count + with_left) % 2:
                vertices[-1] = count + 1
            chosen = np.ascontiguousarray(cost[vertices][:, vertices])
            for i, j in enumerate(perfect_matching(chosen)):
                difference += (with_left - 0.5) * chosen[i, j]
        gap = min(gap, abs(difference))
    return gap


@inlined
def _offer(search: _Search, node: int, distance: np.float32) -> None:
    if distance >= search.distances[node]:
        return
    if search.distances[node] == np.inf:
        search.reached[search.counts[0]] = node
        search.counts[0] += 1
    search.distances[node] = distance
    place = search.counts[1]
    search.counts[1] += 1
    while place and search.heap_distances[(place - 1) // 2] > distance:
        parent = (place - 1) // 2
        search.heap_nodes[place], search.heap_distances[place] = (
            search.heap_nodes[parent],
            search.heap_distances[parent],
        )
        place = parent
    search.heap_nodes[place], search.heap_distances[place] = node, distance


@inlined
def _nearest(search: _Search) -> tuple[int, np.float32]:
    nodes, distances = search.heap_nodes, search.heap_distances
    top = nodes[0], distances[0]
    search.counts[1] -= 1
    size, place = search.counts[1], 0
    while 2 * place + 1 < size:
        child = 2 * place + 1
        child += distances[child + 1] < distances[child] if child + 1 < size else 0
        if distances[child] >= distances[size]:
            break
        nodes[place], distances[place] = nodes[child], distances[child]
        place = child
    nodes[place], distances[place] = nodes[size], distances[size]
    return top


@inlined
def _clear(search: _Search) -> None:
    for node in search.reached[: search.counts[0]]:
        search.distances[node] = np.inf
    search.counts[0] = search.counts[1] = 0
