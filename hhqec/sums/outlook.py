"""How likely the faults still to come are to explain a detector, by which the pruned sum ranks its states.

One sweep of belief propagation goes backwards through the faults, so the outlook knows which later detectors fired.
It only ranks: the weights that are summed are the faults' own. The constants gave the fewest disagreements with a far
wider search, for the time, on our own shots of the d=7 flag circuits.
"""

from typing import NamedTuple

import numpy as np

from hhqec.jit import inner_kernel
from hhqec.lanes import larger, load, rough_power, rows_of_lanes, smaller, store, where_above
from hhqec.sums.frontier import Frontier

# Beliefs are too sure of themselves, so they are capped, shrunk, and mixed with the odds of a shot with no events.
_CAP, _SHRINK, _BLIND_SHARE, _POWER = 0.55, 0.5, 0.03, 0.92
_MOST_MESSAGE, _EARLIER_WEIGHT = 2.0, 1.3
_TINY, _HUGE = 1e-15, 1e15


class Prior(NamedTuple):
    odds: np.ndarray  # for each fault, in the frontier's order
    earlier: np.ndarray  # for each entry: the summed odds of the earlier faults on its detector
    later: np.ndarray  # for each touch: those of the faults from its step on

    @staticmethod
    def make(frontier: Frontier, odds: np.ndarray) -> "Prior":
        earlier, later = (np.zeros(len(slots), np.float32) for slots in (frontier.entry_slots, frontier.touch_slots))
        prior = Prior(odds[frontier.faults], earlier, later)
        _add_up(frontier, prior, np.zeros((2, len(frontier.closing_slots))))
        return prior


class Beliefs(NamedTuple):
    """Odds, with one shot in each lane."""

    fired: np.ndarray  # for each detector
    swept: np.ndarray  # for each detector: that the faults swept so far flip it
    wanted: np.ndarray  # for each entry of one fault: that its detector needs this fault
    outlook: np.ndarray  # for each touch: that the faults from its step on flip its detector

    @staticmethod
    def make(frontier: Frontier) -> "Beliefs":
        detectors, widest = len(frontier.closing_slots), int(np.diff(frontier.entry_starts).max(initial=1))
        rows = (detectors, detectors, widest, len(frontier.touch_slots) + 1)
        return Beliefs(*(rows_of_lanes(count, np.float32) for count in rows))


@inner_kernel
def look_ahead(frontier: Frontier, prior: Prior, beliefs: Beliefs) -> None:
    """Fill `beliefs.outlook`, for the shots in `beliefs.fired`."""
    steps = len(frontier.closing_slots)
    for detector in range(steps):
        store(beliefs.swept, detector, 0)
    for step in range(steps - 1, -1, -1):
        first, last = np.int64(frontier.fault_starts[step]), np.int64(frontier.fault_starts[step + 1])
        for fault in range(last - 1, first - 1, -1):
            _sweep_fault(frontier, prior, beliefs, fault)
        for touch in range(frontier.touch_starts[step], frontier.touch_starts[step + 1]):
            if prior.later[touch]:
                believed = smaller(load(beliefs.swept, frontier.touch_detectors[touch]), _CAP)
                mixed = _SHRINK * believed + (_BLIND_SHARE * prior.later[touch] + _TINY)
                store(beliefs.outlook, touch, rough_power(mixed, _POWER))
            else:
                store(beliefs.outlook, touch, 0)
    store(beliefs.outlook, len(prior.later), 0)


@inner_kernel
def _sweep_fault(frontier: Frontier, prior: Prior, beliefs: Beliefs, fault: int) -> None:
    first, last = frontier.entry_starts[fault], frontier.entry_starts[fault + 1]
    belief = load(beliefs.fired, 0) * 0 + prior.odds[fault]
    for entry in range(first, last):
        detector, earlier = frontier.entry_detectors[entry], prior.earlier[entry]
        swept, fired = load(beliefs.swept, detector), load(beliefs.fired, detector)
        odd, even = swept + (earlier + 1e-6), 1 + swept * earlier
        wanted = where_above(fired, 0, even, odd) / where_above(fired, 0, odd, even)
        store(beliefs.wanted, entry - first, wanted)
        belief = larger(smaller(belief * wanted, _HUGE), _TINY * _TINY)
    for entry in range(first, last):
        detector = frontier.entry_detectors[entry]
        swept, wanted = load(beliefs.swept, detector), load(beliefs.wanted, entry - first)
        # The fault's message to this detector is offered / wanted.
        offered = smaller(belief, _MOST_MESSAGE * wanted)
        store(beliefs.swept, detector, (swept * wanted + offered) / (wanted + swept * offered))


@inner_kernel
def _add_up(frontier: Frontier, prior: Prior, sums: np.ndarray) -> None:
    for fault, odds in enumerate(prior.odds):
        for entry in range(frontier.entry_starts[fault], frontier.entry_starts[fault + 1]):
            prior.earlier[entry] = min(1.0, _EARLIER_WEIGHT * sums[0, frontier.entry_detectors[entry]])
            sums[0, frontier.entry_detectors[entry]] += odds
    for step in range(len(frontier.closing_slots) - 1, -1, -1):
        for fault in range(frontier.fault_starts[step], frontier.fault_starts[step + 1]):
            for entry in range(frontier.entry_starts[fault], frontier.entry_starts[fault + 1]):
                sums[1, frontier.entry_detectors[entry]] += prior.odds[fault]
        for touch in range(frontier.touch_starts[step], frontier.touch_starts[step + 1]):
            prior.later[touch] = min(1.0, sums[1, frontier.touch_detectors[touch]])
