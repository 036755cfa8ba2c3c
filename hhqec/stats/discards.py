"""The error rate that is left when the least sure shots are discarded."""

from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy.special import logit

from hhqec.base.files import write_csv
from hhqec.stats.intervals import interval

_SHARES = (0.0, 0.01, 0.02, 0.05, 0.1, 0.15, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9)
_BINS_PER_UNIT, _REACH = 100, 16
# The name of the curve that discards the shots in which a leak is likeliest.
BY_LEAKS = "by_leak_chances"


class Cut(NamedTuple):
    """The shots of at least this confidence, with a 95% interval of their error rate."""

    discarded: float
    least_confidence: float
    shots: int
    errors: int
    error_rate: float
    low: float
    high: float


class Discards:
    """Counts shots and errors by their confidence, in constant memory."""

    def __init__(self) -> None:
        self._counts = np.zeros((2 * _REACH * _BINS_PER_UNIT + 1, 2), np.int64)

    def add(self, confidence: np.ndarray, wrong: np.ndarray) -> None:
        log_odds = logit(confidence.astype(float).clip(0, 1)).clip(-_REACH, _REACH)
        bins = ((log_odds + _REACH) * _BINS_PER_UNIT).astype(int)
        self._counts += np.bincount(2 * bins + wrong, minlength=self._counts.size).reshape(-1, 2)

    def cuts(self) -> list[Cut]:
        """Return the error rate at several shares of discarded shots.

        Shots of equal confidence stay or go together, so a cut may discard less than its share.
        """
        kept, errors = (np.cumsum(each[::-1])[::-1] for each in (self._counts.sum(1), self._counts[:, 1]))
        starts = {int(np.flatnonzero(kept >= (1 - share) * kept[0])[-1]) for share in _SHARES} if kept[0] else set()
        cuts = []
        for start in sorted(starts):
            shots, wrong = int(kept[start]), int(errors[start])
            confidence = 1 / (1 + np.exp(_REACH - start / _BINS_PER_UNIT))
            cuts.append(Cut(1 - shots / kept[0], confidence, shots, wrong, wrong / shots, *interval(wrong, shots)))
        return cuts


def chance_of_no_leak(chances: np.ndarray) -> np.ndarray:
    """Return a rough chance that no qubit leaks in a shot, from the leak chances of (shots, steps, qubits)."""
    return (1 - chances.max(1)).prod(1)


def write_discards(path: Path, curves: Mapping[str, list[Cut]]) -> None:
    rows = [[name, *(x if isinstance(x, int) else f"{x:.6g}" for x in cut)] for name in curves for cut in curves[name]]
    write_csv(path, [["decoder", *Cut._fields], *rows])
