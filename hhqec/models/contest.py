"""Letting held-out shots decide between the decoders that a training passes through."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize_scalar
from scipy.special import expit, logit

from hhqec.base.progress import counted
from hhqec.base.significance import lead
from hhqec.decoders.trained import TrainedDecoder
from hhqec.problems.batches import Batch

# A larger model must gain this many standard deviations, and is not even trained if it starts twice as far behind.
SIGMAS = 1.5
_MOST_SHOTS, _BLOCK, _SURE, _SHARPNESS = 200_000, 1024, 1e-7, 4


class _Score(NamedTuple):
    """A decoder's losses on each shot: the squared error of its probabilities, and a soft error, in which a near tie
    counts a half.
    """

    squared: np.ndarray
    soft: np.ndarray
    error_rate: float


class Contest:
    """Keeps the best of several decoders, by their results on held-out shots.

    Errors decide, since they are what users count. They are counted softly, which takes out the luck of near ties.
    Better probabilities show in still fewer shots, so they also win where the errors are no higher.

    There may be several jobs. Each has its own batch of shots, and a contestant has a decoder for each.
    """

    def __init__(self, held_out: Sequence[Batch], name: str, start: Sequence[TrainedDecoder]) -> None:
        self._shots = [shots.take(slice(_MOST_SHOTS // len(held_out))) for shots in held_out]
        self._name, self._leader, self._best = name, start, score_on(self._shots, start)
        self._notes = [f"{name} {self._best.error_rate:.4g}"]

    def enter(self, name: str, decoders: Sequence[TrainedDecoder], *, sigmas: float = SIGMAS) -> None:
        """Let a contestant compete. It takes the lead if it is ahead by `sigmas` standard deviations."""
        score = score_on(self._shots, decoders)
        self._notes.append(f"{name} {score.error_rate:.4g}")
        in_errors, in_odds = lead(score.soft, self._best.soft), lead(score.squared, self._best.squared)
        if in_errors > sigmas or (in_errors > 0 and in_odds > sigmas):
            self._name, self._leader, self._best = name, decoders, score

    def is_hopeless(self, name: str, untrained: Sequence[TrainedDecoder]) -> bool:
        """Return whether a contestant starts so far behind that training it would be wasted."""
        score = score_on(self._shots, untrained)
        if hopeless := lead(score.soft, self._best.soft) < -2 * SIGMAS:
            self._notes.append(f"{name} {score.error_rate:.4g} (left untrained)")
        return hopeless

    def winner(self) -> Sequence[TrainedDecoder]:
        count = sum(len(shots.detectors) for shots in self._shots)
        reason = f"Held-out shots chose {self._name}. Error rates on those {count:,}: {'; '.join(self._notes)}."
        for decoder in self._leader:
            decoder.provenance.reasons.append(reason)
        return self._leader


def score_on(held_out: Sequence[Batch], decoders: Sequence[TrainedDecoder]) -> _Score:
    """Score each job's decoder on that job's shots."""
    blocks = [
        (decoder, block)
        for decoder, shots in zip(decoders, held_out, strict=True)
        for block in shots.split(max(_BLOCK, len(shots.detectors) // 20))
    ]
    bar = counted("held-out shots", blocks)
    estimates = [decoder.uncalibrated(np.ascontiguousarray(block.detectors.numpy())) for decoder, block in bar]
    flips, probabilities, _ = map(np.concatenate, zip(*estimates, strict=True))
    actual = np.concatenate([shots.observables.numpy() for shots in held_out])
    return score_of(probabilities, actual)._replace(error_rate=float((flips != actual).any(1).mean()))


def score_of(probabilities: np.ndarray, actual: np.ndarray) -> _Score:
    """Score some probabilities against the true flips.

    Their log-odds are first scaled as suits them best, since the winner will be calibrated anyway.
    """
    margins = logit(probabilities.astype(float).clip(_SURE, 1 - _SURE)) * (2.0 * actual - 1)
    margins *= minimize_scalar(lambda s: np.square(expit(-s * margins)).sum(), bounds=(0, 30), method="bounded").x
    squared, soft = np.square(expit(-margins)).sum(1), expit(-_SHARPNESS * margins).max(1)
    return _Score(squared, soft, float((margins < 0).any(1).mean()))
