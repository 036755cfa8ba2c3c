"""Whether two problems are the same experiment, and the same experiment at other rates."""

import math
from collections import defaultdict

import numpy as np

from hhqec.problems.faults import Faults, Symptom, combine, to_dem, to_matrix
from hhqec.problems.problem import Problem

_UNKNOWN_SHARE = 0.2


def same_structure(known: Problem, other: Problem) -> bool:
    """Return whether `other` has the faults of `known`, with any probabilities, zero included.

    Another fit to the same device also has rare faults of its own. They may cause a small share of each detector's
    and observable's flips, if no detector has moved.
    """
    if known.paulis and other.paulis:
        return (known.paulis, known.metadata["d"]) == (other.paulis, other.metadata["d"])
    if (known.num_detectors, known.num_observables) != (other.num_detectors, other.num_observables):
        return False
    if other.faults.keys() <= known.faults.keys():
        return True
    here, there = (each.dem.get_detector_coordinates() for each in (known, other))
    if any(here[k] and there[k] and here[k] != there[k] for k in here):
        return False
    flips = to_matrix(other.faults, other.num_detectors + other.num_observables)
    rates = np.array([*other.faults.values()])
    unknown = np.array([symptom not in known.faults for symptom in other.faults])
    strange = (rates * unknown) @ flips
    if (strange > _UNKNOWN_SHARE * (rates @ flips)).any():
        return False
    return not _is_swapped(known, other, int(strange[: other.num_detectors].argmax()))


def _is_swapped(known: Problem, other: Problem, detector: int) -> bool:
    """Return whether the detector's unknown faults go away if it changes places with a neighbour.

    The two flags of a gauge differ so little that nothing else would show their exchange.
    """

    def unknown_rate(pair: set[int], swap: dict[int, int]) -> float:
        touching = ((symptom, p) for symptom, p in other.faults.items() if pair.intersection(symptom))
        return sum(p for symptom, p in touching if tuple(sorted(swap.get(k, k) for k in symptom)) not in known.faults)

    neighbours = {k for symptom in other.faults if detector in symptom for k in symptom if k < other.num_detectors}
    return any(
        unknown_rate({detector, k}, {detector: k, k: detector}) < unknown_rate({detector, k}, {}) / 2
        for k in neighbours
    )


def with_rates(problem: Problem, rates: Faults) -> Problem:
    """Return the problem with these faults. It keeps its coordinates, and the decompositions that matching needs."""
    written: dict[Symptom, list[tuple[float, list[Symptom]]]] = defaultdict(list)
    for p, parts in problem.errors:
        written[combine(parts)].append((p, parts))
    errors = []
    for symptom, rate in rates.items():
        ways = written.get(symptom, [(1.0, [symptom])])
        total = sum(p for p, _ in ways)
        log_bias = math.log1p(-2 * min(rate, 1 - rate)) if rate != 0.5 else -math.inf
        shares = [-math.expm1(log_bias * p / total) / 2 for p, _ in ways]
        if rate > 0.5:
            shares[0] = 1 - shares[0]
        errors += [(share, parts) for share, (_, parts) in zip(shares, ways, strict=True)]
    coordinates = problem.dem.get_detector_coordinates()
    result = Problem(to_dem(errors, problem.num_detectors, problem.num_observables, coordinates), problem.metadata)
    result.readouts = problem.readouts
    result.take_rounds_from(problem)
    return result


def same_rates(known: Problem, other: Problem) -> bool:
    """Return whether the two problems' faults are equally likely, to the digits that a Stim file keeps."""
    symptoms = known.faults.keys() | other.faults.keys()
    return all(math.isclose(known.faults.get(s, 0), other.faults.get(s, 0), rel_tol=1e-4) for s in symptoms)


def same_rounds_repeated(known: Problem, other: Problem) -> bool:
    """Tell whether `other` differs only in how often the round repeats.

    That adds no new shape of fault, unless `other` is very short, or stops at another point of a longer period.
    """
    resized = known.num_detectors != other.num_detectors and known.num_observables == other.num_observables
    return resized and bool(other.faults) and (_shapes(other) <= _shapes(known) or begin_alike(known, other))


def begin_alike(known: Problem, other: Problem) -> bool:
    """Tell whether two experiments have the same faults, until the shorter one reads its data.

    Only faults that `known` lacks count as a difference, since a fit may have added some of its own.
    """
    period, is_shorter = max(known.period, other.period), other.num_detectors < known.num_detectors
    if not (period > 1 or is_shorter) or not known.places or not other.places:
        return False
    last = min(known.places[-1].round, other.places[-1].round)
    rounds = [place.round for place in known.places]
    shared = sum(time < last for time in rounds)
    if last < (1 if is_shorter else period) or known.places[:shared] != other.places[:shared]:
        return False

    def early_faults(problem: Problem) -> set[Symptom]:
        """Return the faults as the shared detectors see them. The observables count only for the earliest faults."""
        count, found = problem.num_detectors, set()
        for symptom in (symptom for symptom in problem.faults if symptom[0] < shared):
            is_early = rounds[symptom[0]] < last - 2 * period
            observables = [count - 1 - k for k in symptom if k >= count and is_early]
            found.add((*(k for k in symptom if k < shared), *observables))
        return found

    return early_faults(other) <= early_faults(known)


def _shapes(problem: Problem) -> set[Symptom]:
    """Return the faults, each shifted so that it starts at detector 0."""
    n = problem.num_detectors
    return {tuple(k - symptom[0] if k < n else n - 1 - k for k in symptom) for symptom in problem.faults}
