"""Training until the validation loss stops falling."""

from collections.abc import Sequence

# A loss must fall by this share to count as lower, or rounding would keep a training going for ever.
LEAST_GAIN = 0.002
_WARM_UP_STEPS, _STALE_PER_CUT, _CUT = 200, 2, 0.5


def stale_counts(losses: Sequence[float], least_gain: float) -> list[int]:
    """Count, at each validation, how many validations have passed since the loss last fell.

    >>> stale_counts([5, 4, 4.5, 3.9, 3], least_gain=0.1)
    [0, 0, 1, 2, 0]
    """
    counts: list[int] = []
    best = float("inf")
    for loss in losses:
        lower = loss < best * (1 - least_gain)
        counts.append(0 if lower or not counts else counts[-1] + 1)
        best = loss if lower else best
    return counts


def rate_share(step: int, stale: Sequence[int]) -> float:
    """Return the learning rate as a share of its peak.

    The rate warms up, and is halved whenever the loss has stood still for two validations.
    """
    cuts = sum(count > 0 and count % _STALE_PER_CUT == 0 for count in stale)
    return min(1, (step + 1) / _WARM_UP_STEPS) * _CUT**cuts
