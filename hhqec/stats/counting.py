"""Counting the errors of several decoders on the same shots."""

import time
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import sinter
import torch

from hhqec.base.errors import InputError
from hhqec.base.files import digest
from hhqec.decoders.protocol import Decoder
from hhqec.problems.batches import Batch
from hhqec.problems.code_noise import on_code
from hhqec.problems.problem import Problem
from hhqec.problems.sampler import stream_seed
from hhqec.stats.paired import Paired
from hhqec.stats.stats_file import SHOTS_KEY, both_key


def block_shots(problem: Problem) -> int:
    """Return how many shots to hold in memory at once, which is a multiple of 64."""
    return min(1 << 16, max(1, (1 << 16) // problem.num_inputs) * 64)


def fresh_shots(problem: Problem, shots: int, stream: str, *, rank: int = 0, ranks: int = 1) -> Iterator[Batch]:
    """Yield this rank's share of the test shots of the stream named `stream`.

    Together, the ranks always cover the same shots.
    """
    sampler, size = problem.sampler(labels="raw"), block_shots(problem)
    for start in range(rank * size, shots, ranks * size):
        yield sampler.sample(min(size, shots - start), stream_seed("test", stream, start))


@dataclass
class Tally:
    """One decoder's counts.

    Attributes:
        counts: `shots`, `errors`, and any of the extra counts of docs/results.md.
        shared: for each decoder of its comparison, in order, the shots that both got wrong. Counts that an earlier
            release began have only the first of these, or none.
    """

    counts: Counter[str] = field(default_factory=Counter)
    seconds: float = 0.0
    shared: list[int] = field(default_factory=list)

    def __add__(self, other: "Tally") -> "Tally":
        total = self.counts.copy()
        total.update(other.counts)
        shared = [*map(sum, zip(self.shared, other.shared, strict=False))] if self.counts and other.counts else None
        return Tally(total, self.seconds + other.seconds, self.shared + other.shared if shared is None else shared)

    @staticmethod
    def from_json(stored: dict[str, Any]) -> "Tally":
        """Read a tally that was stored as its `vars`."""
        shared = stored.get("shared", [])
        return Tally(Counter(stored["counts"]), stored["seconds"], [shared] if isinstance(shared, int) else shared)

    @property
    def rate(self) -> float:
        return self.counts["errors"] / self.counts["shots"]


def _failures(problem: Problem, decoder: Decoder, batch: Batch, lenient: bool) -> tuple[dict[str, np.ndarray], float]:
    """Decode a batch. Return which shots fail under each count, and the seconds spent decoding."""
    detectors = batch.detectors[:, : decoder.num_inputs].cpu().contiguous().numpy()
    actual = batch.observables.cpu().numpy()
    start = time.perf_counter()
    flips = np.asarray(decoder.decode_batch(detectors))
    seconds = time.perf_counter() - start
    if flips.shape != actual.shape or ((flips != 0) & (flips != 1)).any():
        raise InputError(f"{decoder.name} must predict 0 or 1, in the shape {actual.shape}. It gave {flips.shape}.")
    wrong = flips != actual
    failures = {"errors": wrong.any(1)}
    if len(problem.paulis) == 2:
        failures |= {"logical_x": wrong[:, 0], "logical_z": wrong[:, 1]}
    if decoder.gives_corrections and batch.labels.shape[1]:
        residual = torch.from_numpy(decoder.correction(detectors)) ^ batch.labels.cpu()
        failures |= on_code(problem, "A correction").failures(residual, lenient=lenient)
    return failures, seconds


def count_all(
    problem: Problem, decoders: list[Decoder], batches: Iterable[Batch], *, lenient: bool = False
) -> list[Tally]:
    """Count each decoder's errors on the same batches.

    `lenient` adds the count that only the study of the paper uses.
    """
    tallies = [Tally() for _ in decoders]
    for batch in batches:
        found = [_failures(problem, decoder, batch, lenient) for decoder in decoders]
        for k, (failures, seconds) in enumerate(found):
            counts = {"shots": len(batch.detectors)} | {name: int(failed.sum()) for name, failed in failures.items()}
            shared = [int(np.count_nonzero(failures["errors"] & others["errors"])) for others, _ in found]
            tallies[k] += Tally(Counter(counts), seconds, shared)
    return tallies


def against_first(tallies: list[Tally]) -> list[Paired]:
    """Pair the first decoder with each of the others, where the counts say how many errors they share."""
    first, *others = tallies
    return [Paired(first.counts["errors"], each.counts["errors"], each.shared[0]) for each in others if each.shared]


def to_rows(
    problem: Problem, decoders: list[Decoder], tallies: list[Tally], *, shots_id: str, **extra: Any
) -> list[sinter.TaskStats]:
    """Return the counts as sinter's rows.

    `shots_id` names the shots, so that a report counts them once however many files repeat them.
    """
    if problem.num_observables > 1 and not problem.paulis:
        extra["observables"] = problem.num_observables
    rows, namesakes = [], Counter[str]()
    for decoder, tally in zip(decoders, tallies, strict=True):
        metadata = problem.metadata | extra | decoder.tags(problem)
        # sinter sums the rows of one id, so two decoders that nothing else tells apart are numbered.
        namesakes[key := digest([decoder.name, metadata])] += 1
        name = decoder.name if namesakes[key] == 1 else f"{decoder.name}_{namesakes[key]}"
        counts = dict(tally.counts)
        shots, errors = counts.pop("shots"), counts.pop("errors")
        rows.append(
            sinter.TaskStats(
                strong_id=digest([problem.fingerprint, name, metadata]),
                decoder=name,
                json_metadata=metadata,
                shots=shots,
                errors=errors,
                seconds=tally.seconds,
                custom_counts=Counter(counts | {SHOTS_KEY + shots_id[:12]: shots}),
            )
        )
    for row, tally in zip(rows, tallies, strict=True):
        pairs = zip(rows, tally.shared, strict=False)
        row.custom_counts.update({both_key(other): count for other, count in pairs if other is not row})
    return rows
