"""Faults that are more likely than not, as on a detector whose circuit has the wrong sign.

Such a fault is a certain flip, undone with the remaining probability.
"""

import numpy as np

from hhqec.problems.faults import Faults, combine
from hhqec.problems.problem import Problem
from hhqec.problems.structure import with_rates

_SIGMAS = 4


def certain_flips(faults: Faults, width: int) -> np.ndarray:
    """uint8 (width,): the detectors and observables that flip when just the likely faults happen."""
    flips = np.zeros(width, np.uint8)
    flips[list(combine(symptom for symptom, p in faults.items() if p > 0.5))] = 1
    return flips


def without_inversions(problem: Problem) -> Problem:
    """The problem of the shots from which `certain_flips` have been taken out."""
    if max(problem.faults.values(), default=0) <= 0.5:
        return problem
    return with_rates(problem, {symptom: min(p, 1 - p) for symptom, p in problem.faults.items()})


def inverted_columns(problem: Problem, bits: np.ndarray) -> list[int]:
    """Of the detectors and then observables in `bits`, those whose usual value is clearly not the model's."""
    measured, expected = bits.mean(0) - 0.5, problem.flip_rates[: bits.shape[1]] - 0.5
    is_clear = np.abs(measured) > _SIGMAS * 0.5 / len(bits) ** 0.5
    return np.flatnonzero(is_clear & (measured * expected < 0)).tolist()
