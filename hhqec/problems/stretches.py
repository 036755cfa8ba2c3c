"""Shorter problems that are cut out of a long experiment."""

from bisect import bisect_left
from collections.abc import Hashable, Iterator
from typing import NamedTuple

import numpy as np

from hhqec.problems.faults import Symptom, to_dem
from hhqec.problems.places import layers_in_a_round
from hhqec.problems.problem import Problem, once_per_problem
from hhqec.problems.rounds import Rounds

# An experiment with more rounds than the first is long, and one with about the second stands in for it.
_MOST_SHORT_ROUNDS, _STAND_IN_ROUNDS = 32, 15


class Timeline:
    """A long problem's faults by the round in which they begin.

    Attributes:
        starts: the first detector of each round, and then the number of all detectors.
        reach: the most rounds that a fault reaches past its first.
        kinds: for each round, a number that rounds with the same detectors, faults and rates share.
    """

    def __init__(self, problem: Problem, round_of: np.ndarray) -> None:
        self.rounds, self._count = int(round_of[-1]) + 1, problem.num_detectors
        self.starts, self.round_of = np.searchsorted(round_of, np.arange(self.rounds + 1)), round_of
        self._faults: list[list[tuple[Symptom, float]]] = [[] for _ in range(self.rounds)]
        self.reach, rounds, count = 0, round_of.tolist(), self._count
        for symptom, p in problem.faults.items():
            if symptom[0] < count:
                self._faults[first := rounds[symptom[0]]].append((symptom, p))
                self.reach = max(self.reach, rounds[symptom[bisect_left(symptom, count) - 1]] - first)
        numbers: dict[int, int] = {}
        self.kinds = [numbers.setdefault(self._signature(each), len(numbers)) for each in range(self.rounds)]

    def _signature(self, time: int) -> int:
        start, count = int(self.starts[time]), self._count
        faults = [
            (*[k - start if k < count else count - 1 - k for k in s], np.float32(p)) for s, p in self._faults[time]
        ]
        return hash((int(self.starts[time + 1]) - start, *faults))

    def faults_on(self, first: int, last: int) -> Iterator[tuple[Symptom, float]]:
        """Yield the faults that may touch the rounds from `first` up to `last`."""
        for own in self._faults[max(0, first - self.reach) : last]:
            yield from own


class _WholeRounds(NamedTuple):
    """Each detector's round and slot. Layers of detectors that have times of their own count as one round together."""

    round_of: np.ndarray
    slots: list[Hashable]
    period: int


@once_per_problem
def _rounds_in_order(problem: Problem) -> _WholeRounds | None:
    """Return the detectors' rounds, if the problem is long and lists its detectors in time order."""
    if problem.paulis or problem.num_detectors <= _MOST_SHORT_ROUNDS:
        return None
    places = Rounds(problem).places
    layers = layers_in_a_round(places)
    round_of = np.array([place.round for place in places]) // layers
    if round_of[-1] <= _MOST_SHORT_ROUNDS or (np.diff(round_of) < 0).any():
        return None
    return _WholeRounds(round_of, [place.slot for place in places], max(1, problem.period // layers))


@once_per_problem
def timeline_of(problem: Problem) -> Timeline | None:
    """Return the timeline of a long problem, or None for any other."""
    found = _rounds_in_order(problem)
    return found and Timeline(problem, found.round_of)


@once_per_problem
def shortened(problem: Problem) -> Problem | None:
    """Return a long problem without most of its middle rounds, or None if it is short or its rounds do not repeat."""
    if (found := _rounds_in_order(problem)) is None:
        return None
    (round_of, slots, period), count = found, problem.num_detectors
    middle, removed = _STAND_IN_ROUNDS // 2, (int(round_of[-1]) - _STAND_IN_ROUNDS) // period * period
    cut, resumed = np.searchsorted(round_of, [middle, middle + removed]).tolist()
    shift, seam = resumed - cut, count - resumed
    # The faults that cross the cut must find the same detectors beyond it.
    if slots[cut : cut + seam // 2] != slots[resumed : resumed + seam // 2]:
        return None
    errors = []
    for p, parts in problem.errors:
        first = min([part[0] for part in parts if part] or [count])
        if cut <= first < resumed:
            continue
        if first < cut and any(cut + seam // 2 <= k < count for part in parts for k in part):
            return None
        errors.append((p, [tuple(k - shift if k >= resumed else k for k in part) for part in parts]))
    return Problem(to_dem(errors, count - shift, problem.num_observables), problem.metadata)
