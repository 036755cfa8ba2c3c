"""Whether a file's shots look like those of the model that decodes them, and whether they drift."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from hhqec.problems.problem import Problem
from hhqec.shots.dataset import Block
from hhqec.shots.job import Job
from hhqec.shots.points import Points

_OTHER_RATE, _SIGMAS = 1.25, 6
# A model that expects this many flips all but rules out seeing none.
_MISSED_FLIPS = 30
# A detector is far off if it fires this many times too often and then some, or has lost this share of its bias.
_FAR_FACTOR, _FAR_MARGIN, _LOST_BIAS = 3, 0.05, 0.6
# Events are kept in sums over stretches of shots, which grow so that there are never more than this many.
_FIRST_STRETCH, _MOST_STRETCHES = 16, 4096
_SHOWN_PARTS, _NOTABLE_DRIFT = 10, 1.1
_CHECK = "Check the order of the bits and of registers=, and that the problem is the experiment that ran."


class Drift(NamedTuple):
    """For consecutive parts of the shots: how many each has, and the share of its detectors that fired."""

    shots: np.ndarray
    rates: np.ndarray


class RateCheck:
    """Adds up blocks of shots from `source`, and then says what is odd about them."""

    def __init__(self, problem: Problem, source: object) -> None:
        source = source.source if isinstance(source, Points) else source
        self.problem, self.job = problem, source if isinstance(source, Job) else None
        self._shots = self._labelled = 0
        self._fired = np.zeros(problem.num_detectors, np.int64)
        self._flipped = np.zeros(problem.num_observables, np.int64)
        self._stretch, self._events = _FIRST_STRETCH, np.zeros(_MOST_STRETCHES)

    def watch(self, blocks: Iterable[Block]) -> Iterator[Block]:
        for block in blocks:
            self._add(block)
            yield block

    def drift(self, parts: int) -> Drift:
        edges = np.unique(np.linspace(0, -(-self._shots // self._stretch), parts + 1).round().astype(int))
        shots = np.diff(np.minimum(edges * self._stretch, self._shots))
        return Drift(shots, np.add.reduceat(self._events, edges[:-1]) / shots / self.problem.num_detectors)

    def remarks(self, *, fitted: bool = False) -> list[str]:
        """All that there is to say. A model that is about to be `fitted` is expected to have other rates."""
        return [*self._drift_remarks(), *self.misfits(), *([] if fitted else self._other_rates())]

    def misfits(self) -> list[str]:
        """Signs that the shots belong to another experiment, or are in the wrong order."""
        problem, found = self.problem, []
        expected, expected_flips = np.split(problem.flip_rates, [problem.num_detectors])
        measured = self._fired / max(1, self._shots)
        # A model with no noise rules out only detectors that look like coins.
        limit = expected + _LOST_BIAS * (0.5 - expected)
        limit = np.minimum(limit, _FAR_FACTOR * expected + _FAR_MARGIN) if problem.faults else limit
        far = (expected < 0.5) & (measured > limit) & (measured - expected > _SIGMAS * _spread(limit, self._shots))
        if far.any():
            worst = int(np.where(far, measured - expected, 0).argmax())
            found.append(
                f"Warning: {far.sum()} of {len(far)} detectors fire far more often than {problem} allows: detector "
                f"{worst} in {measured[worst]:.2g} of the shots, against {expected[worst]:.2g}. {_CHECK}"
            )
        for k in np.flatnonzero((self._flipped == 0) & (self._labelled * expected_flips > _MISSED_FLIPS))[:1]:
            found.append(
                f"Warning: observable {k} never flips in these shots, where {problem} flips it in "
                f"{expected_flips[k]:.2g} of them. Check that the files hold the true flips."
            )
        flips = self._flipped / max(1, self._labelled)
        for k in np.flatnonzero((expected_flips < 0.5) & (flips > 0.5 + 4 * _spread(0.5, self._labelled)))[:1]:
            found.append(
                f"Warning: observable {k} flips in {flips[k]:.2g} of the shots, against {expected_flips[k]:.2g}. The "
                "other logical state may have been prepared: check state=, or the circuit."
            )
        return found

    def _add(self, block: Block) -> None:
        while self._shots + len(block.detectors) > self._stretch * _MOST_STRETCHES:
            self._stretch *= 2
            self._events = np.pad(self._events.reshape(-1, 2).sum(1), (0, _MOST_STRETCHES // 2))
        # Where each stretch begins in this block.
        starts = np.unique(np.arange(-(self._shots % self._stretch), len(block.detectors), self._stretch).clip(min=0))
        parts = np.split(block.detectors[:, : self.problem.num_detectors], starts[1:])
        sums = np.array([np.einsum("sd->d", part, dtype=np.int32) for part in parts])
        self._events[(self._shots + starts) // self._stretch] += sums.sum(1)
        self._fired += sums.sum(0)
        self._shots += len(block.detectors)
        if block.observables is not None:
            self._labelled += len(block.observables)
            self._flipped += np.count_nonzero(block.observables, axis=0)

    def _other_rates(self) -> list[str]:
        problem, events = self.problem, int(self._fired.sum())
        per_shot = problem.flip_rates[: problem.num_detectors].sum()
        low, high = sorted((self._shots * per_shot, events))
        if not (problem.faults and high > _OTHER_RATE * low and high - low > _SIGMAS * high**0.5):
            return []
        return [
            f"Warning: detectors fire {events / self._shots:.3g} times a shot, where {problem} gives {per_shot:.3g}. "
            "The decoder is used at other rates than its own, so its probabilities do not hold."
        ]

    def _drift_remarks(self) -> list[str]:
        """Always for a job, and for another file where the drift is clear."""
        if self.job and not self.job.in_time_order:
            return ["These shots have no order in time, so they are shuffled, and no drift can be seen."]
        if not self._shots:
            return []
        shots, rates = self.drift(_SHOWN_PARTS)
        # One fault fires several detectors, so events vary more than independent ones would.
        noise = 2 * _spread(rates.max(), shots.min() * self.problem.num_detectors)
        drifts = rates.max() > _NOTABLE_DRIFT * rates.min() and np.ptp(rates) > _SIGMAS * noise
        if not (self.job or drifts):
            return []
        line = f"Detection rate from the first shots to the last: {' '.join(f'{rate:.3f}' for rate in rates)}"
        return [
            line,
            *["It drifts, so alternate shots for training and testing (select=even), not halves."] * bool(drifts),
        ]


def _spread(rate: float | np.ndarray, shots: int) -> np.ndarray:
    return np.sqrt(rate * (1 - rate) / max(1, shots))
