"""How detectors fire together, in measured shots and in a model.

The *pair rate* of two detectors is the probability of the one fault that would give their correlation. Under
independent faults it is the chance that an odd number of the faults common to both happen.
"""

from typing import NamedTuple

import numpy as np

from hhqec.problems.faults import Faults, Symptom, to_matrix
from hhqec.problems.problem import Problem
from hhqec.problems.rounds import Pattern, Rounds

MOST_DETECTORS = 3000
_MOST_PRODUCTS, _BLOCK = 10**11, 1 << 14
# Standard deviations at which a correlation counts as real: over all rounds together, and in one round alone.
_SIGMAS_POOLED, _SIGMAS_ALONE = 4.0, 5.0


class Correlations(NamedTuple):
    """The correlations of the first `MOST_DETECTORS` detectors.

    `sigmas` says how far each pair is from independence.
    """

    detection_rates: np.ndarray
    pair_rates: np.ndarray
    sigmas: np.ndarray


def measured_correlations(shots: np.ndarray) -> Correlations:
    shots = shots[:, :MOST_DETECTORS]
    shots = shots[:: 1 + len(shots) * shots.shape[1] ** 2 // _MOST_PRODUCTS]
    blocks = (shots[start : start + _BLOCK].astype(np.float32) for start in range(0, len(shots), _BLOCK))
    together = np.sum([(block.T @ block).astype(float) for block in blocks], axis=0) / len(shots)
    rates = together.diagonal().copy()
    covariance = together - np.outer(rates, rates)
    np.fill_diagonal(covariance, 0)
    biases = np.outer(1 - 2 * rates, 1 - 2 * rates).clip(min=1e-6)
    pair_rates = (1 - (1 + 4 * covariance / biases).clip(min=1e-6) ** -0.5) / 2
    # The spread of the count that was seen, which does not overrate one chance meeting of two rare events.
    spread = np.sqrt(np.maximum(together, np.outer(rates, rates)).clip(min=1 / len(shots)) / len(shots))
    return Correlations(rates, pair_rates, covariance / spread / np.sqrt(np.outer(1 - rates, 1 - rates)).clip(min=0.1))


def modelled_pair_rates(problem: Problem) -> np.ndarray:
    flips = to_matrix(problem.faults, problem.num_detectors + problem.num_observables).astype(float)
    flips = flips[:, : min(problem.num_detectors, MOST_DETECTORS)]
    log_biases = np.log(np.abs(1 - 2 * np.array([*problem.faults.values()])).clip(min=1e-12))
    pair_rates = -np.expm1((flips.T @ flips.multiply(log_biases[:, None])).toarray()) / 2
    np.fill_diagonal(pair_rates, 0)
    return pair_rates


def missing_pairs(problem: Problem, shots: np.ndarray) -> Faults:
    """Return the pairs of detectors that fire together though no fault joins them, with their rates, the clearest
    first.
    """
    measured, rounds = measured_correlations(shots), Rounds(problem)
    copies: dict[Pattern, list[Symptom]] = {}
    unjoined = np.triu(modelled_pair_rates(problem) == 0, 1)
    hinted = np.argwhere(unjoined & (measured.sigmas > 2.5)).tolist()
    for pattern in dict.fromkeys(rounds.locate(tuple(pair))[1] for pair in hinted):
        existing = filter(None, (rounds.symptom(first, pattern) for first in range(rounds.last + 1)))
        copies[pattern] = [pair for pair in existing if pair[1] < len(unjoined) and unjoined[pair]]
    found = []
    for pairs in copies.values():
        pooled = sum(measured.sigmas[pair] for pair in pairs) / len(pairs) ** 0.5
        if pooled > _SIGMAS_POOLED:
            rate = np.mean([measured.pair_rates[pair] for pair in pairs])
            found += [(pooled / len(pairs) ** 0.5, pair, rate) for pair in pairs]
        else:
            found += [(s, p, measured.pair_rates[p]) for p in pairs if (s := measured.sigmas[p]) > _SIGMAS_ALONE]
    return {pair: float(np.clip(rate, 1e-6, 0.25)) for _, pair, rate in sorted(found, reverse=True)}
