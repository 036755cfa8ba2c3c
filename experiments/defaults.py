"""The default decoder beside the best matcher, on the same shots of codes that it was not tuned on."""

import time
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import numpy as np
import stim
import torch

from experiments.common import RESULTS, generated_circuit, write_table
from hhqec.base.allocator import keep_freed_memory
from hhqec.base.errors import UnsupportedProblemError
from hhqec.decoders.classical import ClassicalDecoder
from hhqec.decoders.methods import MATCHERS
from hhqec.decoders.protocol import Decoder
from hhqec.loading.by_name import load_decoder
from hhqec.problems.builtin import make_problem
from hhqec.problems.problem import Problem
from hhqec.stats.counting import count_all
from hhqec.stats.paired import Paired

# Counting stops at this many errors of the best matcher, or once all the decoders together have taken so long.
_ERRORS, _SECONDS = 2000, 25


def toric_code(size: int, p: float) -> Problem:
    """Flips on the edges of a torus, with a perfect syndrome."""
    lines = []
    for row, column in np.ndindex(size, size):
        here, below, right = (
            r % size * size + c % size for r, c in ((row, column), (row + 1, column), (row, column + 1))
        )
        lines += [
            f"error({p}) D{here} D{below}" + " L0" * (row == 0),
            f"error({p}) D{here} D{right}" + " L1" * (column == 0),
        ]
    return Problem.from_dem(stim.DetectorErrorModel("\n".join(lines)))


def problems() -> Iterator[tuple[str, Problem]]:
    for size, p in ((8, 0.08), (16, 0.08), (24, 0.08), (32, 0.09), (48, 0.08), (48, 0.1)):
        yield f"toric L={size} p={p}", toric_code(size, p)
    for task, d, p in (
        *(("surface_code:rotated_memory_x", d, p) for d, p in ((3, 0.003), (5, 0.005), (9, 0.006), (13, 0.007))),
        *(("color_code:memory_xyz", d, p) for d, p in ((3, 0.003), (5, 0.002))),
    ):
        circuit = generated_circuit(task, d, d, p)
        yield f"{task.partition('_')[0]} d={d} p={p}", Problem.from_circuit(circuit)
    for d, p, basis in (
        (3, 0.003, "X"),
        (5, 0.002, "Z"),
        (7, 0.003, "Z"),
        (9, 0.001, "X"),
        (11, 0.002, "Z"),
        (15, 0.001, "X"),
        (15, 0.003, "Z"),
    ):
        yield f"flag d={d} p={p} {basis}", make_problem("circuit", d=d, p=p, basis=basis)


def compare(name: str, problem: Problem) -> dict[str, Any]:
    """Where no matcher takes the problem, the rival is `trellis`."""
    default, start = ClassicalDecoder(problem), time.process_time()
    row: dict[str, Any] = {"problem": name, "default": str(default.choice.method)}
    row["trial_seconds"] = round(time.process_time() - start)
    rivals: list[Decoder] = []
    for matcher in MATCHERS:
        with suppress(UnsupportedProblemError):
            rivals.append(load_decoder(matcher, problem))
    decoders, sampler = [default, *(rivals or [load_decoder("trellis", problem)])], problem.sampler()
    tallies = count_all(problem, decoders, [sampler.sample(64, 0)])
    while (
        min(each.counts["errors"] for each in tallies[1:]) < _ERRORS
        and sum(each.seconds for each in tallies) < _SECONDS
    ):
        done = tallies[0].counts["shots"]
        more = count_all(problem, decoders, [sampler.sample(min(max(64, done // 4), 1 << 14), done)])
        tallies = [tally + other for tally, other in zip(tallies, more, strict=True)]
    best = min(range(1, len(decoders)), key=lambda k: tallies[k].counts["errors"])
    paired = Paired(tallies[0].counts["errors"], tallies[best].counts["errors"], tallies[best].shared[0])
    row |= {"shots": tallies[0].counts["shots"], "errors": paired.first, "best_rival": decoders[best].name}
    row |= {"its_errors": paired.second, "default_is": str(paired)}
    print(row, flush=True)
    return row


if __name__ == "__main__":
    keep_freed_memory()
    torch.set_num_threads(1)
    write_table(RESULTS / "defaults.csv", [compare(*case) for case in problems()])
