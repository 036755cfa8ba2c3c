"""Whether one decoder beats another, from the shots that both have decoded."""

from typing import NamedTuple

from scipy.special import bdtr


class Paired(NamedTuple):
    """The errors of the first decoder, of the second, and of both on the same shot.

    >>> print(Paired(1000, 1040, 990), Paired(1000, 1040, 0), Paired(5, 0, 0), sep="; ")
    better (0.962 ± 0.014); tied (0.962 ± 0.083); tied
    """

    first: int
    second: int
    both: int

    @property
    def verdict(self) -> str:
        """On the first decoder, by an exact sign test at 5% over the shots that only one of them gets wrong."""
        own, other = self.first - self.both, self.second - self.both
        if own == other or 2 * bdtr(min(own, other), own + other, 0.5) >= 0.05:
            return "tied"
        return "better" if own < other else "worse"

    def __str__(self) -> str:
        """With the ratio of their errors, and its 95% interval."""
        if not self.first or not self.second:
            return self.verdict
        ratio = self.first / self.second
        spread = max(0.0, self.first - 2 * ratio * self.both + ratio**2 * self.second) ** 0.5 / self.second
        return f"{self.verdict} ({ratio:.3f} ± {1.96 * spread:.3f})"
