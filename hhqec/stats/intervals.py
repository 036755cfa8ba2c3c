"""Error rates with their intervals."""

import math

from scipy.special import betaincinv


def interval(errors: float, shots: float) -> tuple[float, float]:
    """The 95% Clopper-Pearson interval, which never covers less than it claims.

    >>> round(interval(0, 1000)[1], 4)
    0.0037
    """
    low = betaincinv(errors, shots - errors + 1, 0.025) if errors > 0 else 0.0
    high = betaincinv(errors + 1, shots - errors, 0.975) if errors < shots else 1.0
    return float(low), float(high)


def per_round(rate: float, rounds: int) -> float:
    """The chance of a flip in each round that gives `rate` after `rounds` of them, for one observable."""
    return -math.expm1(math.log1p(-2 * rate) / rounds) / 2 if 0 < rate < 0.5 else min(rate, 0.5)
