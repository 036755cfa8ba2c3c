"""The logical error per round, from experiments of several lengths.

The error after r rounds is fitted as P(r) = (1 - A (1 - 2e)^r) / 2. The amplitude A holds the preparation and the last
read-out, and may exceed 1. The fit maximises the binomial likelihood, and the interval of e is that of its profile.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq, minimize_scalar
from scipy.special import xlogy
from scipy.stats import chi2

# A fit is poor if its residuals would be as large by chance less often than this.
POOR_FIT = 0.01
_DEVIANCE_OF_95_PERCENT = 3.841
_NEAR_0, _MOST_DECAY = 1e-12, 5.0


class Length(NamedTuple):
    """The logical error rate after so many rounds, and the number of shots that it is as sure as."""

    rounds: float
    rate: float
    shots: float

    @staticmethod
    def mean_of(states: Sequence["Length"]) -> "Length":
        """Return the plain mean over the logical states, whose rates may differ greatly."""
        shots = len(states) ** 2 / sum(1 / each.shots for each in states)
        return Length(states[0].rounds, float(np.mean([each.rate for each in states])), shots)


class PerRound(NamedTuple):
    """A fitted error per round, with its 95% interval.

    Attributes:
        chi_squared, degrees: the deviance of the fit, and its degrees of freedom.
    """

    error: float
    low: float
    high: float
    amplitude: float
    chi_squared: float
    degrees: int

    @property
    def is_poor(self) -> bool:
        return _is_poor(self.chi_squared, self.degrees)

    def after(self, rounds: np.ndarray) -> np.ndarray:
        """Return the fitted error rate after these numbers of rounds."""
        return (1 - self.amplitude * (1 - 2 * self.error) ** rounds) / 2


class Suppression(NamedTuple):
    """Lambda, the ratio of the errors per round at two distances, with its 95% interval."""

    factor: float
    low: float
    high: float


def fit_per_round(lengths: Sequence[Length]) -> PerRound:
    """Fit at least two lengths. The interval of a poor fit is widened by the scatter of its residuals.

    >>> fit = fit_per_round([Length(r, (1 - 0.9 * 0.96**r) / 2, 10_000) for r in (2, 6, 12)])
    >>> round(fit.error, 4), round(fit.amplitude, 3), fit.is_poor
    (0.02, 0.9, False)
    """
    rounds, rates, shots = np.array(lengths).T
    later = rounds - rounds.min()

    def profile(decay: float) -> tuple[float, float]:
        """Return the least deviance with this decay, -ln(1 - 2e), and the shortest length's error rate there."""

        def deviance(logarithm: float) -> float:
            p = (0.5 - (0.5 - np.exp(logarithm)) * np.exp(-decay * later)).clip(_NEAR_0, 1 - _NEAR_0)
            return float(2 * shots @ (xlogy(rates, rates / p) + xlogy(1 - rates, (1 - rates) / (1 - p))))

        best = minimize_scalar(deviance, bounds=np.log([_NEAR_0, 0.5]), method="bounded", options={"xatol": 1e-9})
        return best.fun, float(np.exp(best.x))

    # The profile is flat where all lengths have saturated, so a grid first finds its valley.
    grid = np.geomspace(_NEAR_0, _MOST_DECAY, 30)
    nearest = int(np.argmin([profile(decay)[0] for decay in grid]))
    bounds = np.log(grid[[max(nearest - 1, 0), min(nearest + 1, len(grid) - 1)]])
    decay = float(np.exp(minimize_scalar(lambda x: profile(np.exp(x))[0], bounds=bounds, method="bounded").x))
    (least, first_rate), degrees = profile(decay), len(lengths) - 2
    allowed = least + _DEVIANCE_OF_95_PERCENT * (least / degrees if _is_poor(least, degrees) else 1)

    def bound(end: float) -> float:
        if profile(end)[0] <= allowed:
            return end
        return brentq(lambda each: profile(each)[0] - allowed, end, decay, rtol=1e-6, xtol=_NEAR_0)

    error, low, high = (-np.expm1(-np.array([decay, bound(0.0), bound(_MOST_DECAY)])) / 2).tolist()
    amplitude = (1 - 2 * first_rate) * float(np.exp(min(decay * rounds.min(), 700)))
    return PerRound(0.0 if decay < 10 * _NEAR_0 else error, low, high, amplitude, max(least, 0.0), degrees)


def suppression(smaller: PerRound, larger: PerRound) -> Suppression | None:
    """Return Lambda for two independent fits, or None if either's interval reaches down to zero."""
    if not (smaller.low and larger.low):
        return None
    factor = smaller.error / larger.error
    down = np.hypot(np.log(smaller.error / smaller.low), np.log(larger.high / larger.error))
    up = np.hypot(np.log(smaller.high / smaller.error), np.log(larger.error / larger.low))
    return Suppression(factor, float(factor * np.exp(-down)), float(factor * np.exp(up)))


def _is_poor(deviance: float, degrees: int) -> bool:
    return degrees > 0 and bool(chi2.sf(deviance, degrees) < POOR_FIT)
