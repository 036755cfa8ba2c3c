"""Whether two problems are the same experiment."""

import math

from hhqec.problems.faults import Symptom
from hhqec.problems.problem import Problem


def same_structure(known: Problem, other: Problem) -> bool:
    """Whether `other` has the faults of `known`, with any probabilities, zero included."""
    if known.paulis and other.paulis:
        return (known.paulis, known.metadata["d"]) == (other.paulis, other.metadata["d"])
    same_size = (known.num_detectors, known.num_observables) == (other.num_detectors, other.num_observables)
    return same_size and other.faults.keys() <= known.faults.keys()


def same_rates(known: Problem, other: Problem) -> bool:
    """Whether the faults are equally likely, to the digits that a Stim file keeps."""
    symptoms = known.faults.keys() | other.faults.keys()
    return all(math.isclose(known.faults.get(s, 0), other.faults.get(s, 0), rel_tol=1e-4) for s in symptoms)


def same_rounds_repeated(known: Problem, other: Problem) -> bool:
    """Whether `other` differs only in how often the round repeats, which adds no new shape of fault."""
    resized = known.num_detectors != other.num_detectors and known.num_observables == other.num_observables
    return resized and bool(other.faults) and _shapes(other) <= _shapes(known)


def _shapes(problem: Problem) -> set[Symptom]:
    """The faults, each moved to start at detector 0."""
    n = problem.num_detectors
    return {tuple(k - symptom[0] if k < n else n - 1 - k for k in symptom) for symptom in problem.faults}
