"""Each detector's place in space and time: its round, and its slot within the round."""

import math
from collections import Counter, defaultdict
from collections.abc import Hashable
from typing import NamedTuple

import numpy as np
import stim

from hhqec.problems.timing import Timing

# A schedule has a period if at least this share of the slots that repeat do so with it.
_SHARE_IN_STEP = 0.1


class Place(NamedTuple):
    """A detector's round, and its slot, which is the same for the detector's copies in other rounds."""

    round: int
    slot: Hashable


def period_of(places: list[Place]) -> int:
    """Return the number of rounds after which the slots repeat, which is 2 on the dynamic schedule.

    >>> period_of([Place(time, time % 2) for time in range(5)])
    2
    """
    return math.lcm(*_usual_gaps(places))


def layers_in_a_round(places: list[Place]) -> int:
    """Return how many of the places' rounds pass before any usual slot is measured again.

    That is 2 for a circuit whose time coordinate goes up after the X checks and again after the Z checks.

    >>> layers_in_a_round([Place(time, time % 2) for time in range(5)])
    2
    """
    return min(_usual_gaps(places), default=1)


def _usual_gaps(places: list[Place]) -> list[int]:
    """Return the numbers of rounds after which a good share of the slots repeat.

    The last round holds the data qubits' results, and so follows no period.
    """
    last, rounds_of = max(place.round for place in places), defaultdict(list)
    for place in places:
        if place.round < last:
            rounds_of[place.slot].append(place.round)
    gaps = Counter(int(np.diff(sorted(rounds)).min()) for rounds in rounds_of.values() if len(rounds) > 1)
    return [gap for gap, count in gaps.items() if count >= _SHARE_IN_STEP * gaps.total()]


def places_by_coordinates(dem: stim.DetectorErrorModel) -> list[Place] | None:
    """Take as time the last coordinate that never falls. Return None if there is none, or two detectors coincide."""
    coordinates = [tuple(each) for _, each in sorted(dem.get_detector_coordinates().items())]
    if len(set(coordinates)) < len(coordinates) or len(set(map(len, coordinates))) > 1:
        return None
    for axis in reversed(range(len(coordinates[0]))):
        times = np.array([each[axis] for each in coordinates])
        if (np.diff(times) >= 0).all() and times[-1] > times[0]:
            rounds = np.unique(times, return_inverse=True)[1].tolist()
            return [Place(t, each[:axis] + each[axis + 1 :]) for t, each in zip(rounds, coordinates, strict=True)]
    return None


def places_by_operations(circuit: stim.Circuit) -> list[Place] | None:
    """Place each detector at the last measurement of an ancilla that it holds. Return None if there is one round.

    A detector that also holds the data qubits' final results belongs to a round of its own, after the last.
    """
    instructions = list(circuit.flattened())
    timing, measured = Timing.of(instructions), 0
    is_final = [
        is_data and each.step == timing.steps - 1
        for each, is_data in zip(timing.results, timing.of_data(), strict=True)
    ]
    places, taken = [], Counter[Place]()
    for instruction in instructions:
        measured += instruction.num_measurements
        if instruction.name == "DETECTOR":
            own = [measured + target.value for target in instruction.targets_copy()]
            last = max(own, key=lambda index: (not is_final[index], index), default=max(0, measured - 1))
            qubits, step, _ = timing.results[last]
            time, step_in_round = divmod(step, timing.steps_per_round)
            if any(is_final[index] for index in own):
                time = (timing.steps - 1) // timing.steps_per_round + 1
            where = Place(time, (step_in_round, *qubits))
            places.append(Place(time, (step_in_round, *qubits, taken[where])))
            taken[where] += 1
    first = min(place.round for place in places)
    places = [Place(place.round - first, place.slot) for place in places]
    return places if any(place.round for place in places) else None
