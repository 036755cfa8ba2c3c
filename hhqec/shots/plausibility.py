"""Whether a file's shots look like those of the model that decodes them, and whether they drift."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from hhqec.base.errors import InputError, some_of
from hhqec.decoders.protocol import Decoder
from hhqec.loading.by_name import load_decoder
from hhqec.problems.batches import Batch
from hhqec.problems.guess import with_some_noise
from hhqec.problems.inversions import is_dead
from hhqec.problems.problem import Problem, without_effects
from hhqec.shots.dataset import Block
from hhqec.shots.job import Job

_OTHER_RATE, _SIGMAS = 1.25, 6
# A model that expects this many flips all but rules out seeing none.
_MISSED_FLIPS = 30
# A detector is far off if it fires this many times too often and then some, or has lost this share of its bias.
_FAR_FACTOR, _FAR_MARGIN, _LOST_BIAS = 3, 0.05, 0.6
# Events are kept in sums over stretches of shots, which grow so that there are never more than this many.
_FIRST_STRETCH, _MOST_STRETCHES = 16, 4096
_SHOWN_PARTS, _NOTABLE_DRIFT = 10, 1.1
# So many shots of each circuit in a joined job are decoded, to see which state it prepared.
_STATE_SHOTS = 2000
# More dead detectors than this share are no bad qubits, but a sign of shots in the wrong order.
_MOST_DEAD_SHARE = 0.2
_CHECK = "Check the order of the bits and of registers=, and that the problem is the experiment that ran."


class Drift(NamedTuple):
    """The detection rate over consecutive parts of a file: each part's number of shots, and the share of its detectors
    that fired.
    """

    shots: np.ndarray
    rates: np.ndarray


class RateCheck:
    """Adds up blocks of shots, and then says what is odd about them. `job` is the Qiskit job that they come from."""

    def __init__(self, problem: Problem, job: Job | None) -> None:
        self.problem, self.job = problem, job
        self._first_block: Block | None = None
        # For each circuit of a job that joins several: its first shots.
        is_joined = job is not None and job.circuits.min() < job.circuits.max()
        self._by_circuit: dict[int, list[Batch]] = {k: [] for k in np.unique(job.circuits)} if job and is_joined else {}
        self._shots = self._labelled = 0
        self._fired = np.zeros(problem.num_detectors, np.int64)
        self._flipped = np.zeros(problem.num_observables, np.int64)
        self._stretch, self._events = _FIRST_STRETCH, np.zeros(_MOST_STRETCHES)

    @property
    def detection_rates(self) -> np.ndarray:
        """The share of the shots so far in which each detector has fired."""
        return self._fired / max(1, self._shots)

    def watch(self, blocks: Iterable[Block]) -> Iterator[Block]:
        for block in blocks:
            self._add(block)
            yield block

    def drift(self, parts: int) -> Drift:
        edges = np.unique(np.linspace(0, -(-self._shots // self._stretch), parts + 1).round().astype(int))
        shots = np.diff(np.minimum(edges * self._stretch, self._shots))
        return Drift(shots, np.add.reduceat(self._events, edges[:-1]) / shots / self.problem.num_detectors)

    def remarks(self, decoders: Sequence[Decoder] = ()) -> list[str]:
        """Return all that there is to say about the shots, and about using these decoders on them."""
        other_rates = [warning for decoder in decoders for warning in self._other_rates(decoder)]
        return [*self._drift_remarks(), *self.misfits(), *dict.fromkeys(other_rates)]

    def misfits(self) -> list[str]:
        """Warn of signs that the shots belong to another experiment, or have their bits in the wrong order."""
        problem, found = self.problem, []
        expected, expected_flips = np.split(problem.flip_rates, [problem.num_detectors])
        measured = self.detection_rates
        # A model with no noise rules out only detectors that look like coins.
        limit = expected + _LOST_BIAS * (0.5 - expected)
        limit = np.minimum(limit, _FAR_FACTOR * expected + _FAR_MARGIN) if problem.faults else limit
        far = (expected < 0.5) & (measured > limit) & (measured - expected > _SIGMAS * _spread(limit, self._shots))
        dead = np.flatnonzero(far & is_dead(measured))
        if 0 < len(dead) <= _MOST_DEAD_SHARE * len(far):
            far[dead] = False
            found.append(
                f"Warning: {len(dead)} of {len(far)} detectors are dead, since they fire about half the time: "
                f"{some_of(dead)}. One of their "
                "qubits may be broken. If none is, check the order of the bits and of registers=."
            )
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
        return found + self._other_states()

    def _other_states(self) -> list[str]:
        """Name the joined circuits on which a decoder is mostly wrong, as it is if they prepared another state."""
        other = []
        for circuit, batches in self._by_circuit.items():
            if not batches or not batches[0].observables.shape[1]:
                continue
            shots = Batch.joined(batches)
            wrong = shots.observables.numpy()
            # In a long experiment the raw flips are near one half in either state. A matcher tells them apart.
            with suppress(InputError):
                matching = load_decoder("matching", with_some_noise(without_effects(self.problem)))
                wrong = wrong ^ matching.decode_batch(shots.detectors[:, : self.problem.num_detectors])
            if wrong.mean(0).max() > 0.5 + 4 * _spread(0.5, len(wrong)):
                other.append(circuit)
        if not other:
            return []
        rest = ",".join(str(circuit) for circuit in self._by_circuit if circuit not in other)
        return [
            f"Warning: the job's circuit {some_of(other)} (counted from 0) prepared the other logical "
            "state, so an error rate over the joined circuits means nothing. Decode each state apart, with its own "
            "circuit or state=" + (f". For this one, give pub=[{rest}]." if rest else ".")
        ]

    def _keep_first_shots(self, block: Block) -> None:
        for circuit, batches in self._by_circuit.items():
            assert self.job is not None
            lacking = _STATE_SHOTS - sum(len(batch.detectors) for batch in batches)
            if lacking and len(rows := np.flatnonzero(self.job.circuits[block.indices] == circuit)[:lacking]):
                batches.append(block.batch(rows))

    def _add(self, block: Block) -> None:
        self._first_block = self._first_block or block
        self._keep_first_shots(block)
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

    def _other_rates(self, decoder: Decoder) -> list[str]:
        """Warn if the shots have far more or far fewer detection events than the decoder's model expects.

        A decoder that was trained on this very data set is calibrated on it, whatever its model's rates.
        """
        if self._first_block is None or self._first_block.uses_among(decoder.seen_shots()):
            return []
        problem, events = decoder.problem, int(self._fired.sum())
        per_shot = problem.flip_rates[: problem.num_detectors].sum()
        low, high = sorted((self._shots * per_shot, events))
        if not (problem.faults and high > _OTHER_RATE * low and high - low > _SIGMAS * high**0.5):
            return []
        return [
            f"Warning: detectors fire {events / self._shots:.3g} times a shot, where {problem} gives {per_shot:.3g}. "
            "A decoder with that model is used at other rates than its own, so its probabilities do not hold."
        ]

    def _drift_remarks(self) -> list[str]:
        """Describe how the detection rate changes over the shots: always for a job, and for another file only if it
        clearly drifts.
        """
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
