"""The test that ends a training: the new decoder and the baselines, on the same shots."""

from collections.abc import Iterable
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import sinter
import torch.distributed

from hhqec.base.progress import counted, optional, say
from hhqec.decoders.protocol import Decoder
from hhqec.problems.batches import Batch
from hhqec.problems.problem import Problem
from hhqec.reports.discards import discards_figure
from hhqec.reports.leaks import leaks_figure
from hhqec.reports.plots import save_figure
from hhqec.runs.folder import RunFolder
from hhqec.runs.making import Outcome
from hhqec.runs.progress import Counts, saving
from hhqec.stats.counting import Tally, against_first, block_shots, count_all, fresh_shots, to_rows
from hhqec.stats.discards import BY_LEAKS, Discards, chance_of_no_leak, write_discards
from hhqec.stats.paired import Paired

TEST_SHOTS, _DISCARD_SHOTS = 200_000, 30_000
_DISCARD_BITS = 1 << 22


class HeldOut(NamedTuple):
    """The test shots: their name, this rank's share of them, and the metadata that they add to the results."""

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
    fresh = fresh_shots(problem, shots or TEST_SHOTS, run_id, rank=outcome.rank, ranks=outcome.ranks)
    return HeldOut(run_id, fresh, {})


class Results(NamedTuple):
    """A row for each decoder, and the first decoder against each of the others."""

    rows: list[sinter.TaskStats]
    paired: list[Paired]


def run_test(
    problem: Problem, decoders: list[Decoder], shots: HeldOut, folder: RunFolder, *, lenient: bool, rank: int
) -> Results:
    """Count the decoders' errors on the test shots, summed over all ranks."""
    by_rank = _gather(_resumable_tallies(problem, decoders, shots, folder, lenient, rank))
    totals = [sum(tallies, Tally()) for tallies in zip(*by_rank, strict=True)]
    return Results(to_rows(problem, decoders, totals, shots_id=shots.name, **shots.metadata), against_first(totals))


def write_post_selection(decoders: list[Decoder], shots: HeldOut, folder: Path) -> None:
    """Write discards.csv and its picture, from the first of the test shots.

    If the first decoder finds leaks, they get a curve too, and the picture leaks.png.
    """
    counts, by_leaks, done = [Discards() for _ in decoders], Discards(), 0
    own, leaked = decoders[0], np.zeros(1)
    for batch in counted("post-selecting", shots.batches):
        batch = batch.take(slice(_DISCARD_SHOTS))
        for decoder, discards in zip(decoders, counts, strict=True):
            flips, confidence = decoder.decode_with_confidence(batch.detectors[:, : decoder.num_inputs])
            discards.add(confidence, wrong := (flips != batch.observables.numpy()).any(1))
            if decoder is own and own.finds_leaks:
                chances = own.leak_chances(batch.detectors[:, : own.num_inputs])
                by_leaks.add(chance_of_no_leak(chances), wrong)
                leaked = leaked + chances.sum(0)
        done += len(batch.detectors)
        if done >= _DISCARD_SHOTS or done * own.num_detectors >= _DISCARD_BITS:
            break
    curves = {each.name: discards.cuts() for each, discards in zip(decoders, counts, strict=True)}
    curves |= {BY_LEAKS: by_leaks.cuts()} if own.finds_leaks else {}
    write_discards(folder / "discards.csv", curves)
    with optional("draw discards.png"):
        titles = {own.name: getattr(own, "method", own.name), BY_LEAKS: "the same, discarding the likeliest leaks"}
        save_figure(discards_figure({titles.get(k, k): cuts for k, cuts in curves.items()}), folder / "discards.png")
    if own.finds_leaks:
        with optional("draw leaks.png"):
            save_figure(leaks_figure(own.sites, leaked / done), folder / "leaks.png")


def _resumable_tallies(
    problem: Problem, decoders: list[Decoder], shots: HeldOut, folder: RunFolder, lenient: bool, rank: int
) -> list[Tally]:
    """Count this rank's shots.

    It keeps its counts beside the checkpoints, and goes on from them if the decoders are the same.
    """
    name, names = f"checkpoints/test-{rank}.json", [[each.name, _version(each, problem)] for each in decoders]
    saved = folder.read(name)
    counts = Counts.from_json(saved if saved and saved["decoders"] == names else None, len(decoders))
    if counts.blocks and rank == 0:
        say(f"Resuming the test after {counts.tallies[0].counts['shots']:,} shots")
    with saving(counts, lambda latest: folder.write(name, {"decoders": names, **latest.as_json()})) as add:
        for batch in counted("testing", islice(shots.batches, counts.blocks, None), shown=rank == 0):
            counts = add(count_all(problem, decoders, [batch], lenient=lenient))
    return counts.tallies


def _gather(value: list[Tally]) -> list[list[Tally]]:
    """Give every rank the values of all ranks."""
    if not torch.distributed.is_initialized():
        return [value]
    values = [value] * torch.distributed.get_world_size()
    torch.distributed.all_gather_object(values, value)
    return values


def _version(decoder: Decoder, problem: Problem) -> str | None:
    tags = decoder.tags(problem)
    return tags.get("weights", tags.get("code_hash"))
