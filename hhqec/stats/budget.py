"""Each noise source's share of the logical error rate, from one sample.

A share is the derivative of the logarithm of the error rate by the logarithm of the source's rate, with the decoder
held fixed. If a channel's rate P is scaled, the logarithm of a shot's probability changes at the rate
(fired - P) / (1 - P), which is the channel's *score*. A share is the mean of its channels' summed scores over the shots
that the decoder gets wrong.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.sparse
import torch

from hhqec.problems.faults import to_matrix
from hhqec.problems.sampler import alias_table, draw_events, generator_on
from hhqec.problems.sources import KINDS, NoiseSource, SourcedNoise

_SIGMAS_OF_95_PERCENT = 1.96
# A channel that always fires has a rate that cannot rise, and is given no share.
_CERTAIN = 1 - 1e-9


class SourceShare(NamedTuple):
    """A row of budget.csv. `group` is "kind", "qubit" or "coupler", and `low` to `high` is the 95% interval."""

    group: str
    name: str
    share: float
    low: float
    high: float


class Budget:
    """Samples shots with the faults that fired, and keeps only sums over those that are decoded wrongly."""

    def __init__(self, noise: SourcedNoise, detectors: int) -> None:
        self.shots = self.errors = 0
        self._noise, self._detectors = noise, detectors
        totals = np.bincount(noise.channel_of, noise.probabilities, len(noise.source_of)).clip(max=_CERTAIN)
        # A channel's events are a Poisson process, and only its first event in a shot counts.
        rates = -np.log1p(-totals[noise.channel_of]) * noise.probabilities / totals[noise.channel_of]
        self.events_per_shot = float(rates.sum())
        self._keep, self._alias = map(torch.from_numpy, alias_table(rates))

        self._parts, membership = _parts_of(noise.sources)
        weights = np.where(totals < _CERTAIN, 1 / (1 - totals), 0)
        self._scores = scipy.sparse.diags(weights) @ membership[noise.source_of]
        # This is both the mean that each part's score subtracts, and the score's variance over all shots.
        self._expected = totals @ self._scores
        self._sums, self._squares = np.zeros((2, len(self._parts)))

    def add(self, decode: Callable[[np.ndarray], np.ndarray], shots: int, seed: int) -> None:
        """Sample a block of shots, and decode it."""
        noise, channels = self._noise, len(self._noise.source_of)
        generator = generator_on(torch.device("cpu"), seed)
        drawn = draw_events(self._keep, self._alias, self.events_per_shot, shots, seed, generator)
        shot, fault = (each.numpy() for each in drawn)
        first = np.unique(shot * channels + noise.channel_of[fault], return_index=True)[1]
        shot, fault, ones = shot[first], fault[first], np.ones(len(first), np.uint8)

        faults = scipy.sparse.csr_matrix((ones, (shot, fault)), (shots, len(noise.probabilities)))
        bits = (faults @ noise.flips).astype(np.uint8).toarray() & 1
        is_wrong = (decode(bits[:, : self._detectors]) != bits[:, self._detectors :]).any(1)
        fired = scipy.sparse.csr_matrix((ones, (shot, noise.channel_of[fault])), (shots, channels))
        scores = fired[is_wrong] @ self._scores
        self._sums += np.asarray(scores.sum(0)).ravel()
        self._squares += np.asarray(scores.power(2).sum(0)).ravel()
        self.shots, self.errors = self.shots + shots, self.errors + int(is_wrong.sum())

    def shares(self) -> list[SourceShare]:
        """Return the share of each kind, qubit and coupler. There must have been errors.

        A rare source may not have fired in any wrong shot, so its variance is at least that over all shots.
        """
        means = self._sums / self.errors
        variances = np.maximum(self._squares / self.errors - means**2, self._expected)
        margins = _SIGMAS_OF_95_PERCENT * np.sqrt(variances / self.errors)
        rows = zip(self._parts, (means - self._expected).tolist(), margins.tolist(), strict=True)
        return [
            SourceShare(group, name, share, share - margin, share + margin) for (group, name), share, margin in rows
        ]


def _parts_of(sources: list[NoiseSource]) -> tuple[list[tuple[str, str]], scipy.sparse.csr_matrix]:
    """Return each part's group and name, and a matrix that tells which parts each source belongs to."""
    places = sorted({source.qubits for source in sources} - {()}, key=lambda qubits: (len(qubits), qubits))
    parts = [("kind", kind) for kind in KINDS]
    parts += [("qubit" if len(qubits) == 1 else "coupler", "-".join(map(str, qubits))) for qubits in places]
    column = {qubits: (len(KINDS) + index,) for index, qubits in enumerate(places)}
    rows = [(KINDS.index(source.kind), *column.get(source.qubits, ())) for source in sources]
    return parts, to_matrix(rows, len(parts))
