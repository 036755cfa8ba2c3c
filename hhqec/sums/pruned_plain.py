"""The pruned sum in plain Python. Read this first: the other files do the same, a thousand times as fast.

The sum goes through the detectors in turn. A *state* is what the faults so far leave unexplained, with the observables
that they flip, and its weight is the summed odds of all the sets of faults that lead to it. At a detector's turn its
remaining faults are folded in, and the states that leave it unexplained end. Then only the most promising are kept.

The compiled sum also prunes within a turn, and drops states that are far behind the best. Its ranking is better, since
it adjusts the odds of the faults to come to the shot; see `outlook.py`.
"""

import math
from collections import defaultdict

import numpy as np

from hhqec.problems.faults import Faults, Symptom
from hhqec.sums.order import narrow_order

State = frozenset[int]


def plain_pruned_sum(faults: Faults, shot: np.ndarray, most_states: int) -> dict[Symptom, float]:
    """Return the probability of each set of flipped observables, given one shot's detectors.

    >>> posterior = plain_pruned_sum({(0, 1): 0.1, (0,): 0.2}, np.array([1]), most_states=4)
    >>> {flips: round(p, 3) for flips, p in sorted(posterior.items())}
    {(): 0.692, (0,): 0.308}
    """
    detectors = len(shot)
    order = narrow_order(list(faults), detectors)
    turn_of = dict(zip(faults, order.steps_of(list(faults)), strict=True))
    to_come = {symptom: p / (1 - p) for symptom, p in faults.items()}
    weights = {State(np.flatnonzero(shot).tolist()): 1.0}

    for turn, detector in enumerate(order.detectors):
        for symptom in [each for each in to_come if turn_of[each] == turn]:
            weights = _with_fault(weights, State(symptom), to_come.pop(symptom))
        weights = {state: weight for state, weight in weights.items() if detector not in state}
        weights = _most_promising(weights, to_come, detectors, most_states)

    return {tuple(sorted(k - detectors for k in state)): weight for state, weight in weights.items()}


def _with_fault(weights: dict[State, float], flipped: State, odds: float) -> dict[State, float]:
    """Add one fault to the sum. Each state goes on both with and without it, and equal states are merged."""
    folded = defaultdict(float, weights)
    for state, weight in weights.items():
        folded[state ^ flipped] += weight * odds
    return folded


def _most_promising(weights: dict[State, float], to_come: Faults, detectors: int, most: int) -> dict[State, float]:
    """Keep the `most` states that promise the most.

    A state's promise is its weight, times the odds that later faults flip each detector that it leaves open.
    """
    outlook = np.zeros(detectors)
    for symptom, odds in to_come.items():
        outlook[[k for k in symptom if k < detectors]] += odds

    def promise(state: State) -> float:
        return weights[state] * math.prod(min(1.0, outlook[k]) for k in state if k < detectors)

    kept = sorted(weights, key=promise, reverse=True)[:most]
    total = sum(weights[state] for state in kept)
    return {state: weights[state] / total for state in kept}
