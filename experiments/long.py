"""The default decoder on long experiments, beside the widest sum.

usage: python -m experiments.long [margins] [others]
"""

import sys
from collections.abc import Iterator
from typing import Any
from unittest.mock import patch

import numpy as np

from experiments.common import RESULTS, generated_circuit, paired_ratio, timed_decoding, write_table
from hhqec.base import tuned
from hhqec.base.allocator import tune_process
from hhqec.decoders.classical import ClassicalDecoder
from hhqec.loading.by_name import load_decoder
from hhqec.problems.builtin import make_problem
from hhqec.problems.problem import Problem

_SHOTS, _MARGINS, _OTHERS_SHOTS = {"flags": 12_000, "dynamic": 40_000}, (0, 1, 2, 3, 5), 12_000
Rows = Iterator[dict[str, Any]]


def margins() -> Rows:
    """Measure the loss against the margin of the stretches, on the circuits that they were tuned on."""
    for schedule, shots in _SHOTS.items():
        problem = make_problem("circuit", d=5, p=0.001, rounds=150, schedule=schedule)
        yield from ({"schedule": schedule} | row for row in study(problem, shots, _MARGINS))


def others() -> Rows:
    """Measure the loss at a larger distance, and on another code."""
    surface = generated_circuit("surface_code:rotated_memory_x", 5, 100, 0.003, p_reset=0.003)
    problems = {
        "dynamic d=7 p=0.001 rounds=64": make_problem("circuit", d=7, p=0.001, rounds=64, schedule="dynamic"),
        "surface d=5 p=0.003 rounds=100": Problem.from_circuit(surface),
    }
    for name, problem in problems.items():
        yield from ({"problem": name} | row for row in study(problem, _OTHERS_SHOTS, (tuned.STRETCH_MARGIN,)))


def study(problem: Problem, count: int, tried: tuple[int, ...]) -> Rows:
    """The errors are those that the widest sum's probabilities expect of each decoder's answers."""
    shots = np.ascontiguousarray(problem.sampler().sample(count, seed=32).detectors.numpy())
    chances = load_decoder("trellis", problem).probabilities(shots)[:, 0]
    default = ClassicalDecoder(problem)
    for margin in tried:
        with patch.object(tuned, "STRETCH_MARGIN", margin):
            default.decode_batch(shots[:4096])  # This builds the sums of the stretches.
            flips, seconds = timed_decoding({"default": default, "peer": load_decoder("correlated", problem)}, shots)
        expected = {name: np.where(each[:, 0], 1 - chances, chances) for name, each in flips.items()}
        row: dict[str, Any] = {"margin": margin, "is_default": margin == tuned.STRETCH_MARGIN, "shots": count}
        row["over_widest_sum"], row["error"] = paired_ratio(expected["default"], np.minimum(chances, 1 - chances))
        row["correlated_over_widest_sum"] = paired_ratio(expected["peer"], np.minimum(chances, 1 - chances))[0]
        yield row | {"times_correlated": seconds["default"] / seconds["peer"], "method": str(default.choice.method)}


if __name__ == "__main__":
    tune_process()
    for part in sys.argv[1:] or ("margins", "others"):
        write_table(RESULTS / f"long_{part}.csv", list(globals()[part]()))
