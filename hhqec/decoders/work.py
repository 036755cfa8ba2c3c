"""What a shot costs each method, counted and not timed, so that a choice by it repeats.

A unit is about a nanosecond on one core of a server. Only the proportions matter, and only roughly.
"""

import numpy as np

from hhqec.matching.graph import MatchingGraph
from hhqec.matching.matcher import MOST_EXACT_EVENTS
from hhqec.problems.problem import Problem
from hhqec.sums.pruned import Posterior

_EXACT_MULTIPLICATION = 1 / 8
_PRUNED_UNIT, _PRUNED_FAULT = 22, 3
_PYMATCHING_EVENT, _CORRELATED_FACTOR = 280, 3
_EDGE, _OWN_EVENT, _BELIEF_FAULT = 5, 700, 6
# Both classes' weights cost a multiple of a matching. It grows with the events, until they are weighed in stretches.
_GAPS_FACTOR, _FEW_EVENTS = 1.7, 10


def exact_work(multiplications: int) -> float:
    return _EXACT_MULTIPLICATION * multiplications


def pruned_work(problem: Problem, one_pass: Posterior) -> np.ndarray:
    """For each shot."""
    return _PRUNED_UNIT * one_pass.work + _PRUNED_FAULT * len(problem.faults)


def matcher_work(name: str, problem: Problem) -> float:
    """`name` is a matcher that takes the problem."""
    if name in ("matching", "correlated"):
        events = problem.flip_rates[: problem.num_detectors].sum()
        return _PYMATCHING_EVENT * (1 + events) * (_CORRELATED_FACTOR if name == "correlated" else 1)
    work = _EDGE * MatchingGraph.of(problem).num_primary + _OWN_EVENT * (1 + _matched_events(problem))
    return work + _BELIEF_FAULT * len(problem.faults) * (name == "belief_matching")


def margin_work(problem: Problem) -> float:
    """Of the screen before a sum: `flag_matching` with the weights of both classes."""
    growth = np.clip(_matched_events(problem), _FEW_EVENTS, MOST_EXACT_EVENTS) / _FEW_EVENTS
    return _GAPS_FACTOR * growth * matcher_work("flag_matching", problem)


def _matched_events(problem: Problem) -> float:
    """In an average shot, in the sectors that hold an observable."""
    return problem.flip_rates[MatchingGraph.of(problem).primary_detectors].sum()
