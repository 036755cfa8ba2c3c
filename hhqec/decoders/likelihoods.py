"""The exact probability of a syndrome together with each logical class. Bit k of a class is observable k."""

import numpy as np
import torch

from hhqec.codes import gf2
from hhqec.jit import in_threads, kernel
from hhqec.problems.code_noise import CodeProblem
from hhqec.problems.faults import Faults
from hhqec.problems.problem import Problem

MAX_TABLE_BITS = 25
MAX_TRANSFER_DISTANCE = 15


def joint_table(problem: Problem) -> np.ndarray:
    """(syndromes, classes), by folding in one fault at a time. Only positive numbers are added, so none cancel."""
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


class TransferMatrix:
    """Sums a gauge class column by column, for a perfect syndrome.

    The Z gauges leave only each column's parity of Z errors. The state between two columns is which of the
    (d+1)/2 X gauges there are applied.
    """

    @staticmethod
    def takes(problem: CodeProblem) -> bool:
        return problem.syndrome_flip == 0 and (problem.paulis == "Z" or problem.code.d <= MAX_TRANSFER_DISTANCE)

    def __init__(self, problem: CodeProblem) -> None:
        self._problem = problem
        d, p = problem.code.d, problem.p_cycle
        gauges = problem.code.x_gauges.reshape(-1, d, d)[: None if "X" in problem.paulis else 0].bool()
        # A gauge covers the same rows in both of its columns.
        between = [gauges[gauges[:, :, j].any(1) & gauges[:, :, j + 1].any(1), :, j] for j in range(d - 1)]
        self._states = np.stack([gf2.to_integers(gf2.span(generators.byte())).numpy() for generators in between])
        # channel[x, z] is one qubit's chance of that error; column[w, z] has w X errors and Z parity z.
        channels = {"X": [[1 - p, 0], [p, 0]], "Z": [[1 - p, p], [0, 0]], "XZ": [[1 - p, p / 3], [p / 3, p / 3]]}
        channel, column = np.array(channels[problem.paulis]), np.tile([1.0, 0.0], (d + 1, 1))
        for qubit in range(d):
            factor = channel[(qubit < np.arange(d + 1)).astype(int)]
            column = column * factor[:, :1] + column[:, ::-1] * factor[:, 1:]
        self._column = column[np.bitwise_count(np.arange(2**d if len(gauges) else 1))].T.copy()

    def __call__(self, syndromes: np.ndarray) -> np.ndarray:
        problem, d, count = self._problem, self._problem.code.d, self._problem.num_observables
        joint = np.empty((2**count, len(syndromes)))
        for index, flips in enumerate(gf2.to_bits(torch.arange(2**count), count)):
            errors = problem.correction(torch.tensor(syndromes), flips.expand(len(syndromes), -1))
            grids = dict(zip(problem.paulis, errors.reshape(-1, count, d, d).unbind(1), strict=True))
            none = errors.new_zeros(len(syndromes), d, d)
            patterns = gf2.to_integers(grids.get("X", none).transpose(1, 2)).numpy()
            self._sum_gauges(patterns, (grids.get("Z", none).sum(1) % 2).numpy(), joint[index])
        return joint.T

    def _sum_gauges(self, patterns: np.ndarray, parities: np.ndarray, out: np.ndarray) -> None:
        in_threads(lambda rows: _sweep(patterns[rows], parities[rows], self._states, self._column, out[rows]), len(out))


@kernel
def _sweep(patterns: np.ndarray, parities: np.ndarray, states: np.ndarray, column: np.ndarray, out: np.ndarray) -> None:
    gaps, count = states.shape
    vector, following = np.empty(count), np.empty(count)
    for shot in range(len(out)):
        for b in range(count):
            vector[b] = column[parities[shot, 0], patterns[shot, 0] ^ states[0, b]]
        for j in range(1, gaps):
            for b in range(count):
                total, pattern = 0.0, patterns[shot, j] ^ states[j, b]
                for a in range(count):
                    total += vector[a] * column[parities[shot, j], pattern ^ states[j - 1, a]]
                following[b] = total
            vector, following = following, vector
        out[shot] = 0
        for a in range(count):
            out[shot] += vector[a] * column[parities[shot, gaps], patterns[shot, gaps] ^ states[gaps - 1, a]]
