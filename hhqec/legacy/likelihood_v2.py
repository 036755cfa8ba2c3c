"""The likelihood model of version-2 files, and of the runs that were started with them.

Its file holds the weights of a fit, and perhaps a memory of frequent syndromes. Its training adds faults before it
fits. A run that is resumed gets that training, and then held-out shots decide whether the result stays.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from hhqec.base.errors import InputError
from hhqec.decoders.classical import ClassicalDecoder
from hhqec.decoders.file import DecoderFile
from hhqec.decoders.methods import Method
from hhqec.decoders.trained import Exported, TrainedDecoder
from hhqec.legacy.memory import SyndromeMemory
from hhqec.models.builtin import likelihood
from hhqec.models.builtin.likelihood import LikelihoodNetwork
from hhqec.models.contest import Contest
from hhqec.models.mending import STRAY_RATE, with_observables
from hhqec.models.network import Course
from hhqec.problems.batches import Batch
from hhqec.problems.correlations import missing_pairs
from hhqec.problems.guess import with_some_noise
from hhqec.problems.problem import Problem
from hhqec.problems.structure import with_rates
from hhqec.sums.prediction import Prediction
from hhqec.sums.pruned import DEFAULT_EFFORT, Search


@dataclass(frozen=True)
class Keys(likelihood.Keys):
    pass


def build(problem: Problem, keys: Keys) -> LikelihoodNetwork:
    return _Network(with_some_noise(problem), keys)


class _Network(LikelihoodNetwork):
    def adapted_to(self, shots: Batch) -> LikelihoodNetwork:
        if self.shots:
            return self
        problem, detectors = self.fitted_problem(), shots.detectors.cpu().numpy()
        rates = dict(problem.faults)
        if problem.impossible(detectors).any():
            rates = {(k,): STRAY_RATE for k in range(problem.num_detectors)} | rates
        if self.keys.new_faults:
            pairs = missing_pairs(problem, detectors)
            kept = self._order.fitting(list(problem.faults), list(pairs), self.room)
            rates |= with_observables(problem, {pair: pairs[pair] for pair in kept})
        return LikelihoodNetwork(with_rates(problem, rates), self.keys, len(detectors))

    def learn(self, course: Course) -> TrainedDecoder:
        start, fit = super().decoder(), course.train(self)
        start.provenance.kept_start = True
        if course.held_out is None or not course.held_out.observables.shape[1]:
            return LikelihoodNetwork.decoder(fit)  # type: ignore[arg-type]
        contest = Contest([course.held_out], "the starting model", [start])
        contest.enter("the fitted rates", [LikelihoodNetwork.decoder(fit)], sigmas=-1)  # type: ignore[arg-type]
        return contest.winner()[0]

    def decoder(self) -> ClassicalDecoder:
        return _StoredFit(self)


class _StoredFit(ClassicalDecoder):
    """It keeps its file's tensors, and so its hash."""

    def __init__(self, network: LikelihoodNetwork) -> None:
        search = Search.of(network.keys.effort or DEFAULT_EFFORT)
        method = Method("pruned", search) if network.exact is None else Method("exact")
        super().__init__(network.problem, method, fitted=True)
        self._model, self._weights, self._memory = network.model, network.state_dict(), SyndromeMemory()
        self._sum = network.exact

    @property
    def model(self) -> dict[str, Any]:
        return self._model

    def weights(self) -> dict[str, Tensor]:
        return self._weights

    def load(self, file: DecoderFile) -> None:
        super().load(file)
        self._weights = file.weights
        self._memory.syndromes, self._memory.counts = map(file.weights.get, ("memory.syndromes", "memory.counts"))

    def without_table(self, shots: np.ndarray) -> np.ndarray:
        return super().without_table(shots) if self._memory.counts is None else self.uncalibrated(shots).flips

    def uncalibrated(self, shots: np.ndarray) -> Prediction:
        if self._memory.counts is None or self._sum is None:
            return super().uncalibrated(shots)
        detectors, rates = torch.tensor(shots), torch.tensor([*self.problem.faults.values()], dtype=torch.float64)
        prediction = Prediction.of_classes(self._memory(detectors, self._sum(detectors, rates)))
        return Prediction(*(part.numpy() for part in prediction))

    def exported(self) -> Exported:
        if self._memory.counts is not None:
            raise InputError("ONNX cannot hold this decoder's memory of syndromes. Train it again, and export that.")
        return super().exported()
