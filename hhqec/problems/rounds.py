"""Which faults are the same fault in different rounds, and a model stretched to more rounds."""

import copy
from collections import defaultdict
from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np

from hhqec.base.files import digest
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

    def kinds(self, symptoms: Sequence[Symptom], numbers: dict[Hashable, int] | None = None) -> np.ndarray:
        """Number the faults so that one's copies in other rounds share its number.

        Copies at either end of the experiment have their own, and so do those at another point of the period.
        `numbers` has the kinds that other lengths of the experiment have shown, and gains this one's.
        """
        numbers = {} if numbers is None else numbers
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


def patch_of(problem: Problem) -> str:
    """Return a name that is the same for all lengths and states of one experiment, in one basis on one patch.

    The basis shows in the detectors of the first round. Without places, only equal lengths can be recognised.
    The files of a series store this name, so it must not change.
    """
    opening = [place.slot for place in problem.places if place.round == 0] if problem.places else problem.num_detectors
    known = [problem.metadata.get(key) for key in ("chip", "placement", "schedule", "resets", "detectors", "readout")]
    return digest([opening, known, problem.num_observables])[:16]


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

    The middle round of `short` is repeated, at the median rates of its inner rounds. `long` may also be the shorter.
    """
    source, target = Rounds(short), Rounds(long)
    if max(source.period, target.period) > 1 or target.last < source.last:
        return _stretched_by_kind(short, long) if target.last != source.last and begin_alike(short, long) else None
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


def _stretched_by_kind(known: Problem, other: Problem) -> Faults:
    """Carry faults over to fewer rounds, or on a schedule whose period the two may leave at different points.

    Near the start and the end, a fault of `other` takes the rate of the same fault of `known`. Between them it takes
    the median of its kind, and faults that only `known` has are repeated too. A fault of no known kind keeps its own
    rate, times the typical ratio of the two models' detection rates.
    """
    source, target = Rounds(known), Rounds(other)
    source.period = target.period = period = max(source.period, target.period)
    added, shorter = target.last - source.last, min(source.last, target.last)
    by_kind: dict[tuple[Pattern, int, tuple[bool, bool]], dict[int, float]] = defaultdict(dict)
    for symptom, p in known.faults.items():
        first, pattern = source.locate(symptom)
        by_kind[pattern, first % period, source.at_ends(first, pattern)][first] = p

    early = sum(place.round < shorter for place in target.places)
    fitted, guessed = (-np.log1p(-2 * each.flip_rates[:early].clip(1e-12, 0.49)) for each in (known, other))
    scale = float(np.median(fitted / guessed))
    faults = {symptom: min(scale * p, 0.5) for symptom, p in other.faults.items()}
    for (pattern, phase, (at_start, at_end)), rates in by_kind.items():
        median = float(np.median(list(rates.values())))
        for first in () if at_end and added % period else range(phase, target.last + 1, period):
            if (there := target.symptom(first, pattern)) and target.at_ends(first, pattern) == (at_start, at_end):
                is_early, is_late = first < shorter // 2, target.last - first <= (shorter + 1) // 2
                same = first if is_early else first - added
                faults[there] = rates.get(same, median) if is_early or is_late else median
    return faults


def stretched(fitted: Problem, longer: Problem) -> Problem | None:
    """Carry fitted rates over to `longer`, if that is the same experiment with other rounds.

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
