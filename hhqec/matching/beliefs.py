"""Belief propagation between the faults, their edges and the detectors.

Passing messages through the edges, and not straight from faults to detectors, removes the four-cycles that spoil
belief propagation on a detector error model. The faults of one edge are taken to exclude each other.
"""

import math
import threading
from collections.abc import Callable, Collection
from typing import NamedTuple

import numpy as np

from hhqec.base.jit import in_threads, inner_kernel
from hhqec.matching.flags import LEAST_ODDS
from hhqec.matching.graph import MatchingGraph
from hhqec.problems.faults import Symptom, combine

ITERATIONS, _ITERATIONS_IN_STEP = 6, 10
# Faults that answer together overshoot, unless each keeps this share of its last message.
INERTIA = np.float32(0.3)
# Shots are the innermost axis, so that each loop is a run of vector instructions.
_LANES = 64
_ONE, SURE, VAGUE, MOST_ODDS = map(np.float32, (1, 1 - 1e-6, 1e-3, 1e3))
_BUFFERS = threading.local()


class Tables(NamedTuple):
    """An *arc* is one end of an edge: arcs 2e and 2e+1 belong to edge e."""

    alone: np.ndarray  # for each edge: the odds of the faults that are just that edge
    odds: np.ndarray  # for each fault of several edges
    own_rows: np.ndarray  # for each of those: its place among a shot's own odds, or 0 if it has none
    fault_starts: np.ndarray
    fault_edges: np.ndarray
    arc_starts: np.ndarray  # for each detector
    arcs: np.ndarray
    order: np.ndarray  # of the detectors, which every other iteration reverses
    iterations: int
    in_step: bool  # whether all faults answer the same beliefs, where otherwise each sees what the last has changed


class Beliefs:
    """`in_step` is the schedule that a GPU can follow, in `beliefs_torch.py`. It needs more iterations.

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
        self.variable, own_rows = [*zip(graph.edges, alone.tolist(), strict=True)], np.zeros(len(shared), np.int64)
        for fault, (edges, odds) in enumerate(shared if varied else ()):
            if (symptom := combine(graph.edges[edge] for edge in edges)) in varied:
                own_rows[fault] = len(self.variable)
                self.variable.append((symptom, odds))
        self._usual = np.array([odds for _, odds in self.variable], np.float32)
        arcs = np.argsort(graph.ends.ravel(), kind="stable")
        self.tables = tables = Tables(
            alone=alone,
            odds=np.array([odds for _, odds in shared], np.float32),
            own_rows=own_rows,
            fault_starts=np.cumsum([0, *(len(edges) for edges, _ in shared)]),
            fault_edges=np.array([edge for edges, _ in shared for edge in edges], np.int64),
            arc_starts=np.searchsorted(graph.ends.ravel()[arcs], np.arange(graph.num_detectors + 1)),
            arcs=arcs,
            order=np.argsort(self.colours, kind="stable"),
            iterations=_ITERATIONS_IN_STEP if in_step else ITERATIONS,
            in_step=in_step,
        )
        self._edges, self._messages = len(alone), len(tables.fault_edges)
        self._widest = max(np.diff(starts).max(initial=0) for starts in (tables.fault_starts, tables.arc_starts))

    def __call__(self, detectors: np.ndarray) -> np.ndarray:
        """float32 (4, primary edges, shots), all as odds.

        Row 0 is each edge's prior given the other sectors, and row 1 is the odds against it from its own
        detectors. Rows 2 and 3 are the same halfway through the iterations, and show whether they have settled.
        """
        beliefs = np.empty((4, self._primary, len(detectors)), np.float32)

        def keep(rows: slice, result: np.ndarray) -> None:
            beliefs[:, :, rows] = result

        self._each_block(detectors, keep)
        return beliefs

    def weights(self, detectors: np.ndarray, own: np.ndarray | None = None) -> np.ndarray:
        """float32 (shots, primary edges): minus the logarithm of each edge's prior given the other sectors.

        `own` is each shot's odds for the faults of `variable`.
        """
        if not self._messages:
            odds = np.tile(self.tables.alone, (len(detectors), 1)) if own is None else own
            return -np.log(odds[:, : self._primary])
        weights = np.empty((len(detectors), self._primary), np.float32)
        self._each_block(detectors, lambda rows, result: _transpose(-np.log(result[0]), weights[rows]), own)
        return weights

    def _each_block(
        self, detectors: np.ndarray, use: Callable[[slice, np.ndarray], None], own: np.ndarray | None = None
    ) -> None:
        def work(rows: slice) -> None:
            for start in range(rows.start, rows.stop, _LANES):
                block = detectors[part := slice(start, min(start + _LANES, rows.stop))]
                signs = np.ones((block.shape[1], -(-len(block) // 8) * 8), np.float32)
                _transpose(1 - 2 * block.astype(np.float32), signs[:, : len(block)])
                result, from_fault, from_detector, scratch, least = self._memory(signs.shape[1])
                from_detector.fill(1)
                least[:] = self._usual[:, None]
                if own is not None:
                    least[:, : len(block)] = own[part].T
                _propagate(signs, result, from_fault, from_detector, scratch, least, self.tables)
                use(part, result[:4, : self._primary, : len(block)])

        in_threads(work, len(detectors))

    def _memory(self, lanes: int) -> list[np.ndarray]:
        """Each thread keeps one buffer, since fresh pages for a long experiment cost as much as the work."""
        rows = (5, self._edges), (self._messages,), (2 * self._edges,), (self._widest + 1,), (len(self._usual),)
        shapes = [(*each, lanes) for each in rows]
        ends = np.cumsum([math.prod(shape) for shape in shapes])
        if len(getattr(_BUFFERS, "floats", ())) < ends[-1]:
            _BUFFERS.floats = np.ones(ends[-1], np.float32)
        return [part.reshape(shape) for part, shape in zip(np.split(_BUFFERS.floats, ends), shapes, strict=False)]


def _colours(graph: MatchingGraph) -> np.ndarray:
    """For each detector, the lowest number that none of its earlier neighbours has."""
    earlier: list[list[int]] = [[] for _ in range(graph.num_detectors + 1)]
    for low, high in np.sort(graph.ends, axis=1).tolist():
        earlier[high].append(low)
    colours: list[int] = []
    for neighbours in earlier[:-1]:
        taken = {colours[k] for k in neighbours}
        colours.append(next(colour for colour in range(len(taken) + 1) if colour not in taken))
    return np.array(colours)


@inner_kernel
def _transpose(source: np.ndarray, target: np.ndarray) -> None:
    """In tiles, which stay in the cache however long the rows are."""
    for top in range(0, source.shape[0], _LANES):
        for first in range(0, source.shape[1], _LANES):
            for column in range(first, min(first + _LANES, source.shape[1])):
                for row in range(top, min(top + _LANES, source.shape[0])):
                    target[column, row] = source[row, column]


@inner_kernel
def _propagate(
    signs: np.ndarray,
    beliefs: np.ndarray,
    from_fault: np.ndarray,
    from_detector: np.ndarray,
    scratch: np.ndarray,
    alone: np.ndarray,
    tables: Tables,
) -> None:
    odds, fault_starts, fault_edges = tables.odds, tables.fault_starts, tables.fault_edges
    arc_starts, arcs, lanes, edges = tables.arc_starts, tables.arcs, signs.shape[1], len(tables.alone)
    prior, against, summed = beliefs[0], beliefs[1], beliefs[4]
    terms, product = scratch[1:], scratch[0]
    at_once, inertia = np.float32(not tables.in_step), INERTIA * np.float32(tables.in_step)
    # A long experiment's messages do not fit in the cache, so each iteration goes through them only once.
    for edge in range(edges):
        summed[edge, 0] = 0
    for fault in range(len(odds)):
        for k in range(fault_starts[fault], fault_starts[fault + 1]):
            summed[fault_edges[k], 0] += odds[fault]
    for edge in range(edges):
        own, start = prior[edge], summed[edge, 0]
        for lane in range(lanes):
            own[lane] = start + alone[edge, lane]

    for iteration in range(tables.iterations):
        for index in range(len(signs)):
            detector = tables.order[len(signs) - 1 - index if iteration % 2 else index]
            first, degree = arc_starts[detector], arc_starts[detector + 1] - arc_starts[detector]
            for lane in range(lanes):
                product[lane] = signs[detector, lane]
            for k in range(degree):
                arc = arcs[first + k]
                own, far, term = prior[arc >> 1], from_detector[arc ^ 1], terms[k]
                for lane in range(lanes):
                    x = own[lane] * far[lane]
                    bias = (_ONE - x) / (_ONE + x)
                    bias = bias if abs(bias) > VAGUE else VAGUE
                    term[lane] = bias
                    product[lane] *= bias
            for k in range(degree):
                message, term = from_detector[arcs[first + k]], terms[k]
                for lane in range(lanes):
                    bias = min(max(product[lane] / term[lane], -SURE), SURE)
                    message[lane] = (_ONE - bias) / (_ONE + bias)
        for edge in range(edges):
            near, far, row = from_detector[2 * edge], from_detector[2 * edge + 1], against[edge]
            for lane in range(lanes):
                row[lane] = _ONE / (near[lane] * far[lane])
            total, least = summed[edge], alone[edge]
            for lane in range(lanes):
                total[lane] = least[lane]

        for fault in range(len(odds)):
            first, degree = fault_starts[fault], fault_starts[fault + 1] - fault_starts[fault]
            chance = odds[fault]
            own_row = tables.own_rows[fault]
            for lane in range(lanes):
                product[lane] = chance
            for lane in range(lanes if own_row else 0):
                product[lane] = alone[own_row, lane]
            for k in range(degree):
                edge = fault_edges[first + k]
                own, row, message, term, least = (
                    prior[edge],
                    against[edge],
                    from_fault[first + k],
                    terms[k],
                    alone[edge],
                )
                for lane in range(0 if iteration else lanes):
                    message[lane] = chance
                for lane in range(lanes):
                    rivals = row[lane] + max(own[lane] - message[lane], least[lane])
                    term[lane] = rivals
                    product[lane] /= rivals
            for k in range(degree):
                own, message, term = prior[fault_edges[first + k]], from_fault[first + k], terms[k]
                for lane in range(lanes):
                    updated = (_ONE - inertia) * min(product[lane] * term[lane], MOST_ODDS) + inertia * message[lane]
                    own[lane] += at_once * (updated - message[lane])
                    message[lane] = updated
                total = summed[fault_edges[first + k]]
                for lane in range(lanes):
                    total[lane] += message[lane]
        # The running sums in `prior` lose small terms to rounding.
        for edge in range(edges):
            own, total = prior[edge], summed[edge]
            for lane in range(lanes):
                own[lane] = total[lane]
        if iteration == ITERATIONS // 2 - 1:
            for edge in range(edges):
                for lane in range(lanes):
                    beliefs[2, edge, lane], beliefs[3, edge, lane] = prior[edge, lane], against[edge, lane]
