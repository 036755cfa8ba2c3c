"""The default decoder on 150 rounds at d=5, beside the widest sum, against the margin of its stretches.

usage: python -m experiments.long
"""

from typing import Any
from unittest.mock import patch

import numpy as np

from experiments.common import RESULTS, paired_ratio, timed_decoding, write_table
from hhqec.base import tuned
from hhqec.base.allocator import tune_process
from hhqec.decoders.classical import ClassicalDecoder
from hhqec.loading.by_name import load_decoder
from hhqec.problems.builtin import make_problem

_SHOTS, _MARGINS = {"flags": 12_000, "dynamic": 40_000}, (0, 1, 2, 3, 5)


def study(schedule: str) -> list[dict[str, Any]]:
    """The errors are those that the widest sum's probabilities expect of each decoder's answers."""
    problem = make_problem("circuit", d=5, p=0.001, rounds=150, schedule=schedule)
    shots = np.ascontiguousarray(problem.sampler().sample(_SHOTS[schedule], seed=32).detectors.numpy())
    chances = load_decoder("trellis", problem).probabilities(shots)[:, 0]
    default, rows = ClassicalDecoder(problem), []
    for margin in _MARGINS:
        with patch.object(tuned, "STRETCH_MARGIN", margin):
            default.decode_batch(shots[:4096])  # This builds the sums of the stretches.
            flips, seconds = timed_decoding({"default": default, "peer": load_decoder("correlated", problem)}, shots)
        expected = {name: np.where(each[:, 0], 1 - chances, chances) for name, each in flips.items()}
        row = {
            "schedule": schedule,
            "margin": margin,
            "is_default": margin == tuned.STRETCH_MARGIN,
            "shots": len(shots),
        }
        row["over_widest_sum"], row["error"] = paired_ratio(expected["default"], np.minimum(chances, 1 - chances))
        row["correlated_over_widest_sum"] = paired_ratio(expected["peer"], np.minimum(chances, 1 - chances))[0]
        rows.append(
            row | {"times_correlated": seconds["default"] / seconds["peer"], "method": str(default.choice.method)}
        )
    return rows


if __name__ == "__main__":
    tune_process()
    write_table(RESULTS / "long.csv", [row for schedule in _SHOTS for row in study(schedule)])
