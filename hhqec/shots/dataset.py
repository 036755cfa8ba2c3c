"""A user's shots: detection events or raw measurements, with their observables if those are known."""

import hashlib
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import zip_longest
from typing import NamedTuple

import numpy as np
import stim
import torch

from hhqec.base.errors import InputError
from hhqec.problems.batches import Batch
from hhqec.problems.measurements import inverted_results
from hhqec.problems.readouts import Readouts
from hhqec.problems.stim_files import unmeasured_observables
from hhqec.shots.job import Job
from hhqec.shots.points import Points
from hhqec.shots.reading import ShotFile
from hhqec.shots.selection import selected
from hhqec.transmons.clouds import raw_chances

UNMEASURED = (
    "The circuit has an observable with Pauli targets, which the measurements do not hold. "
    "To count errors, add obs=FILE with the true flips."
)
_FINGERPRINT_SHOTS = 1024
_BLOCK_BITS = 1 << 22


def fingerprint(detectors: np.ndarray) -> str:
    """Return a name for a data set that depends on its first shots alone, and not on its file's name or format."""
    return hashlib.sha256(detectors[:_FINGERPRINT_SHOTS].tobytes()).hexdigest()[:16]


class Block(NamedTuple):
    """Some consecutive shots.

    `dataset` is the fingerprint of the whole file, and `points` one of its IQ points that does not depend on their
    clouds.
    """

    dataset: str
    indices: np.ndarray
    detectors: np.ndarray
    observables: np.ndarray | None
    points: str = ""

    def uses_among(self, training: Iterable[dict[str, str]]) -> list[dict[str, str]]:
        """Return those of a decoder's records of its training shots that are about this block's data set."""
        return [use for use in training if use["dataset"] == self.dataset or use.get("points") == self.points]

    def seen(self, training: Iterable[dict[str, str]]) -> np.ndarray:
        """Return which shots are among those that decoders record having been trained on."""
        masks = [selected(use["select"], self.indices) for use in self.uses_among(training)]
        return np.any([np.zeros(len(self.indices), bool), *masks], axis=0)

    def batch(self, rows: np.ndarray) -> Batch:
        """Return some of the shots as a batch. If the observables are not known, they have no columns."""
        detectors = torch.from_numpy(self.detectors[rows])
        observables = detectors[:, :0] if self.observables is None else torch.from_numpy(self.observables[rows])
        return Batch(detectors, observables, detectors[:, :0])


@dataclass(frozen=True)
class Dataset:
    """A user's files of shots.

    With a `circuit`, `shots` holds raw measurements. Otherwise it holds detectors, and perhaps observables. With
    `keeps_raw`, each shot's detectors are followed by what its raw results say of leakage.
    """

    shots: ShotFile | Job | Points
    observables: ShotFile | None = None
    circuit: stim.Circuit | None = None
    sweep: ShotFile | None = None
    keeps_raw: bool = False

    @property
    def has_observables(self) -> bool:
        return self.observables is not None or self._holds_observables

    @cached_property
    def _holds_observables(self) -> bool:
        """Whether the shots themselves tell the observables.

        Stim's converter would give 0 for one that no measurement holds.
        """
        return "L" in self._fields if self.circuit is None else not unmeasured_observables(self.circuit)

    @property
    def _fields(self) -> dict[str, int]:
        assert isinstance(self.shots, ShotFile), "A job holds raw measurements, so comes with a circuit."
        return self.shots.fields

    @property
    def job(self) -> Job | None:
        """The Qiskit job that the shots come from, if they do."""
        source = self.shots.source if isinstance(self.shots, Points) else self.shots
        return source if isinstance(source, Job) else None

    def blocks(self) -> Iterator[Block]:
        size = _FINGERPRINT_SHOTS * min(64, max(1, _BLOCK_BITS // self.shots.width // _FINGERPRINT_SHOTS))
        converter = None if self.circuit is None else self.circuit.compile_m2d_converter()
        start, dataset = 0, ""
        for bits, observables, sweep in _in_step(
            [self.shots, *map(self._in_order, (self.observables, self.sweep))], size
        ):
            assert bits is not None
            if converter is None:
                detectors, included = np.split(bits, [self._fields["D"]], axis=1)
            else:
                sweep_bits = None if sweep is None else sweep.astype(bool)
                bits, chances = np.split(bits, [self.shots.width], axis=1)
                converted = converter.convert(
                    measurements=bits.astype(bool), sweep_bits=sweep_bits, separate_observables=True
                )
                detectors, included = (part.astype(np.uint8) for part in converted)
                detectors = np.hstack([detectors, chances]) if chances.size else detectors
            dataset = dataset or fingerprint(detectors)
            if self.keeps_raw:
                inverted, secret = self._raw_tables
                detectors = np.hstack([detectors, raw_chances(torch.from_numpy(bits) ^ inverted, secret).numpy()])
            known = observables if observables is not None else included if self._holds_observables else None
            points = self.shots.fingerprint if isinstance(self.shots, Points) else ""
            yield Block(dataset, np.arange(start, start + len(bits)), detectors, known, points)
            start += len(bits)

    @cached_property
    def _raw_tables(self) -> tuple[torch.Tensor, torch.Tensor]:
        """Which results the circuit inverts, and which could reveal the prepared state."""
        assert self.circuit is not None
        return torch.from_numpy(inverted_results(self.circuit)), torch.tensor(Readouts.of(self.circuit).secret)

    def _in_order(self, file: ShotFile | None) -> ShotFile | Job | None:
        """Wrap a file that lies beside a job, so that its rows are shuffled in the same way as the job's shots."""
        job = self.job
        if file is None or job is None or job.in_time_order:
            return file
        rows = file.whole()
        # A file of the wrong length is refused when it is read in step with the shots.
        return replace(job, name=str(file), bits=job.alongside(rows, file) if len(rows) == len(job.bits) else rows)


def _in_step(files: list[ShotFile | Job | Points | None], size: int) -> Iterator[tuple[np.ndarray | None, ...]]:
    """Read the files side by side. Each must have as many shots as the first."""
    streams = [file.blocks(size) if file else iter(()) for file in files]
    done = 0
    for blocks in zip_longest(*streams):
        counts = [0 if block is None else len(block) for block in blocks]
        for k, file in enumerate(files):
            if file and counts[k] != counts[0]:
                expected, found = (done + counts[j] + sum(map(len, streams[j])) for j in (0, k))
                raise InputError(
                    f"{file}: expected {expected:,} shots, as in {files[0]}, found {found:,}. "
                    "Give files of one experiment."
                )
        done += counts[0]
        yield blocks
