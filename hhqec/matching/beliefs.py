"""Belief propagation between the faults, their edges and the detectors.

Passing messages through the edges, and not straight from faults to detectors, removes the four-cycles that spoil
belief propagation on a detector error model. The faults of one edge are taken to exclude each other.
"""

import math
import threading
from collections.abc import Callable

import numpy as np

from hhqec.base.jit import in_threads, inner_kernel
from hhqec.matching.flags import LEAST_ODDS
from hhqec.matching.graph import MatchingGraph

ITERATIONS = 6
# Shots are the innermost axis, so that each loop is a run of vector instructions.
_LANES = 64
_ONE, _SURE, _VAGUE, _MOST_ODDS = map(np.float32, (1, 1 - 1e-6, 1e-3, 1e3))
_BUFFERS = threading.local()


class Beliefs:
    def __init__(self, graph: MatchingGraph) -> None:
        self._primary = graph.num_primary
        alone = np.full(len(graph.ends), LEAST_ODDS, np.float32)
        shared = [(edges, odds) for edges, odds in graph.faults if len(edges) > 1]
        for edges, odds in graph.faults:
            if len(edges) == 1:
                alone[edges] += odds
        arcs = np.argsort(graph.ends.ravel(), kind="stable")
        self._tables = (
            alone,
            np.array([odds for _, odds in shared], np.float32),
            np.cumsum([0, *(len(edges) for edges, _ in shared)]),
            np.array([edge for edges, _ in shared for edge in edges], np.int64),
            np.searchsorted(graph.ends.ravel()[arcs], np.arange(graph.num_detectors + 1)),
            arcs,
        )
        self._edges, self._messages = len(alone), len(self._tables[3])
        self._widest = max(np.diff(self._tables[k]).max(initial=0) for k in (2, 4))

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

    def weights(self, detectors: np.ndarray) -> np.ndarray:
        """float32 (shots, primary edges): minus the logarithm of each edge's prior given the other sectors."""
        if not self._messages:
            return np.tile(-np.log(self._tables[0][: self._primary]), (len(detectors), 1))
        weights = np.empty((len(detectors), self._primary), np.float32)
        self._each_block(detectors, lambda rows, result: _transpose(-np.log(result[0]), weights[rows]))
        return weights

    def _each_block(self, detectors: np.ndarray, use: Callable[[slice, np.ndarray], None]) -> None:
        def work(rows: slice) -> None:
            for start in range(rows.start, rows.stop, _LANES):
                block = detectors[start : min(start + _LANES, rows.stop)]
                signs = np.ones((block.shape[1], -(-len(block) // 8) * 8), np.float32)
                _transpose(1 - 2 * block.astype(np.float32), signs[:, : len(block)])
                result, from_fault, from_detector, scratch = self._memory(signs.shape[1])
                from_detector.fill(1)
                _propagate(signs, result, from_fault, from_detector, scratch, *self._tables)
                use(slice(start, start + len(block)), result[:4, : self._primary, : len(block)])

        in_threads(work, len(detectors))

    def _memory(self, lanes: int) -> list[np.ndarray]:
        """Each thread keeps one buffer, since fresh pages for a long experiment cost as much as the work."""
        shapes = [
            (*rows, lanes) for rows in ((5, self._edges), (self._messages,), (2 * self._edges,), (self._widest + 1,))
        ]
        ends = np.cumsum([math.prod(shape) for shape in shapes])
        if len(getattr(_BUFFERS, "floats", ())) < ends[-1]:
            _BUFFERS.floats = np.ones(ends[-1], np.float32)
        return [part.reshape(shape) for part, shape in zip(np.split(_BUFFERS.floats, ends), shapes, strict=False)]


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
    odds: np.ndarray,
    fault_starts: np.ndarray,
    fault_edges: np.ndarray,
    arc_starts: np.ndarray,
    arcs: np.ndarray,
) -> None:
    lanes, edges = signs.shape[1], len(alone)
    prior, against, summed = beliefs[0], beliefs[1], beliefs[4]
    terms, product = scratch[1:], scratch[0]
    # A long experiment's messages do not fit in the cache, so each iteration goes through them only once.
    for edge in range(edges):
        summed[edge, 0] = alone[edge]
    for fault in range(len(odds)):
        for k in range(fault_starts[fault], fault_starts[fault + 1]):
            summed[fault_edges[k], 0] += odds[fault]
    for edge in range(edges):
        own, start = prior[edge], summed[edge, 0]
        for lane in range(lanes):
            own[lane] = start

    for iteration in range(ITERATIONS):
        for index in range(len(signs)):
            detector = len(signs) - 1 - index if iteration % 2 else index
            first, degree = arc_starts[detector], arc_starts[detector + 1] - arc_starts[detector]
            for lane in range(lanes):
                product[lane] = signs[detector, lane]
            for k in range(degree):
                arc = arcs[first + k]
                own, far, term = prior[arc >> 1], from_detector[arc ^ 1], terms[k]
                for lane in range(lanes):
                    x = own[lane] * far[lane]
                    bias = (_ONE - x) / (_ONE + x)
                    bias = bias if abs(bias) > _VAGUE else _VAGUE
                    term[lane] = bias
                    product[lane] *= bias
            for k in range(degree):
                message, term = from_detector[arcs[first + k]], terms[k]
                for lane in range(lanes):
                    bias = min(max(product[lane] / term[lane], -_SURE), _SURE)
                    message[lane] = (_ONE - bias) / (_ONE + bias)
        for edge in range(edges):
            near, far, row = from_detector[2 * edge], from_detector[2 * edge + 1], against[edge]
            for lane in range(lanes):
                row[lane] = _ONE / (near[lane] * far[lane])
            total, least = summed[edge], alone[edge]
            for lane in range(lanes):
                total[lane] = least

        for fault in range(len(odds)):
            first, degree = fault_starts[fault], fault_starts[fault + 1] - fault_starts[fault]
            chance = odds[fault]
            for lane in range(lanes):
                product[lane] = chance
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
                    rivals = row[lane] + max(own[lane] - message[lane], least)
                    term[lane] = rivals
                    product[lane] /= rivals
            for k in range(degree):
                own, message, term = prior[fault_edges[first + k]], from_fault[first + k], terms[k]
                for lane in range(lanes):
                    updated = min(product[lane] * term[lane], _MOST_ODDS)
                    own[lane] += updated - message[lane]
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
