"""The test that ends a training: the new decoder and the baselines, on the same shots."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import sinter

from hhqec.decoders.protocol import Decoder
from hhqec.problems.problem import Problem
from hhqec.problems.sampler import Batch
from hhqec.progress import progress_bar
from hhqec.stats.counting import Tally, count_all, fresh_shots, to_rows
from hhqec.training.loop import Trained
from hhqec.training.ranks import gather

_TEST_SHOTS = 200_000


class HeldOut(NamedTuple):
    """A name for the test shots, this rank's share of them, and the metadata that they add."""

    name: str
    batches: Iterable[Batch]
    metadata: dict[str, Any]


def held_out(problem: Problem, trained: Trained, measured: Batch | None, shots: int | None, run_id: str) -> HeldOut:
    share = slice(trained.rank, shots, trained.config.ranks)
    if measured is not None:
        dataset = trained.decoder.provenance.measured[-1]["dataset"]
        return HeldOut(dataset, [measured.take(share)], {"measured": dataset})
    if trained.source.test and shots is None:
        name, batch = trained.source.test
        return HeldOut(name, [batch.take(share)], {})
    # Each run has test shots of its own, so that sinter may sum a baseline's rows from different runs.
    fresh = fresh_shots(problem, shots or _TEST_SHOTS, run_id, rank=trained.rank, ranks=trained.config.ranks)
    return HeldOut(run_id, fresh, {})


def count_rows(
    problem: Problem, decoders: list[Decoder], shots: HeldOut, *, lenient: bool, progress: bool
) -> list[sinter.TaskStats]:
    """Summed over the ranks."""
    bar = progress_bar("testing", " blocks", iterable=shots.batches, leave=False, delay=2, disable=not progress)
    by_rank = gather(count_all(problem, decoders, bar, lenient=lenient))
    totals = [sum(tallies, Tally()) for tallies in zip(*by_rank, strict=True)]
    return to_rows(problem, decoders, totals, shots_id=shots.name, **shots.metadata)
