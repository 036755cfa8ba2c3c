"""Counting the errors of several decoders on the same shots."""

import time
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import sinter
import torch

from hhqec.codes import gf2
from hhqec.decoders.neural import NeuralDecoder
from hhqec.decoders.protocol import Decoder
from hhqec.files import digest
from hhqec.problems.code_noise import CodeProblem
from hhqec.problems.problem import Problem
from hhqec.problems.sampler import Batch
from hhqec.stats.stats_file import SHOTS_KEY


def block_shots(problem: Problem) -> int:
    """How many shots to hold in memory at once. A multiple of 64."""
    return min(1 << 16, max(1, (1 << 16) // problem.num_detectors) * 64)


@dataclass
class Tally:
    """One decoder's counts. `counts` has `shots`, `errors`, and any of the extra counts of docs/results.md."""

    counts: Counter[str] = field(default_factory=Counter)
    seconds: float = 0.0

    def __add__(self, other: "Tally") -> "Tally":
        total = self.counts.copy()
        total.update(other.counts)
        return Tally(total, self.seconds + other.seconds)

    @property
    def rate(self) -> float:
        return self.counts["errors"] / self.counts["shots"]


def count(decoder: Decoder, batch: Batch, *, lenient: bool = False) -> Tally:
    """`lenient` adds the count that only the study of the paper uses."""
    detectors = batch.detectors.cpu().contiguous().numpy()
    start = time.perf_counter()
    wrong = decoder.decode_batch(detectors) != batch.observables.cpu().numpy()
    seconds = time.perf_counter() - start
    failures, problem = {"errors": wrong.any(1)}, decoder.problem
    paulis = problem.paulis if isinstance(problem, CodeProblem) else ""
    apart = len(paulis) == 2
    if apart:
        failures |= {"logical_x": wrong[:, 0], "logical_z": wrong[:, 1]}
    if isinstance(decoder, NeuralDecoder) and isinstance(problem, CodeProblem) and batch.labels.shape[1]:
        residual = torch.from_numpy(decoder.correction(detectors)) ^ batch.labels.cpu()
        classes = gf2.matmul(residual, problem.class_matrix).numpy().astype(bool)
        syndrome, logical = np.split(classes, [problem.num_detectors], axis=1)
        failures["strict"] = classes.any(1)
        if lenient:
            failures["lenient"] = ~syndrome.any(1) & logical.any(1)
        if lenient and apart:
            for k, part in enumerate(np.split(syndrome, [len(problem.code.z_stabilizers)], axis=1)):
                failures[f"strict_{'xz'[k]}"] = part.any(1) | logical[:, k]
                failures[f"lenient_{'xz'[k]}"] = ~part.any(1) & logical[:, k]
    return Tally(
        Counter({"shots": len(wrong)} | {name: int(failed.sum()) for name, failed in failures.items()}), seconds
    )


def count_all(decoders: list[Decoder], batches: Iterable[Batch], *, lenient: bool = False) -> list[Tally]:
    tallies = [Tally() for _ in decoders]
    for batch in batches:
        tallies = [
            tally + count(decoder, batch, lenient=lenient) for tally, decoder in zip(tallies, decoders, strict=True)
        ]
    return tallies


def to_row(problem: Problem, decoder: Decoder, tally: Tally, *, shots_id: str, **extra: Any) -> sinter.TaskStats:
    """`shots_id` names the shots, so that a report counts them once however many files repeat them."""
    metadata = problem.metadata | extra
    if problem.num_observables > 1 and not isinstance(problem, CodeProblem):
        metadata["observables"] = problem.num_observables
    if isinstance(decoder, NeuralDecoder):
        tags = decoder.provenance.tags
        moved = {key: value for key, value in decoder.problem.metadata.items() if metadata.get(key) != value}
        metadata |= {f"trained_{key}": value for key, value in moved.items() if key not in ("p", "p_cycle")}
        metadata |= tags | {"weights": decoder.weights_hash}
    counts = dict(tally.counts)
    shots, errors = counts.pop("shots"), counts.pop("errors")
    return sinter.TaskStats(
        strong_id=digest([problem.fingerprint, decoder.name, metadata]),
        decoder=decoder.name,
        json_metadata=metadata,
        shots=shots,
        errors=errors,
        seconds=tally.seconds,
        custom_counts=Counter(counts | {SHOTS_KEY + shots_id[:12]: shots}),
    )
