"""The order in which a sum goes through the detectors.

A detector is *open* from the first fault that touches it until its own turn, when its remaining faults are folded in
and it is closed. A sum's cost is exponential in its *width*, the most detectors and observables open at once.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import scipy.sparse
from scipy.sparse.csgraph import laplacian, reverse_cuthill_mckee
from scipy.special import logsumexp

from hhqec.base.jit import interpreted, kernel
from hhqec.problems.faults import Symptom, to_matrix

_WINDOWS = (1, 4, 8, 16, 32, 64, 256)
_MOST_SPECTRAL_DETECTORS, _MOST_INTERPRETED_LINKS = 1000, 1000


class Order(NamedTuple):
    """`detectors` in the order of closing, and the most that are open at once."""

    detectors: np.ndarray
    most_open: int

    def steps_of(self, symptoms: Sequence[Symptom]) -> np.ndarray:
        """Return the step at which each fault is folded in: that of its first detector, or 0 if it has none."""
        count, step_of = len(self.detectors), np.argsort(self.detectors).tolist()
        return np.array([min((step_of[k] for k in each if k < count), default=0) for each in symptoms], np.int64)

    def fitting(self, symptoms: Sequence[Symptom], pairs: Sequence[Symptom], room: int) -> list[Symptom]:
        """Return those of the `pairs` that can be added as faults, one after another, while the width grows by at most
        `room`.
        """
        count, closes = len(self.detectors), np.argsort(self.detectors)
        neighbours = neighbours_of(symptoms, count)
        opens = np.minimum.reduceat(closes[neighbours.indices], neighbours.indptr[:-1])
        open_at = np.bincount(opens, minlength=count).cumsum() - np.arange(count)
        kept = []
        for pair in pairs:
            early, late = sorted(pair, key=lambda detector: closes[detector])
            longer = open_at[closes[early] : opens[late]]
            if longer.max(initial=0) < self.most_open + room:
                longer += 1
                opens[late] = min(opens[late], closes[early])
                kept.append(pair)
        return kept


def neighbours_of(symptoms: Sequence[Symptom], detectors: int) -> scipy.sparse.csr_matrix:
    """Return a sparse matrix that says which detectors share a fault. Each is its own neighbour."""
    width = max((symptom[-1] + 1 for symptom in symptoms if symptom), default=0)
    touches = to_matrix(symptoms, max(width, detectors))[:, :detectors].astype(bool)
    return (touches.T @ touches + scipy.sparse.eye(detectors, dtype=bool)).tocsr()


def narrow_order(symptoms: Sequence[Symptom], detectors: int) -> Order:
    """Return the order of the detectors that makes the sum cheapest, among several greedy ones.

    Each closes, among the first few detectors left in a rough order, the one that opens the fewest others. Without
    that window it could run down one sector to the end of time, and leave all the others open.
    """
    neighbours = neighbours_of(symptoms, detectors)
    # A small problem is done sooner than the kernel is compiled.
    greedy = _greedy if neighbours.nnz > _MOST_INTERPRETED_LINKS else interpreted(_greedy)
    candidates: list[tuple[float, int, np.ndarray, int]] = []
    for rough in _rough_orders(neighbours):
        for window in _WINDOWS:
            closed, widths = greedy(neighbours.indptr, neighbours.indices, rough.astype(np.int64), window)
            candidates.append((round(logsumexp(widths * np.log(2)), 6), len(candidates), closed, int(widths.max())))
    return Order(*min(candidates)[2:])


def _rough_orders(neighbours: scipy.sparse.csr_matrix) -> Iterator[np.ndarray]:
    """Yield orders to start from: the detectors' own, which is usually by time, a breadth-first one, and those along
    the graph's two longest axes.
    """
    count = neighbours.shape[0]
    yield np.arange(count)
    yield reverse_cuthill_mckee(neighbours, symmetric_mode=True)
    if count <= _MOST_SPECTRAL_DETECTORS:
        values, vectors = np.linalg.eigh(laplacian(neighbours.astype(float)).toarray())
        for axis in vectors.T[values > 1e-9][:2]:
            yield np.argsort((axis * np.sign(axis[np.abs(axis) > 1e-6][0])).round(6), kind="stable")


@kernel
def _greedy(
    starts: np.ndarray, neighbours: np.ndarray, rough: np.ndarray, window: int
) -> tuple[np.ndarray, np.ndarray]:
    """Return one greedy order, and the number of open detectors at each of its steps."""
    order, widths = rough.copy(), np.zeros(len(rough), np.int64)
    unopened = (starts[1:] - starts[:-1]).astype(np.int64)
    is_open, opened = np.zeros(len(rough), np.bool_), 0
    for step in range(len(order)):
        best = step
        for place in range(step, min(step + window, len(order))):
            if unopened[order[place]] < unopened[order[best]]:
                best = place
        detector = order[best]
        for place in range(best, step, -1):
            order[place] = order[place - 1]
        order[step] = detector
        for neighbour in neighbours[starts[detector] : starts[detector + 1]]:
            if not is_open[neighbour]:
                is_open[neighbour] = True
                opened += 1
                for other in neighbours[starts[neighbour] : starts[neighbour + 1]]:
                    unopened[other] -= 1
        widths[step] = opened - step
    return order, widths
