"""Error rates with their intervals."""

import sinter
from scipy.special import betaincinv


def interval(errors: float, shots: float) -> tuple[float, float]:
    """Return the 95% Clopper-Pearson interval, which never covers less than it claims.

    >>> round(interval(0, 1000)[1], 4)
    0.0037
    """
    low = betaincinv(errors, shots - errors + 1, 0.025) if errors > 0 else 0.0
    high = betaincinv(errors + 1, shots - errors, 0.975) if errors < shots else 1.0
    return float(low), float(high)


def per_round(rate: float, rounds: float, observables: int = 1) -> float:
    """Return the error rate per round that gives `rate` after `rounds`, if the observables fail independently."""
    return float(sinter.shot_error_rate_to_piece_error_rate(rate, pieces=rounds, values=observables))
