"""The test that ends a training: the new decoder and the baselines, on the same shots."""

import time
from collections.abc import Iterable
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple

import sinter
import torch.distributed

from hhqec.base.progress import optional, progress_bar, say
from hhqec.decoders.protocol import Decoder
from hhqec.problems.batches import Batch
from hhqec.problems.problem import Problem
from hhqec.reports.discards import discards_figure
from hhqec.reports.plots import save_figure
from hhqec.runs.folder import SECONDS_BETWEEN_SAVES, RunFolder
from hhqec.runs.job import Outcome
from hhqec.stats.counting import Tally, added, against_first, block_shots, count_all, fresh_shots, to_rows
from hhqec.stats.discards import Discards, write_discards
from hhqec.stats.paired import Paired

_TEST_SHOTS, _DISCARD_SHOTS = 200_000, 30_000


class HeldOut(NamedTuple):
    """A name for the test shots, this rank's share of them, and the metadata that they add."""

    name: str
    batches: Iterable[Batch]
    metadata: dict[str, Any]


def held_out(problem: Problem, outcome: Outcome, measured: Batch | None, shots: int | None, run_id: str) -> HeldOut:
    share = slice(outcome.rank, shots, outcome.ranks)
    if measured is not None:
        dataset = outcome.decoder.provenance.measured[-1]["dataset"]
        return HeldOut(dataset, measured.take(share).split(block_shots(problem)), {"measured": dataset})
    if outcome.test and shots is None:
        name, batch = outcome.test
        return HeldOut(name, batch.take(share).split(block_shots(problem)), {})
    # Each run has test shots of its own, so that sinter may sum a baseline's rows from different runs.
    fresh = fresh_shots(problem, shots or _TEST_SHOTS, run_id, rank=outcome.rank, ranks=outcome.ranks)
    return HeldOut(run_id, fresh, {})


class Results(NamedTuple):
    """A row for each decoder, and the first decoder against each of the others."""

    rows: list[sinter.TaskStats]
    paired: list[Paired]


def run_test(
    problem: Problem, decoders: list[Decoder], shots: HeldOut, folder: RunFolder, *, lenient: bool, rank: int
) -> Results:
    """Summed over the ranks."""
    by_rank = _gather(_resumable_tallies(problem, decoders, shots, folder, lenient, rank))
    totals = [sum(tallies, Tally()) for tallies in zip(*by_rank, strict=True)]
    return Results(to_rows(problem, decoders, totals, shots_id=shots.name, **shots.metadata), against_first(totals))


def write_post_selection(decoders: list[Decoder], shots: HeldOut, folder: Path) -> None:
    """discards.csv and its picture, from the first of the test shots."""
    counts, done = [Discards() for _ in decoders], 0
    for batch in progress_bar("post-selecting", " blocks", iterable=shots.batches, leave=False, delay=2):
        for decoder, discards in zip(decoders, counts, strict=True):
            flips, confidence = decoder.decode_with_confidence(batch.detectors[:, : decoder.num_inputs])
            discards.add(confidence, (flips != batch.observables.numpy()).any(1))
        if (done := done + len(batch.detectors)) >= _DISCARD_SHOTS:
            break
    curves = {each.name: discards.cuts() for each, discards in zip(decoders, counts, strict=True)}
    write_discards(folder / "discards.csv", curves)
    with optional("draw discards.png"):
        names = (getattr(each, "method", each.name) if each is decoders[0] else each.name for each in decoders)
        save_figure(discards_figure(dict(zip(names, curves.values(), strict=True))), folder / "discards.png")


def _resumable_tallies(
    problem: Problem, decoders: list[Decoder], shots: HeldOut, folder: RunFolder, lenient: bool, rank: int
) -> list[Tally]:
    """Each rank keeps its counts beside the checkpoints, and goes on from them if its decoders are the same."""
    name, names = f"checkpoints/test-{rank}.json", [[each.name, _version(each, problem)] for each in decoders]
    saved = folder.read(name)
    # One assignment moves both, so an interruption cannot part the counts from the place in the stream.
    state = 0, [Tally() for _ in decoders]
    if saved and saved["decoders"] == names:
        state = saved["blocks"], [*map(Tally.from_json, saved["tallies"])]
        if rank == 0:
            say(f"Resuming the test after {state[1][0].counts['shots']:,} shots")

    def save() -> float:
        if state[0]:
            folder.write(name, {"decoders": names, "blocks": state[0], "tallies": [*map(vars, state[1])]})
        return time.monotonic()

    batches, saved_at = islice(shots.batches, state[0], None), time.monotonic()
    try:
        for batch in progress_bar("testing", " blocks", iterable=batches, leave=False, delay=2, disable=rank > 0):
            state = state[0] + 1, added(state[1], count_all(problem, decoders, [batch], lenient=lenient))
            saved_at = save() if time.monotonic() - saved_at > SECONDS_BETWEEN_SAVES else saved_at
    finally:
        save()
    return state[1]


def _gather(value: list[Tally]) -> list[list[Tally]]:
    """Every rank's value, on every rank."""
    if not torch.distributed.is_initialized():
        return [value]
    values = [value] * torch.distributed.get_world_size()
    torch.distributed.all_gather_object(values, value)
    return values


def _version(decoder: Decoder, problem: Problem) -> str | None:
    tags = decoder.tags(problem)
    return tags.get("weights", tags.get("code_hash"))
