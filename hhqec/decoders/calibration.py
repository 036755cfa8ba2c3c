"""Making a decoder's probabilities mean what they say.

A decoder's log-odds rank shots well, but training on boosted noise or matching in place of summing puts them on the
wrong scale. They are stretched by an odd, rising, piecewise-linear function, fitted by maximum likelihood to shots of
the decoder's own noise. No prediction changes.
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass

import numpy as np
import torch
from scipy.optimize import minimize
from scipy.special import expit, log_expit
from torch import Tensor

from hhqec.base.arrays import distinct_rows
from hhqec.base.progress import progress_bar
from hhqec.problems.batches import Batch
from hhqec.problems.problem import Problem
from hhqec.problems.sampler import stream_seed
from hhqec.sums.prediction import Prediction

# Where the pieces meet. Beyond the last, float32 could not tell a probability from 1.
_KNOTS = (0.0, 0.5, 1.0, 2.0, 3.0, 4.5, 6.0, 9.0, 16.0)
_BINS_PER_UNIT = 50
_SLOPE_RANGE, _PULL_TO_ONE = (0.01, 30.0), 1.0
# With 2,500 errors their predicted number is right to about 2%, and with 200 to about 7%.
ENOUGH_ERRORS, FEW_ERRORS = 2500, 200
# A calibration may decode this many times the shots of a validation.
VALIDATIONS_IN_CALIBRATION = 10
_MOST_SAMPLED_SHOTS, _MOST_SAMPLED_BITS, _MOST_DECODED_BITS = 1 << 24, 1 << 29, 1 << 27
_FIRST_BLOCK, _BLOCK_BITS = 256, 1 << 22


@dataclass(frozen=True)
class Calibration:
    """The function that stretches a decoder's log-odds, as the slopes of its pieces.

    There is one for each observable's probability, and one for the confidence in a whole shot.
    """

    observable_slopes: list[float]
    shot_slopes: list[float]
    errors: int

    @staticmethod
    def fit(
        estimate: Callable[[np.ndarray], Prediction], batches: Iterable[Batch], most_shots: int | None = None
    ) -> "Calibration":
        """Fit the slopes to shots, until enough errors have been seen or `most_shots` have been decoded.

        Equal shots of a batch are decoded once.
        """
        by_observable, by_shot, decoded = _Histogram(), _Histogram(), 0
        with progress_bar("calibrating", "error", total=ENOUGH_ERRORS, leave=False, delay=2) as bar:
            for batch in batches:
                shots = batch.detectors.cpu().numpy()
                first, inverse = distinct_rows(shots)
                flips, probabilities, confidence = estimate(shots[first])
                wrong = flips[inverse] != batch.observables.cpu().numpy()
                by_observable.add(np.where(flips, probabilities, 1 - probabilities), inverse, wrong)
                by_shot.add(confidence, inverse, wrong.any(1))
                bar.update(min(by_shot.errors, ENOUGH_ERRORS) - bar.n)
                decoded += len(first)
                spent = decoded * shots.shape[1] >= _MOST_DECODED_BITS or decoded >= (most_shots or np.inf)
                if by_shot.errors >= ENOUGH_ERRORS or spent:
                    break
        return Calibration(by_observable.slopes(), by_shot.slopes(), by_shot.errors)

    def probabilities(self, raw: Tensor) -> Tensor:
        return _stretched(raw, self.observable_slopes)

    def __call__(self, raw: Prediction) -> Prediction:
        probabilities = self.probabilities(torch.from_numpy(raw.probabilities)).numpy()
        least_sure = np.where(raw.flips, probabilities, 1 - probabilities).min(1)
        if raw.flips.shape[1] == 1:
            return Prediction(raw.flips, probabilities, least_sure)
        confidence = _stretched(torch.from_numpy(raw.confidence), self.shot_slopes).numpy()
        return Prediction(raw.flips, probabilities, np.minimum(confidence, least_sure))


def own_shots(problem: Problem, seed: int = 0) -> Iterator[Batch]:
    """Yield shots for a calibration, which no test includes. The blocks start small, for the sake of slow decoders."""
    sampler, size = problem.sampler(), _FIRST_BLOCK
    left = min(_MOST_SAMPLED_SHOTS, _MOST_SAMPLED_BITS // problem.num_detectors) if problem.faults else size
    while left > 0:
        yield sampler.sample(size, stream_seed("calibration", seed, left))
        left -= size
        size = min(2 * size, max(_FIRST_BLOCK, _BLOCK_BITS // problem.num_detectors))


class _Histogram:
    """How often a prediction was right and wrong, by the log-odds that the decoder gave it."""

    def __init__(self) -> None:
        self._reach = int(_KNOTS[-1] * _BINS_PER_UNIT)
        self._counts = np.zeros((2 * self._reach + 1, 2))

    @property
    def errors(self) -> int:
        return int(self._counts[:, 1].sum())

    def add(self, sure: np.ndarray, rows: np.ndarray, wrong: np.ndarray) -> None:
        """Count some predictions. `sure[rows]` is the probability that the decoder gave to each."""
        bins = (_log_odds(torch.from_numpy(sure)) * _BINS_PER_UNIT).round().long().numpy() + self._reach
        self._counts += np.bincount((2 * bins[rows] + wrong).ravel(), minlength=self._counts.size).reshape(-1, 2)

    def slopes(self) -> list[float]:
        pieces = _pieces(torch.arange(-self._reach, self._reach + 1) / _BINS_PER_UNIT).double().numpy()
        right, wrong = self._counts.T

        def loss_and_gradient(slopes: np.ndarray) -> tuple[float, np.ndarray]:
            log_odds = pieces @ slopes
            loss = -right @ log_expit(log_odds) - wrong @ log_expit(-log_odds)
            gradient = (wrong * expit(log_odds) - right * expit(-log_odds)) @ pieces
            return loss + _PULL_TO_ONE * np.sum((slopes - 1) ** 2) / 2, gradient + _PULL_TO_ONE * (slopes - 1)

        start = np.ones(pieces.shape[1])
        found = minimize(loss_and_gradient, start, jac=True, method="L-BFGS-B", bounds=[_SLOPE_RANGE] * len(start))
        return found.x.round(5).tolist()


def _log_odds(probabilities: Tensor) -> Tensor:
    return (probabilities.log() - (1 - probabilities).log()).clamp(-_KNOTS[-1], _KNOTS[-1])


def _pieces(log_odds: Tensor) -> Tensor:
    """Return how much of each piece lies between zero and each value, with the value's sign."""
    knots = log_odds.new_tensor(_KNOTS)
    covered = torch.minimum(log_odds.abs()[..., None], knots[1:]) - knots[:-1]
    return covered.clamp(min=0) * log_odds.sign()[..., None]


def _stretched(probabilities: Tensor, slopes: list[float]) -> Tensor:
    log_odds = (_pieces(_log_odds(probabilities)) * probabilities.new_tensor(slopes)).sum(-1)
    return log_odds.clamp(-_KNOTS[-1], _KNOTS[-1]).sigmoid()
