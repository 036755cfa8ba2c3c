"""Whether one decoder beats another, from the shots that both have decoded."""

from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq

from hhqec.base.significance import sigmas

_SIGMAS = 1.96
# The search for the ends of an interval stops at a ratio of e to this power.
_LOG_RANGE = 8.0


class Paired(NamedTuple):
    """The errors of the first decoder, of the second, and of both on the same shot.

    >>> print(Paired(1000, 1040, 990), Paired(1000, 1040, 0), Paired(5, 0, 0), sep="; ")
    better (0.962 ± 0.017); tied (0.962 ± 0.089); tied
    """

    first: int
    second: int
    both: int

    @property
    def verdict(self) -> str:
        """Whether the first decoder is better, worse or tied. It is tied unless the interval excludes a ratio of 1."""
        if self._sigmas_from(1.0) < _SIGMAS:
            return "tied"
        return "better" if self.first < self.second else "worse"

    @property
    def ratio(self) -> float:
        return self.first / self.second

    @property
    def interval(self) -> tuple[float, float]:
        """The 95% interval of the ratio, which also holds where few shots differ, or none. Both need some errors."""
        centre = np.log(self.ratio)

        def end(far: float) -> float:
            return float(np.exp(brentq(lambda x: self._sigmas_from(np.exp(x)) - _SIGMAS, centre, centre + far)))

        return end(-_LOG_RANGE), end(_LOG_RANGE)

    @property
    def reach(self) -> float:
        """The distance from the ratio to the further end of its interval."""
        low, high = self.interval
        return max(self.ratio - low, high - self.ratio)

    def _sigmas_from(self, ratio: float) -> float:
        """Return how far the counts are from this true ratio, by Nam and Blackwelder's score test.

        It has a continuity correction. At a ratio of 1 it is McNemar's test.
        """
        either, other = self.first + self.second - self.both, self.second - self.both
        # The likeliest mean number of shots that only the second gets wrong, given the ratio, is a quadratic's root.
        a, b, c = 1 + ratio, self.second * ratio**2 - self.first - 2 * other, other * (1 - ratio) * either
        only_second = (np.sqrt(max(b * b - 4 * a * c, 0)) - b) / (2 * a)
        variance = a * only_second + either * (ratio - 1)
        excess = abs(self.first - ratio * self.second) - min(1, ratio)
        return sigmas(max(excess, 0), variance)

    def __str__(self) -> str:
        if not (self.first and self.second):
            return self.verdict
        # With few errors the interval is too lopsided for one figure.
        if self.reach > 0.25 * self.ratio:
            return "{} ({:.3g}, from {:.2g} to {:.3g})".format(self.verdict, self.ratio, *self.interval)
        return f"{self.verdict} ({self.ratio:.3f} ± {np.ceil(1000 * self.reach) / 1000:.3f})"
