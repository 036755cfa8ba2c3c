"""What a shot costs each method. The work is counted and not timed, so that a choice by it repeats.

A unit is about a nanosecond on one core of a server. Only the proportions matter, and only roughly.
"""

import numpy as np

from hhqec.base import tuned
from hhqec.matching.graph import MatchingGraph
from hhqec.matching.matcher import MOST_EXACT_EVENTS
from hhqec.problems.problem import Problem
from hhqec.sums.pruned import Posterior


def exact_work(multiplications: int) -> float:
    return tuned.EXACT_MULTIPLICATION_WORK * multiplications


def pruned_work(problem: Problem, one_pass: Posterior) -> np.ndarray:
    """Return the work that the pruned sum spent on each shot."""
    return tuned.PRUNED_UNIT_WORK * one_pass.work + tuned.PRUNED_FAULT_WORK * len(problem.faults)


def matcher_work(name: str, problem: Problem) -> float:
    """Return the work of an average shot for the matcher `name`, which must take the problem."""
    if name in ("matching", "correlated"):
        events = problem.flip_rates[: problem.num_detectors].sum()
        return tuned.PYMATCHING_EVENT_WORK * (1 + events) * (tuned.CORRELATED_FACTOR if name == "correlated" else 1)
    work = tuned.EDGE_WORK * MatchingGraph.of(problem).num_primary + tuned.EVENT_WORK * (1 + _matched_events(problem))
    return work + tuned.BELIEF_FAULT_WORK * len(problem.faults) * (name == "belief_matching")


def margin_work(problem: Problem) -> float:
    """Return the work of the quick matcher that comes before a sum, which finds the complementary gap."""
    growth = np.clip(_matched_events(problem), tuned.FEW_EVENTS, MOST_EXACT_EVENTS) / tuned.FEW_EVENTS
    return tuned.BOTH_CLASSES_FACTOR * growth * matcher_work("flag_matching", problem)


def _matched_events(problem: Problem) -> float:
    """Return the mean number of detection events in the sectors that hold an observable."""
    return problem.flip_rates[MatchingGraph.of(problem).primary_detectors].sum()
