"""Belief propagation between the faults, their edges and the detectors.

Passing messages through the edges, and not straight from faults to detectors, removes the four-cycles that spoil
belief propagation on a detector error model. The faults of one edge are taken to exclude each other.
"""

import threading
from collections.abc import Callable, Collection
from typing import NamedTuple

import numpy as np
from numba import uint64

from hhqec.base import tuned
from hhqec.base.jit import in_threads, inner_kernel, inner_routine
from hhqec.base.lanes import lane_count, larger, load, rows_of_lanes, smaller, store, where_above
from hhqec.matching.flags import LEAST_ODDS
from hhqec.matching.graph import MatchingGraph
from hhqec.problems.faults import Symptom, combine

INERTIA = np.float32(tuned.BELIEF_INERTIA)
_LANES = lane_count(np.float32)
SURE, VAGUE, MOST_ODDS = map(np.float32, (1 - 1e-6, 1e-3, 1e3))
_BUFFERS = threading.local()


class Tables(NamedTuple):
    """The graph on which beliefs are passed. An *arc* is one end of an edge: arcs 2e and 2e+1 belong to edge e."""

    alone: np.ndarray  # for each edge: the odds of the faults that are just that edge
    shared: np.ndarray  # for each edge: the summed odds of the others
    odds: np.ndarray  # for each fault of several edges
    own_rows: np.ndarray  # for each of those: its place among a shot's own odds, or 0 if it has none
    fault_starts: np.ndarray
    fault_edges: np.ndarray
    arc_starts: np.ndarray  # for each detector
    arcs: np.ndarray
    order: np.ndarray  # of the detectors, which every other iteration reverses
    iterations: int
    in_step: bool  # whether all faults answer the same beliefs, where otherwise each sees what the last has changed


class _Memory(NamedTuple):
    """Working memory, with one shot in each lane. All but the signs and the terms are odds."""

    signs: np.ndarray  # for each detector: -1 if it fired, and else 1
    own: np.ndarray  # for each fault of `Beliefs.variable`
    prior: np.ndarray  # for each edge: given all but its own detectors
    against: np.ndarray  # for each edge: from its own detectors
    summed: np.ndarray  # for each edge: its next prior
    from_fault: np.ndarray  # for each edge of each fault
    from_detector: np.ndarray  # for each arc
    terms: np.ndarray  # for each edge of the fault or the detector in hand


class Beliefs:
    """Belief propagation on one matching graph.

    With `in_step` it follows the schedule that a GPU can, as in `beliefs_torch.py`, which needs more iterations.

    Its detectors go by `colours`, so that those which are taken together share no edge.

    Attributes:
        variable: the symptom and the usual odds of each fault that a shot may give odds of its own. These are the
            faults of a single edge, in the edges' order, and then those of several that are among `varied`.
    """

    def __init__(self, graph: MatchingGraph, *, in_step: bool = False, varied: Collection[Symptom] = ()) -> None:
        self._primary = graph.num_primary
        self.colours = _colours(graph) if in_step else np.arange(graph.num_detectors)
        alone = np.full(len(graph.ends), LEAST_ODDS, np.float32)
        shared = [(edges, odds) for edges, odds in graph.faults if len(edges) > 1]
        for edges, odds in graph.faults:
            if len(edges) == 1:
                alone[edges] += odds
        summed = np.zeros_like(alone)
        for edges, odds in shared:
            summed[edges] += np.float32(odds)
        self.variable, own_rows = [*zip(graph.edges, alone.tolist(), strict=True)], np.zeros(len(shared), np.int64)
        for fault, (edges, odds) in enumerate(shared if varied else ()):
            if (symptom := combine(graph.edges[edge] for edge in edges)) in varied:
                own_rows[fault] = len(self.variable)
                self.variable.append((symptom, odds))
        self._usual = np.array([odds for _, odds in self.variable], np.float32)
        arcs = np.argsort(graph.ends.ravel(), kind="stable")
        self.tables = tables = Tables(
            alone=alone,
            shared=summed,
            odds=np.array([odds for _, odds in shared], np.float32),
            own_rows=own_rows,
            fault_starts=np.cumsum([0, *(len(edges) for edges, _ in shared)]),
            fault_edges=np.array([edge for edges, _ in shared for edge in edges], np.int64),
            arc_starts=np.searchsorted(graph.ends.ravel()[arcs], np.arange(graph.num_detectors + 1)),
            arcs=arcs,
            order=np.argsort(self.colours, kind="stable"),
            iterations=tuned.BELIEF_ITERATIONS_IN_STEP if in_step else tuned.BELIEF_ITERATIONS,
            in_step=in_step,
        )
        count, messages = len(alone), len(tables.fault_edges)
        widest = max(np.diff(starts).max(initial=0) for starts in (tables.fault_starts, tables.arc_starts))
        self._rows = graph.num_detectors, len(self._usual), count, count, count, messages, 2 * count, widest

    def weights(self, detectors: np.ndarray, own: np.ndarray | None = None) -> np.ndarray:
        """Return minus the logarithm of each primary edge's odds, given the other sectors, as float32 (shots, edges).

        `own` is each shot's odds for the faults of `variable`.
        """
        if not len(self.tables.odds):
            odds = np.tile(self.tables.alone, (len(detectors), 1)) if own is None else own
            return -np.log(odds[:, : self._primary])
        weights = np.empty((len(detectors), self._primary), np.float32)

        def keep(rows: slice, memory: _Memory) -> None:
            weights[rows] = memory.prior[: self._primary, : rows.stop - rows.start].T

        self.each_block(detectors, keep, own)
        return -np.log(weights)

    def each_block(
        self, detectors: np.ndarray, use: Callable[[slice, _Memory], None], own: np.ndarray | None = None
    ) -> None:
        """Propagate the beliefs of sixteen shots at a time, and hand each result to `use`.

        Lanes past the last shot keep what they held.
        """

        def work(rows: slice) -> None:
            memory = self._memory()
            memory.signs.fill(1)
            memory.own[:] = self._usual[:, None]
            for start in range(rows.start, rows.stop, _LANES):
                block = detectors[part := slice(start, min(start + _LANES, rows.stop))]
                memory.signs[:, : len(block)] = (1 - 2 * block.astype(np.int8)).T
                if own is not None:
                    memory.own[:, : len(block)] = own[part].T
                _propagate(self.tables, memory)
                use(part, memory)

        in_threads(work, len(detectors))

    def _memory(self) -> _Memory:
        """Return this thread's working memory.

        It is kept, since fresh pages for a long experiment cost as much as the work.
        """
        ends = np.cumsum(self._rows)
        if len(getattr(_BUFFERS, "rows", ())) < ends[-1]:
            _BUFFERS.rows = rows_of_lanes(ends[-1], np.float32)
        return _Memory(*np.split(_BUFFERS.rows, ends)[:-1])


def _colours(graph: MatchingGraph) -> np.ndarray:
    """Colour the detectors: each gets the lowest number that none of its earlier neighbours has."""
    earlier: list[list[int]] = [[] for _ in range(graph.num_detectors + 1)]
    for low, high in np.sort(graph.ends, axis=1).tolist():
        earlier[high].append(low)
    colours: list[int] = []
    for neighbours in earlier[:-1]:
        taken = {colours[k] for k in neighbours}
        colours.append(next(colour for colour in range(len(taken) + 1) if colour not in taken))
    return np.array(colours)


@inner_kernel
def _propagate(tables: Tables, memory: _Memory) -> None:
    edges, prior, summed = len(tables.alone), memory.prior, memory.summed
    for edge in range(edges):
        store(prior, edge, load(memory.own, edge) + tables.shared[edge])
        store(memory.from_detector, 2 * edge, 1)
        store(memory.from_detector, 2 * edge + 1, 1)
    for iteration in range(tables.iterations):
        _answer_detectors(tables, memory, iteration % 2)
        for edge in range(edges):
            both = load(memory.from_detector, 2 * edge) * load(memory.from_detector, 2 * edge + 1)
            store(memory.against, edge, 1 / both)
            store(summed, edge, load(memory.own, edge))
        _answer_faults(tables, memory, iteration == 0)
        # The running sums in `prior` lose small terms to rounding.
        for edge in range(edges):
            store(prior, edge, load(summed, edge))


@inner_routine
def _answer_detectors(tables: Tables, memory: _Memory, backwards: int) -> None:
    """Update the messages from detectors to edges.

    Each detector tells each of its edges the odds that its other edges leave it unexplained.
    """
    count, messages = len(memory.signs), memory.from_detector
    for index in range(count):
        detector = tables.order[count - 1 - index if backwards else index]
        first, last = tables.arc_starts[detector], tables.arc_starts[detector + 1]
        product = load(memory.signs, detector)
        for k in range(first, last):
            arc = tables.arcs[uint64(k)]
            odds = load(memory.prior, arc >> 1) * load(messages, arc ^ 1)
            bias = (1 - odds) / (1 + odds)
            bias = where_above(larger(bias, 0 - bias), VAGUE, bias, VAGUE)
            store(memory.terms, k - first, bias)
            product *= bias
        for k in range(first, last):
            bias = smaller(larger(product / load(memory.terms, k - first), -SURE), SURE)
            store(messages, tables.arcs[uint64(k)], (1 - bias) / (1 + bias))


@inner_routine
def _answer_faults(tables: Tables, memory: _Memory, is_first: bool) -> None:
    """Update the messages from faults to edges.

    Each fault tells each of its edges its own odds, given how its other edges could be explained without it.
    """
    prior, messages, inertia = memory.prior, memory.from_fault, INERTIA * np.float32(tables.in_step)
    for fault in range(len(tables.odds)):
        first, last = tables.fault_starts[fault], tables.fault_starts[fault + 1]
        usual, own_row = tables.odds[fault], tables.own_rows[fault]
        product = load(memory.own, own_row) * np.float32(own_row > 0) + usual * np.float32(own_row == 0)
        for k in range(first, last):
            edge = tables.fault_edges[uint64(k)]
            if is_first:
                store(messages, k, usual)
            others = larger(load(prior, edge) - load(messages, k), load(memory.own, edge))
            rivals = load(memory.against, edge) + others
            store(memory.terms, k - first, rivals)
            product /= rivals
        for k in range(first, last):
            edge, former = tables.fault_edges[uint64(k)], load(messages, k)
            updated = (1 - inertia) * smaller(product * load(memory.terms, k - first), MOST_ODDS) + inertia * former
            store(messages, k, updated)
            store(memory.summed, edge, load(memory.summed, edge) + updated)
            if not tables.in_step:
                store(prior, edge, load(prior, edge) + (updated - former))
