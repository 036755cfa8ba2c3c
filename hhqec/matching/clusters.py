"""Matching a long shot cluster by cluster, with a complementary gap for each, in a time that is linear in the rounds.

Two events are linked if pairing them could be part of the best matching, or of one that is less than `slack` heavier.
Nothing that matters joins two *clusters* of linked events, so each has its own two logical classes, and the shot's
class is the sum of theirs. Where a cluster's gap is below `slack`, its *doubt* is those of its events that the two
classes match differently.
"""

from typing import NamedTuple

import numpy as np
from numba import uint64

from hhqec.base.jit import inner_kernel, inner_routine, kernel, routine
from hhqec.base.lanes import load, rows_of_lanes, store
from hhqec.matching.blossom import BOUNDARY, Graph, matching_with_duals
from hhqec.matching.distances import LANES, UNREACHABLE, relax
from hhqec.matching.pairs import LEFT, PAIR, as_graph, cost_of_left
from hhqec.matching.sides import Sides

# No path between two events is sought that is longer than this many of the edges that reach furthest in time.
_REACH_IN_EDGES = 3
# The last two lanes hold the distances from the boundaries.
_SOURCES = LANES - 2
# The bounds on the events in a part of a large cluster. The time to weigh a part goes as the cube of its events.
_LEAST_PART, _MOST_PART = 16, 64
_LEAST_WEIGHT, _PAIRS_FOR_EVENT = np.float32(0.01), 8


class Matched(NamedTuple):
    """The events of some shots, in order. Each belongs to a *piece*: a doubt, a matched pair, or else itself alone.

    Attributes:
        shots: the shot of each event.
        detectors: its detector.
        gaps: positive where the event adds a flip to the observable, and infinite, except that the first event of each
            doubt and of each other cluster has the size of its complementary gap.
        before: how many events earlier its piece begins.
        after: how many events later it ends.
    """

    shots: np.ndarray
    detectors: np.ndarray
    gaps: np.ndarray
    before: np.ndarray
    after: np.ndarray


class _Search(NamedTuple):
    """The limits of a search, and its working memory."""

    reach: int  # the most nodes between two linked events
    detour: int  # the most nodes by which a path may stray beyond its ends
    slack: float
    unknown: np.ndarray  # the distances that a search starts from
    distances: np.ndarray
    lengths: np.ndarray  # of the arcs


class ClusterMatcher:
    """Finds the clusters on one observable's graph, whose nodes must be in the order of time.

    `usual` has the edges' weights in a shot without events. A cluster with more than twice `part` events is cut into
    parts of about so many, between the pairs of its matching. A doubt that lies across a cut can be missed.
    """

    def __init__(self, graph: Sides, usual: np.ndarray, slack: float, part: float = 0) -> None:
        self._part = int(np.clip(part, _LEAST_PART, _MOST_PART))
        self._graph, self._slack, nodes = graph, float(slack), len(graph.detectors)
        self.detectors = graph.detectors
        inner = graph.ends[graph.ends[:, 1] < nodes].astype(np.int64)
        self._span = int(np.abs(inner[:, 1] - inner[:, 0]).max(initial=1))
        # No link is longer than two ways to a boundary and the slack. A search that stops there converges sooner.
        self._unknown = np.full((1, LANES), UNREACHABLE, np.float32)
        exits = self._links(np.array([0, nodes]), np.arange(nodes), usual[None], reach=0)[1].min(0)
        self._unknown[0, :_SOURCES] = 2 * np.quantile(exits, 0.99) + slack

    def has_both_boundaries_throughout(self) -> bool:
        """Return whether the observable runs across space. In a stability experiment it runs along time."""
        ends, nodes = self._graph.ends.astype(np.int64), len(self._graph.detectors)
        touching = (np.sort([0, *ends[ends[:, 1] == nodes + side, 0], nodes]) for side in range(2))
        return all(len(each) > 2 and np.diff(each).max() <= 2 * self._span for each in touching)

    def __call__(self, detectors: np.ndarray, weights: np.ndarray) -> Matched:
        graph = self._graph
        shot_of, nodes = np.divmod(np.flatnonzero(detectors.take(graph.detectors, axis=1) != 0), len(graph.detectors))
        shot_starts = np.searchsorted(shot_of, np.arange(len(detectors) + 1))
        pairs, to_sides = self._links(shot_starts, nodes, weights, reach=_REACH_IN_EDGES * self._span)
        linked = as_graph(pairs, to_sides.min(0).astype(float))
        labels = _labels(linked, self._slack, self._part)
        members = np.argsort(labels, kind="stable")
        starts = np.append(np.flatnonzero(np.diff(labels[members], prepend=-1)), len(members))
        matched = Matched(shot_of, graph.detectors[nodes], np.empty(len(nodes)), *np.empty((2, len(nodes)), np.int64))
        _weigh(linked, to_sides, members, starts, self._slack, matched)
        matched.gaps[graph.shifts[nodes] == 1] *= -1
        return matched

    def _links(
        self, starts: np.ndarray, nodes: np.ndarray, weights: np.ndarray, *, reach: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the linked pairs of events, and each event's distances to the two boundaries."""
        graph, room = self._graph, _PAIRS_FOR_EVENT * len(nodes)
        to_sides, lengths = np.empty((2, len(nodes)), np.float32), np.empty(len(graph.arc_edges), np.float32)
        distances = rows_of_lanes(len(graph.detectors) + 2, np.float32)
        distances[:] = self._unknown
        distances[[-2, -1], [_SOURCES, _SOURCES + 1]] = 0
        search = _Search(reach, 2 * self._span, self._slack, self._unknown, distances, lengths)
        while True:
            pairs = np.empty(room, PAIR)
            count = _link(graph, weights, starts, nodes, search, to_sides, pairs)
            if count <= room:
                return pairs[:count], to_sides
            room = count


def _labels(linked: Graph, slack: float, part: int) -> np.ndarray:
    """Return a number for each event, which those of one cluster share."""
    count = len(linked.exits)
    events, firsts = np.arange(count), np.arange(count)
    mates = _join_clusters(linked, slack, firsts)
    if not (is_large := np.bincount(firsts)[firsts] > 2 * part).any():
        return firsts
    leaders = np.where(mates == BOUNDARY, events, np.minimum(events, mates))
    return firsts * count + is_large * ((leaders - firsts) // part)


@kernel
def _join_clusters(linked: Graph, slack: float, firsts: np.ndarray) -> np.ndarray:
    """Point each event in `firsts` at the first of its cluster, and return the mates in the best matching."""
    mates, duals = matching_with_duals(linked)
    for event in range(len(firsts)):
        for k in range(linked.starts[event], linked.starts[event + 1]):
            other = linked.neighbours[k]
            if other < event and linked.costs[k] - duals[event] - duals[other] < slack:
                own, its = _first_of(firsts, event), _first_of(firsts, other)
                firsts[event] = firsts[max(own, its)] = min(own, its)
    for event in range(len(firsts)):
        firsts[event] = firsts[firsts[event]]
    return mates


@inner_routine
def _first_of(firsts: np.ndarray, event: int) -> int:
    while firsts[event] != event:
        event = firsts[event]
    return event


@inner_kernel
def _link(
    graph: Sides,
    weights: np.ndarray,
    starts: np.ndarray,
    nodes: np.ndarray,
    search: _Search,
    to_sides: np.ndarray,
    pairs: np.ndarray,
) -> int:
    """Search from a few consecutive events at once, and list their links to later ones, as far as there is room.

    Return the number of links.
    """
    (reach, detour, slack, unknown, distances, lengths), count = search, 0
    for shot in range(len(weights)):
        weight, filled = weights[shot], 0
        for group in range(starts[shot], starts[shot + 1], _SOURCES):
            end = min(group + _SOURCES, starts[shot + 1])
            first, last = max(0, nodes[group] - detour), min(len(graph.detectors), nodes[end - 1] + max(reach, detour))
            for arc in range(uint64(graph.starts[max(first, filled)]), uint64(graph.starts[last])):
                lengths[arc] = max(weight[graph.arc_edges[arc]], _LEAST_WEIGHT)
            filled = last
            for event in range(group, end):
                distances[nodes[event], event - group] = 0
            # Each sweep lowers far fewer distances than the one before. Once that is one a node, hardly any are left.
            relax(distances, first, last, graph.starts, graph.neighbours, lengths, last - first)
            for one in range(group, end):
                left, right = distances[nodes[one], _SOURCES], distances[nodes[one], _SOURCES + 1]
                to_sides[0, one], to_sides[1, one] = left, right
                for other in range(one + 1, starts[shot + 1]):
                    if nodes[other] >= min(last, nodes[one] + reach):
                        break
                    cost = distances[nodes[other], one - group]
                    its_left, its_right = distances[nodes[other], _SOURCES], distances[nodes[other], _SOURCES + 1]
                    apart = min(left, right) + min(its_left, its_right)
                    if cost < min(left + its_left, right + its_right, apart + slack, unknown[0, 0]):
                        if count < len(pairs):
                            pairs[count].one, pairs[count].other, pairs[count].cost = one, other, cost
                        count += 1
            for node in range(first, last):
                store(distances, node, load(unknown, 0))
    return count


@kernel
def _weigh(
    linked: Graph, to_sides: np.ndarray, members: np.ndarray, starts: np.ndarray, slack: float, matched: Matched
) -> None:
    """Fill in each cluster's gaps and pieces. What is left of one without its doubt is weighed again."""
    mates = np.empty((2, len(members)), np.int64)
    for cluster in range(len(starts) - 1):
        own = members[starts[cluster] : starts[cluster + 1]]
        while len(own):
            across = float(UNREACHABLE)
            for event in own:
                across = min(across, to_sides[0, event] + to_sides[1, event])
            cost = cost_of_left(linked, to_sides, across, own, mates)
            best = mates[int(cost < 0)]
            for k, event in enumerate(own):
                mate = best[k] if best[k] >= 0 else event
                matched.before[event], matched.after[event] = max(event - mate, 0), max(mate - event, 0)
                matched.gaps[event] = np.inf if best[k] == LEFT else -np.inf
            if abs(cost) >= slack:
                matched.gaps[own[0]] = np.copysign(cost, matched.gaps[own[0]])
                break
            doubt, own = _split_off_doubt(own, mates)
            matched.gaps[doubt[0]] = np.copysign(cost, matched.gaps[doubt[0]])
            for event in doubt:
                matched.before[event], matched.after[event] = event - doubt[0], doubt[-1] - event


@routine
def _split_off_doubt(events: np.ndarray, mates: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the events whose mates differ between the classes, and the others.

    If none differ, the doubt is a path across the whole code, and all the events are in it.
    """
    differs = mates[0, : len(events)] != mates[1, : len(events)]
    return (events[differs], events[~differs]) if differs.any() else (events, events[:0])
