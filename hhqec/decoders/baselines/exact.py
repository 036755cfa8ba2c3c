"""Maximum-likelihood decoding: no decoder does better."""

from collections.abc import Callable

import numpy as np
import torch

from hhqec.codes import gf2
from hhqec.decoders.likelihoods import MAX_TABLE_BITS, MAX_TRANSFER_DISTANCE, TransferMatrix, joint_table
from hhqec.decoders.lookup import syndrome_indices
from hhqec.decoders.protocol import Baseline, Decoder, Estimate, impossible_shot, once_each
from hhqec.errors import UnsupportedProblemError
from hhqec.problems.problem import Problem

_SMALL_TABLE_BITS = 20


def build(problem: Problem) -> Decoder:
    bits = problem.num_detectors + problem.num_observables
    if bits > _SMALL_TABLE_BITS and problem.paulis and TransferMatrix.takes(problem.on_code("exact")):
        transfer = TransferMatrix(problem.on_code("exact"))
        return Exact(problem, lambda shots: once_each(transfer, shots))
    if bits > MAX_TABLE_BITS:
        raise UnsupportedProblemError(
            f"exact cannot take {problem}: it has {bits} detectors and observables, and the table holds "
            f"{MAX_TABLE_BITS}. Beyond that it needs the paper's noise with a perfect syndrome and "
            f"d <= {MAX_TRANSFER_DISTANCE}. Use another decoder."
        )
    table = joint_table(problem)
    return Exact(problem, lambda shots: table[syndrome_indices(shots)])


class Exact(Baseline):
    """`likelihoods` maps shots to the probability of their syndrome together with each logical class."""

    name = "exact"

    def __init__(self, problem: Problem, likelihoods: Callable[[np.ndarray], np.ndarray]) -> None:
        super().__init__(problem)
        self._likelihoods = likelihoods
        self._classes = gf2.to_bits(torch.arange(2**self.num_observables), self.num_observables).numpy()

    def _decode(self, shots: np.ndarray) -> np.ndarray:
        return self._classes[self._joint(shots).argmax(1)]

    def _estimate(self, shots: np.ndarray) -> Estimate:
        joint = self._joint(shots)
        posterior = joint / joint.sum(1, keepdims=True)
        return Estimate(self._classes[joint.argmax(1)], posterior @ self._classes, posterior.max(1))

    def _joint(self, shots: np.ndarray) -> np.ndarray:
        joint = self._likelihoods(shots)
        if not joint.any(1).all():
            raise impossible_shot(self.problem)
        return joint
