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

    @property
    def ratio(self) -> float:
        return self.first / self.second

    @property
    def reach(self) -> float:
        """Half the width of the ratio's 95% interval."""
        variance = self.first - 2 * self.ratio * self.both + self.ratio**2 * self.second
        return 1.96 * max(0.0, variance) ** 0.5 / self.second

    def __str__(self) -> str:
        return f"{self.verdict} ({self.ratio:.3f} ± {self.reach:.3f})" if self.first and self.second else self.verdict
