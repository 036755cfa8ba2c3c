"""Faults that are more likely than not, as on a detector whose circuit has the wrong sign.

Such a fault is a certain flip, undone with the remaining probability.
"""

import numpy as np

from hhqec.problems.faults import Faults, combine
from hhqec.problems.problem import Problem
from hhqec.problems.structure import with_rates

_SIGMAS = 4
# A detector that fires more often than this is inverted. One that is nearer to a half than this is dead.
INVERTED_RATE = 0.6


def certain_flips(faults: Faults, width: int) -> np.ndarray:
    """Return which detectors and observables flip when just the faults happen that are more likely than not."""
    flips = np.zeros(width, np.uint8)
    flips[list(combine(symptom for symptom, p in faults.items() if p > 0.5))] = 1
    return flips


def without_inversions(problem: Problem) -> Problem:
    """Return the problem that describes the shots once `certain_flips` have been taken out of them."""
    if max(problem.faults.values(), default=0) <= 0.5:
        return problem
    return with_rates(problem, {symptom: min(p, 1 - p) for symptom, p in problem.faults.items()})


def inverted_columns(problem: Problem, bits: np.ndarray) -> list[int]:
    """Return the columns of `bits`, detectors and then observables, whose usual value is clearly not the model's."""
    measured, expected = bits.mean(0) - 0.5, problem.flip_rates[: bits.shape[1]] - 0.5
    is_clear = np.abs(measured) > _SIGMAS * 0.5 / len(bits) ** 0.5
    # An observable may rightly flip in nearly half of the shots of a long experiment.
    is_clear[: problem.num_detectors] &= ~is_dead(measured[: problem.num_detectors] + 0.5)
    return np.flatnonzero(is_clear & (measured * expected < 0)).tolist()


def is_dead(firing_rates: np.ndarray) -> np.ndarray:
    """Return which detectors fire about half the time, and so tell next to nothing."""
    return np.abs(firing_rates - 0.5) <= INVERTED_RATE - 0.5
