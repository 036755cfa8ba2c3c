"""Giving a model the faults that measured shots show it to lack."""

import numpy as np

from hhqec.base.errors import some_of
from hhqec.base.progress import say
from hhqec.problems.batches import Batch
from hhqec.problems.correlations import missing_pairs
from hhqec.problems.faults import Faults, combine, to_matrix
from hhqec.problems.inversions import inverted_columns, without_inversions
from hhqec.problems.problem import Problem
from hhqec.problems.structure import with_rates
from hhqec.sums.order import Order
from hhqec.sums.pruned import PrunedSum, Search

STRAY_RATE = 1e-4
_BALANCING_PASSES = 20


def with_shots_explained(problem: Problem, shots: Batch) -> Problem:
    """Return a model that can produce the shots.

    Detectors and observables that are usually set are inverted, and an impossible event gets a rare fault.
    """
    detectors, count = shots.detectors.cpu().numpy(), problem.num_detectors
    rates = dict(problem.faults)
    if inverted := inverted_columns(problem, np.hstack([detectors, shots.observables.cpu().numpy()])):
        rates |= {(k,): 1 - rates.get((k,), STRAY_RATE) for k in inverted}
        names = [f"detector {k}" if k < count else f"observable {k - count}" for k in inverted]
        say(f"These are inverted in the shots, and are fitted as such: {some_of(names)}. Check the circuit.")
    if with_rates(problem, rates).impossible(detectors).any():
        rates = {(k,): STRAY_RATE for k in range(count)} | rates
    return with_rates(problem, rates)


def with_new_pairs(problem: Problem, events: np.ndarray, order: Order, room: int) -> Problem | None:
    """Return the model with a fault for each correlation that it lacks, or None.

    The added faults widen its sum by at most `room`.
    """
    plain = without_inversions(problem)
    pairs = missing_pairs(plain, events)
    if not (kept := order.fitting(list(plain.faults), list(pairs), room)):
        return None
    rates = _balanced(plain, plain.faults | with_observables(plain, {pair: pairs[pair] for pair in kept}))
    return with_rates(problem, {s: 1 - p if problem.faults.get(s, 0) > 0.5 else p for s, p in rates.items()})


def with_observables(problem: Problem, pairs: Faults) -> Faults:
    """Give each new pair of detectors the observables that the model's own explanation of that pair flips."""
    count = problem.num_detectors
    shots = np.zeros((len(pairs), count), np.uint8)
    np.put_along_axis(shots, np.array(list(pairs), np.int64).reshape(-1, 2), 1, axis=1)
    pruned = PrunedSum(problem.faults, count, problem.num_observables)
    flips = pruned(shots, Search.of(), skip=problem.impossible(shots)).flips
    observables = [(count + np.flatnonzero(row)).tolist() for row in flips]
    return {combine([pair, flipped]): p for (pair, p), flipped in zip(pairs.items(), observables, strict=True)}


def _balanced(fitted: Problem, faults: Faults) -> Faults:
    """Lower the rates until each detector fires as often as in the fit, which already accounts for all its events."""
    count = fitted.num_detectors
    touches = to_matrix(faults, count + fitted.num_observables)[:, :count].astype(float)
    sizes = np.diff(touches.indptr).clip(min=1)
    intensities = -np.log1p(-2 * np.array([*faults.values()]).clip(max=0.499))
    wanted = -np.log1p(-2 * fitted.flip_rates[:count].clip(1e-12, 0.499))
    for _ in range(_BALANCING_PASSES):
        intensities *= np.exp(touches @ np.log(wanted / (intensities @ touches).clip(min=1e-12)) / sizes)
    return dict(zip(faults, (-np.expm1(-intensities) / 2).tolist(), strict=True))
