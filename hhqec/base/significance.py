"""The one test of whether a decoder is measurably better than another on the same shots."""

import numpy as np


def lead(losses: np.ndarray, others: np.ndarray) -> float:
    """Return by how many standard deviations the first decoder's losses are the lower, shot by shot.

    Where a loss is 1 for a wrong answer and 0 for a right one, this is McNemar's statistic.

    >>> lead(np.array([0, 0, 0, 0, 1]), np.ones(5))
    2.0
    """
    differences = np.subtract(others, losses, dtype=float)
    return sigmas(differences.sum(), np.square(differences).sum())


def sigmas(total: float, variance: float) -> float:
    """Return a sum of paired differences in units of its standard deviation, which is 0 if no shot differs."""
    return float(total / np.sqrt(max(variance, 1e-12)))
