"""Letting held-out shots decide between the decoders that a training passes through."""

from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize_scalar
from scipy.special import log_expit, logit

from hhqec.base.progress import progress_bar
from hhqec.decoders.trained import TrainedDecoder
from hhqec.problems.batches import Batch

# A larger model must gain this many standard deviations, and is not even trained if it starts as far behind.
SIGMAS = 1.5
_MOST_SHOTS, _BLOCK, _SURE = 200_000, 1024, 1e-7


class _Entrant(NamedTuple):
    name: str
    decoder: TrainedDecoder
    losses: np.ndarray


class Contest:
    """A decoder's score is its surprise at each shot's outcome, which tells far more than a count of errors.

    Its odds are first stretched as far as suits it, since the winner will be calibrated anyway.
    """

    def __init__(self, held_out: Batch, name: str, start: TrainedDecoder) -> None:
        self._shots = held_out.take(slice(_MOST_SHOTS))
        self._notes: list[str] = []
        self._leader = self._entrant(name, start)

    @property
    def leader(self) -> TrainedDecoder:
        return self._leader.decoder

    def enter(self, name: str, decoder: TrainedDecoder, *, sigmas: float = SIGMAS) -> None:
        """It takes the lead if it gains so many standard deviations."""
        entrant = self._entrant(name, decoder)
        if gain(entrant.losses, self._leader.losses) > sigmas:
            self._leader = entrant

    def is_hopeless(self, name: str, untrained: TrainedDecoder) -> bool:
        """Whether it starts so far behind that its training would be wasted."""
        losses, error_rate = self._score(untrained)
        if hopeless := gain(losses, self._leader.losses) < -2 * SIGMAS:
            self._notes.append(f"{name} {error_rate:.4g} (left untrained)")
        return hopeless

    def winner(self) -> TrainedDecoder:
        count = len(self._shots.detectors)
        reason = f"Held-out shots chose {self._leader.name}. Error rates on those {count:,}: {'; '.join(self._notes)}."
        self.leader.provenance.reasons.append(reason)
        return self.leader

    def _entrant(self, name: str, decoder: TrainedDecoder) -> _Entrant:
        losses, error_rate = self._score(decoder)
        self._notes.append(f"{name} {error_rate:.4g}")
        return _Entrant(name, decoder, losses)

    def _score(self, decoder: TrainedDecoder) -> tuple[np.ndarray, float]:
        """The loss on each shot, and the error rate."""
        blocks = self._shots.split(max(_BLOCK, len(self._shots.detectors) // 20))
        bar = progress_bar("held-out shots", " blocks", iterable=blocks, leave=False, delay=2)
        estimates = [decoder.uncalibrated(np.ascontiguousarray(block.detectors.numpy())) for block in bar]
        flips, probabilities, _ = map(np.concatenate, zip(*estimates, strict=True))
        actual = self._shots.observables.numpy()
        margins = logit(probabilities.astype(float).clip(_SURE, 1 - _SURE)) * (2.0 * actual - 1)
        stretch = minimize_scalar(lambda s: -log_expit(s * margins).sum(), bounds=(0, 30), method="bounded").x
        return -log_expit(stretch * margins).sum(1), float((flips != actual).any(1).mean())


def gain(losses: np.ndarray, others: np.ndarray) -> float:
    """By how many standard deviations the first losses are the lower, on the same shots."""
    differences = others - losses
    return float(differences.sum() / max(differences.std() * len(differences) ** 0.5, 1e-6))
