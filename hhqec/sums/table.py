"""The exact sum for all syndromes at once.

On a small problem, a look-up is faster than a sum for each shot. It also serves a problem that is small but too wide to
be summed shot by shot.
"""

import numpy as np

from hhqec.base.jit import kernel
from hhqec.problems.faults import Faults
from hhqec.problems.problem import Problem

MAX_TABLE_BITS = 25


def joint_table(problem: Problem) -> np.ndarray:
    """Return the probability of each pair of syndrome and logical class, both indexed as little-endian numbers."""
    detectors, observables = problem.num_detectors, problem.num_observables

    def masks(faults: Faults) -> dict[int, float]:
        places = [*range(observables, observables + detectors), *range(observables)]
        return {sum(1 << places[k] for k in symptom): p for symptom, p in faults.items()}

    table = np.zeros(1 << (detectors + observables))
    table[0] = 1
    # In ascending order, the early faults reach only the start of the table.
    for mask, p in sorted(masks(problem.noise.faults).items()):
        _fold_in(table, mask, 1 << (mask.bit_length() - 1), p)
    for channel in map(masks, problem.noise.channels):
        moved = sum(p * table[np.arange(len(table)) ^ mask] for mask, p in channel.items())
        table = max(0, 1 - sum(channel.values())) * table + moved
    return table.reshape(-1, 1 << observables)


@kernel
def _fold_in(table: np.ndarray, mask: int, half: int, p: float) -> None:
    for index in range(half):
        here, there = table[index], table[index ^ mask]
        table[index], table[index ^ mask] = (1 - p) * here + p * there, (1 - p) * there + p * here
