"""How long it takes to fit measured shots and to decode them, roughly, on one core."""

from hhqec.problems.problem import Problem
from hhqec.sums.exact import narrow_sum_of

# Seconds for a shot and a fault with a wide model, or for a shot and a multiplication of a narrow one's exact sum.
_WIDE_DECODING, _NARROW_DECODING = 2.5e-7, 2e-10


def decoding_seconds(problem: Problem, shots: int) -> float:
    layer = narrow_sum_of(problem)
    return shots * (_WIDE_DECODING * len(problem.faults) if layer is None else _NARROW_DECODING * layer.cost)


def fitting_seconds(problem: Problem, shots: int) -> float:
    """Return the time for a fit to so many training shots, and for what follows it until the test."""
    if narrow_sum_of(problem) is None:
        return 150 + decoding_seconds(problem, min(shots, 50_000))
    return 15 + decoding_seconds(problem, 100 * min(shots, 50_000))


def in_words(seconds: float) -> str:
    """Describe a rough duration.

    >>> in_words(20), in_words(400), in_words(20_000)
    ('a minute or less', 'about 7 minutes', 'about 6 hours')
    """
    if seconds > 7200:
        return f"about {round(seconds / 3600):,} hours"
    return "a minute or less" if seconds < 90 else f"about {round(seconds / 60)} minutes"
