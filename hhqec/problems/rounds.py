"""Which faults are the same fault in different rounds, and a model stretched to more rounds."""

import copy
from collections import defaultdict
from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np

from hhqec.problems.faults import Faults, Symptom
from hhqec.problems.guess import with_some_noise
from hhqec.problems.places import Place, places_by_coordinates
from hhqec.problems.problem import Problem
from hhqec.problems.structure import begin_alike, same_structure, with_rates


class Pattern(NamedTuple):
    """A fault regardless of its round: the places of its detectors, with rounds counted from its first one."""

    places: tuple[Place, ...]
    observables: Symptom


class Rounds:
    """A problem's detectors by round. Where the problem has no `places`, a round is the period of its faults."""

    def __init__(self, problem: Problem) -> None:
        self.places = problem.places or _by_period(problem)
        self.last, self.period = max(place.round for place in self.places), problem.period
        self._detector_at = {place: detector for detector, place in enumerate(self.places)}

    def locate(self, symptom: Symptom) -> tuple[int, Pattern]:
        """Return a fault's first round, and its pattern."""
        places = [self.places[k] for k in symptom if k < len(self.places)]
        first = min((place.round for place in places), default=0)
        observables = tuple(k - len(self.places) for k in symptom[len(places) :])
        return first, Pattern(tuple(Place(place.round - first, place.slot) for place in places), observables)

    def symptom(self, first: int, pattern: Pattern) -> Symptom | None:
        """Return the fault that has this first round and pattern, or None if one of its detectors does not exist."""
        places = [Place(first + place.round, place.slot) for place in pattern.places]
        if not all(place in self._detector_at for place in places):
            return None
        return (
            *sorted(map(self._detector_at.__getitem__, places)),
            *(len(self.places) + k for k in pattern.observables),
        )

    def kinds(self, symptoms: Sequence[Symptom]) -> np.ndarray:
        """Number the faults so that one's copies in other rounds share its number.

        Copies at either end of the experiment have their own, and so do those at another point of the period.
        """
        numbers: dict[Hashable, int] = {}
        located = map(self.locate, symptoms)
        keys = [(pattern, first % self.period, *self.at_ends(first, pattern)) for first, pattern in located]
        return np.array([numbers.setdefault(key, len(numbers)) for key in keys], np.int64)

    def at_ends(self, first: int, pattern: Pattern) -> tuple[bool, bool]:
        """Return whether one of the fault's detectors is the first in its slot, and whether one is the last."""
        before, after = (
            any(Place(first + place.round + step, place.slot) not in self._detector_at for place in pattern.places)
            for step in (-self.period, self.period)
        )
        return before, after


def placed_like(known: Problem, other: Problem) -> Problem:
    """Return `other` with its detectors placed as those of `known`, on the guess that only the middle rounds differ.

    The two may have their places from different sources, as when sinter hands over a model without its circuit.
    """
    have_coordinates = {bool(places_by_coordinates(each.dem)) for each in (known, other)}
    if known.places and other.places and len(have_coordinates) == 1:
        return other
    rounds = Rounds(known)
    rows: list[list[Hashable]] = [[] for _ in range(rounds.last + 1)]
    for place in sorted(rounds.places, key=lambda place: place.round):
        rows[place.round].append(place.slot)
    inner = rows[1:-1]
    period = next((k for k in range(1, len(inner) + 1) if inner[k:] == inner[:-k]), 0)
    size = sum(map(len, inner[:period]))
    if not size or rounds.places != _listed(rows) or (other.num_detectors - known.num_detectors) % size:
        return other
    count = len(inner) + period * (other.num_detectors - known.num_detectors) // size
    if count < 0:
        return other
    placed = copy.copy(other)
    placed.places = _listed([rows[0], *(inner[k % period] for k in range(count)), rows[-1]])
    placed.period = known.period
    return placed


def _listed(rows: list[list[Hashable]]) -> list[Place]:
    return [Place(time, slot) for time, slots in enumerate(rows) for slot in slots]


def stretched_faults(short: Problem, long: Problem) -> Faults | None:
    """Carry the faults of a short experiment over to the detectors of a longer one.

    The middle round of `short` is repeated, at the median rates of its inner rounds.
    """
    source, target = Rounds(short), Rounds(long)
    if max(source.period, target.period) > 1:
        return _stretched_by_kind(short, long) if target.last > source.last and begin_alike(short, long) else None
    added, middle = target.last - source.last, (source.last - 1) // 2
    if added <= 0 or middle < 1 or short.num_observables != long.num_observables:
        return None
    located = [(*source.locate(symptom), p) for symptom, p in short.faults.items()]
    inner: dict[Pattern, list[float]] = defaultdict(list)
    for first, pattern, p in located:
        if not any(source.at_ends(first, pattern)):
            inner[pattern].append(p)
    copies = [(first + added * (first > middle), pattern, p) for first, pattern, p in located]
    for first, pattern, p in located:
        if first == middle:
            copies += [(middle + k + 1, pattern, float(np.median(inner.get(pattern, p)))) for k in range(added)]
    return {symptom: p for first, pattern, p in copies if (symptom := target.symptom(first, pattern))}


def _stretched_by_kind(short: Problem, long: Problem) -> Faults:
    """Carry faults over on a schedule with a longer period, which the two may leave at different points.

    A fault of `long` takes the median rate of the faults of its kind in `short`. Where there are none, it keeps its
    own rate, times the typical ratio between the two models. Faults that only `short` has are repeated in every period.
    """
    source, target = Rounds(short), Rounds(long)
    source.period = period = target.period
    rates: dict[tuple[Pattern, int, bool, bool], list[float]] = defaultdict(list)
    for symptom, p in short.faults.items():
        first, pattern = source.locate(symptom)
        rates[pattern, first % period, *source.at_ends(first, pattern)].append(p)
    faults, ends_alike = {}, (target.last - source.last) % period == 0
    for (pattern, phase, at_start, at_end), own in rates.items():
        for first in range(phase, target.last + 1, period) if ends_alike or not at_end else ():
            if (there := target.symptom(first, pattern)) and target.at_ends(first, pattern) == (at_start, at_end):
                faults[there] = float(np.median(own))
    scale = float(np.median([p / long.faults[symptom] for symptom, p in faults.items() if symptom in long.faults] or 1))
    return {symptom: min(scale * p, 0.5) for symptom, p in long.faults.items()} | faults


def stretched(fitted: Problem, longer: Problem) -> Problem | None:
    """Carry fitted rates over to `longer`, if that is the same experiment with more rounds.

    `longer` needs no noise of its own.
    """
    other = with_some_noise(longer) if longer.circuit else longer
    if faults := stretched_faults(fitted, other):
        result = with_rates(other, faults)
        if same_structure(result, other):
            return result
    return None


def _by_period(problem: Problem) -> list[Place]:
    """Take as a round the least shift of the detectors' numbers that maps the faults in the middle onto each other.

    If there is none, all detectors are in one round.
    """
    count = problem.num_detectors
    shapes: list[set[Symptom]] = [set() for _ in range(count)]
    for symptom in (symptom for symptom in problem.faults if symptom[0] < count):
        shapes[symptom[0]].add(tuple(k - symptom[0] if k < count else count - 1 - k for k in symptom))
    reach = max((max(shape) for each in shapes for shape in each), default=0)

    def repeats(period: int) -> bool:
        length = max(period, reach)
        start = (count - reach - period - length) // 2
        return start >= 0 and all(shapes[k] == shapes[k + period] for k in range(start, start + length))

    period = next(filter(repeats, range(1, count // 2)), count)
    return [Place(*divmod(detector, period)) for detector in range(count)]
