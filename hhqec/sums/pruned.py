"""The pruned sum over faults, for problems of any width, on all cores."""

from typing import Any, NamedTuple

import numpy as np

from hhqec.errors import InputError
from hhqec.jit import in_threads, inner_kernel
from hhqec.problems.faults import Faults, combine
from hhqec.sums.beam import Beam, sum_shot
from hhqec.sums.frontier import Frontier, make_frontier
from hhqec.sums.order import narrow_order
from hhqec.sums.outlook import Beliefs, Prior, look_ahead

DEFAULT_EFFORT, MOST_EFFORT = 1024, 1 << 18
# The first pass has this share of the effort. It settles the shots whose answer it gives this probability or more.
_FIRST_PASS_SHARE, _SETTLED = 8, 0.995
_LEAST_GAP = 1e-30
# Faults times states times shots in one call of the kernel, which no signal can interrupt.
_CHUNK_WORK = 1 << 29


class Posterior(NamedTuple):
    """For each shot: the likeliest flips, each flip's probability, and that of the likeliest flips together."""

    flips: np.ndarray
    probabilities: np.ndarray
    confidence: np.ndarray


class _Effort(NamedTuple):
    """At most `states` are kept, and none with less than `gap` times the best score."""

    states: int
    gap: float

    @staticmethod
    def of(states: int) -> "_Effort":
        return _Effort(states, min(0.01, 0.15 * states**-1.5))


class PrunedSum:
    """`faults` are independent. One that is more likely than not is taken as given, and undone with the rest."""

    def __init__(self, faults: Faults, detectors: int, observables: int) -> None:
        given = np.zeros(detectors + observables, np.uint8)
        given[list(combine(symptom for symptom, p in faults.items() if p > 0.5))] = 1
        self._given_events, self._given_flips = np.split(given, [detectors])
        rates = {symptom: min(p, 1 - p) for symptom, p in faults.items() if 0 < p < 1}
        order = narrow_order(list(rates), detectors)
        self.width = order.most_open + observables
        self._frontier = make_frontier(list(rates), order, observables)
        self._prior = Prior.make(self._frontier, np.array([p / (1 - p) for p in rates.values()]))

    def __call__(self, shots: np.ndarray, effort: int = DEFAULT_EFFORT) -> Posterior:
        """`effort` is the most states that it keeps. A shot whose states all die is tried again with more."""
        events, observables = shots ^ self._given_events, len(self._given_flips)
        flips, probabilities = np.zeros((len(shots), observables), np.uint8), np.zeros((len(shots), observables))
        result = Posterior(flips, probabilities, np.zeros(len(shots)))
        self._pass(events, np.arange(len(shots)), _Effort.of(max(1, effort // _FIRST_PASS_SHARE)), result)
        full = _Effort.of(effort)
        self._pass(events, np.flatnonzero(result.confidence < _SETTLED), full, result)
        while len(dead := np.flatnonzero(result.confidence == 0)):
            if full.states >= MOST_EFFORT and full.gap <= _LEAST_GAP:
                raise InputError(
                    f"The pruned sum finds no faults that explain one of the shots, among {full.states:,} states. "
                    "Check that the shots belong to this model."
                )
            full = _Effort(min(4 * full.states, MOST_EFFORT), max(full.gap**1.5, _LEAST_GAP))
            self._pass(events, dead, full, result)
        probabilities = np.where(self._given_flips, 1 - probabilities, probabilities)
        return Posterior(flips ^ self._given_flips, probabilities, result.confidence)

    def _pass(self, events: np.ndarray, rows: np.ndarray, effort: _Effort, result: Posterior) -> None:
        frontier, events = self._frontier, np.ascontiguousarray(events)

        def work(part: slice) -> None:
            beliefs, beam = Beliefs.make(frontier), Beam.make(frontier, effort.states)
            _sum_shots(frontier, self._prior, beliefs, beam, events, rows[part], effort, result)

        chunk = max(1, _CHUNK_WORK // ((len(frontier.faults) + 1) * effort.states))
        in_threads(work, len(rows), least=min(chunk, 16), most=chunk)


@inner_kernel
def _sum_shots(
    frontier: Frontier,
    prior: Prior,
    beliefs: Beliefs,
    beam: Beam,
    events: np.ndarray,
    rows: np.ndarray,
    effort: _Effort,
    result: Posterior,
) -> None:
    """A shot whose states all die keeps the result that it had."""
    lanes = beliefs.fired.shape[1]
    for first in range(0, len(rows), lanes):
        for lane in range(lanes):
            shot = rows[min(first + lane, len(rows) - 1)]
            for detector in range(events.shape[1]):
                beliefs.fired[detector, lane] = events[shot, detector]
        look_ahead(frontier, prior, beliefs)
        for lane in range(min(lanes, len(rows) - first)):
            shot, outlook = rows[first + lane], beliefs.outlook[:, lane]
            count = sum_shot(frontier, prior.odds, beam, events[shot], outlook, effort.states, effort.gap)
            if count:
                _read_off(beam, count, effort.gap, result, shot)


@inner_kernel
def _read_off(beam: Beam, count: int, gap: float, result: Posterior, shot: int) -> None:
    """Only observables are left in the keys. What was pruned cannot be ruled out, so no probability is below `gap`."""
    total, best, likeliest = 0.0, 0.0, (0, 0)
    for state in range(count):
        for first in range(2):
            total += beam.weights[state, first]
            if beam.weights[state, first] > best:
                best, likeliest = beam.weights[state, first], (state, first)
    result.confidence[shot] = min(best / total, 1 - gap)
    for observable in range(result.flips.shape[1]):
        flipped = 0.0
        for state in range(count):
            for first in range(2):
                flipped += beam.weights[state, first] * _flip(beam, state, first, observable)
        result.probabilities[shot, observable] = min(max(flipped / total, gap), 1 - gap)
        result.flips[shot, observable] = _flip(beam, likeliest[0], likeliest[1], observable)


@inner_kernel
def _flip(beam: Beam, state: int, first: int, observable: int) -> Any:
    slot = observable - 1
    return np.int64(beam.keys[slot >> 6, state] >> np.uint64(slot & 63)) & 1 if observable else first
