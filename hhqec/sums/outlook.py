"""How likely the faults still to come are to explain a detector, by which the pruned sum ranks its states.

Each detector has a *potential*, which multiplies the odds of every fault on it, so that the faults' probabilities
come near what the shot implies. A few passes adjust the potentials: a detector that fired should expect one fault, and
a quiet one none or two. The outlook only ranks: the weights that are summed are the faults' own.
"""

from typing import Any, NamedTuple

import numpy as np
from numba import uint64

from hhqec.base.jit import inlined, inner_kernel, inner_routine
from hhqec.base.lanes import exp, larger, load, log, rows_of_lanes, smaller, store, where_above
from hhqec.base.tuned import BLIND_SHARE, FIRST_POTENTIAL_POWER, OUTLOOK_PASSES, OUTLOOK_POWER
from hhqec.sums.frontier import SPARE_ROWS, Frontier

MOST_POTENTIAL, LEAST_EXPECTED = 12.0, 1e-12
_CACHED_BYTES = 1 << 23
_ONE = np.uint64(1)


class Prior(NamedTuple):
    """The faults' odds, and the sums of them that the outlook needs."""

    odds: np.ndarray  # for each fault, in the frontier's order
    log_totals: np.ndarray  # for each detector: of the summed odds of its faults
    later: np.ndarray  # for each touch: the summed odds of the detector's faults from that step on
    step_odds: np.ndarray  # for each step: the greatest odds of its faults

    @staticmethod
    def make(frontier: Frontier, odds: np.ndarray) -> "Prior":
        count, ordered = len(frontier.closing_slots), odds[frontier.faults].clip(min=1e-30).astype(np.float32)
        prior = Prior(*(np.zeros(size, np.float32) for size in (len(ordered), count, len(frontier.touch_slots), count)))
        set_odds(frontier, ordered, np.empty(count), prior)
        return prior


class Potentials(NamedTuple):
    """The working memory of the outlook, with one shot in each lane. The rows past the detectors are for padding."""

    fired: np.ndarray  # for each detector
    log_potentials: np.ndarray
    potentials: np.ndarray
    expected: np.ndarray  # the number of its faults that happened
    outlook: np.ndarray  # for each touch: the odds that the faults from its step on flip its detector
    by_shot: np.ndarray  # its transpose: a view, or a copy where reading one lane of it would sweep the whole cache

    @staticmethod
    def make(frontier: Frontier) -> "Potentials":
        rows = [len(frontier.closing_slots) + SPARE_ROWS] * 4 + [len(frontier.touch_slots) + 1]
        *others, outlook = (rows_of_lanes(count, np.float32) for count in rows)
        return Potentials._make([*others, outlook, outlook.T.copy() if outlook.nbytes > _CACHED_BYTES else outlook.T])


@inner_routine
def look_ahead(frontier: Frontier, prior: Prior, beliefs: Potentials) -> None:
    """Fill `beliefs.by_shot`, for the shots in `beliefs.fired`."""
    start_potentials(prior, beliefs)
    for _ in range(OUTLOOK_PASSES):
        expect_faults(frontier, prior, beliefs)
        for detector in range(len(prior.log_totals)):
            if_quiet, if_fired = adjusted_potentials(beliefs, detector)
            set_potential(beliefs, detector, where_above(load(beliefs.fired, detector), 0, if_fired, if_quiet))
    fill_outlook(frontier, prior, beliefs)


@inner_routine
def start_potentials(prior: Prior, beliefs: Potentials) -> None:
    count = len(prior.log_totals)
    for spare in range(count, count + SPARE_ROWS):
        set_potential(beliefs, spare, load(beliefs.fired, 0) * 0)
    for detector in range(count):
        total = prior.log_totals[detector]
        if_fired = FIRST_POTENTIAL_POWER * total
        set_potential(beliefs, detector, where_above(load(beliefs.fired, detector), 0, if_fired, total))


@inner_routine
def expect_faults(frontier: Frontier, prior: Prior, beliefs: Potentials) -> None:
    for step in range(len(prior.log_totals)):
        _expect(frontier, prior, beliefs, step)


@inner_routine
def fill_outlook(frontier: Frontier, prior: Prior, beliefs: Potentials) -> None:
    count = len(prior.log_totals)
    for step in range(count - 1, -1, -1):
        _expect(frontier, prior, beliefs, step)
        for touch in range(uint64(frontier.touch_starts[step]), uint64(frontier.touch_starts[step + 1])):
            detector, later = frontier.touch_detectors[touch], prior.later[touch]
            believed = load(beliefs.expected, detector) / load(beliefs.potentials, detector)
            outlook = exp(OUTLOOK_POWER * log(smaller(believed + (BLIND_SHARE * later + LEAST_EXPECTED), 1)))
            store(beliefs.outlook, touch, outlook * np.float32(later > 0))
    store(beliefs.outlook, len(prior.later), 0)
    for row in range(len(beliefs.outlook) if beliefs.outlook.nbytes > _CACHED_BYTES else 0):
        for lane in range(len(beliefs.by_shot)):
            beliefs.by_shot[lane, row] = beliefs.outlook[row, lane]


@inlined
def _expect(frontier: Frontier, prior: Prior, beliefs: Potentials, step: int) -> None:
    """Add the probability of each of the step's faults to its detectors, of which the first is the closing one."""
    detectors, potentials, expected = frontier.first_detectors, beliefs.potentials, beliefs.expected
    closing = frontier.touch_detectors[frontier.touch_starts[step]]
    potential, total = load(potentials, closing), load(expected, closing)
    for fault in range(uint64(frontier.fault_starts[step]), uint64(frontier.fault_starts[step + 1])):
        first, last = uint64(frontier.entry_starts[fault]), uint64(frontier.entry_starts[fault + _ONE])
        odds = potential * (prior.odds[fault] * np.float32(last > first))
        for k in range(1, 4):
            odds *= load(potentials, detectors[fault, k])
        for entry in range(first + uint64(4), last):
            odds = smaller(odds * load(potentials, frontier.entry_detectors[entry]), 1e30)
        odds = larger(odds, 1e-25)  # Processors are slow on numbers near underflow.
        chance = odds / (1 + odds)
        total += chance
        for k in range(1, 4):
            store(expected, detectors[fault, k], load(expected, detectors[fault, k]) + chance)
        for entry in range(first + uint64(4), last):
            store(expected, frontier.entry_detectors[entry], load(expected, frontier.entry_detectors[entry]) + chance)
    store(expected, closing, total)


@inlined
def adjusted_potentials(beliefs: Potentials, detector: int) -> tuple[Any, Any]:
    """Return the logarithm of a detector's next potential: if it is quiet, and if it fired."""
    potential, expected = load(beliefs.log_potentials, detector), log(load(beliefs.expected, detector) + LEAST_EXPECTED)
    return 0.5 * (potential + smaller(expected - potential, 0)), potential - 0.5 * expected


@inlined
def set_potential(beliefs: Potentials, detector: int, logarithm: object) -> None:
    bounded = larger(smaller(logarithm, MOST_POTENTIAL), -MOST_POTENTIAL)
    store(beliefs.log_potentials, detector, bounded)
    store(beliefs.potentials, detector, exp(bounded))
    store(beliefs.expected, detector, 0)


@inner_kernel
def set_odds(frontier: Frontier, odds: np.ndarray, totals: np.ndarray, prior: Prior) -> None:
    """Fill `prior` from odds in the frontier's order. `totals` is working memory, with a number for each detector."""
    later, step_odds = prior.later, prior.step_odds
    for fault in range(len(odds)):
        prior.odds[fault] = odds[fault]
    for detector in range(len(totals)):
        totals[detector] = step_odds[detector] = 0
    for step in range(len(totals) - 1, -1, -1):
        for fault in range(frontier.fault_starts[step], frontier.fault_starts[step + 1]):
            # A fault that flips no detector is in the first step, where nothing may be skipped for its sake.
            seen = frontier.entry_starts[fault + 1] > frontier.entry_starts[fault]
            step_odds[step] = max(step_odds[step], odds[fault] if seen else np.inf)
            for entry in range(frontier.entry_starts[fault], frontier.entry_starts[fault + 1]):
                totals[frontier.entry_detectors[entry]] += odds[fault]
        for touch in range(frontier.touch_starts[step], frontier.touch_starts[step + 1]):
            later[touch] = min(1.0, totals[frontier.touch_detectors[touch]])
    for detector in range(len(totals)):
        prior.log_totals[detector] = np.log(min(max(totals[detector], LEAST_EXPECTED), 1))
