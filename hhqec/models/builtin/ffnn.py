"""The paper's feed-forward network, with its own head and with one that predicts the gauge class."""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional

from hhqec.base import tuned
from hhqec.base.errors import InputError, check_choice
from hhqec.base.typed import filled
from hhqec.codes import gf2
from hhqec.decoders.neural import NeuralDecoder
from hhqec.models.network import JointNetwork, LayerKeys, Network, Targets, as_input, frozen_copy, in_epochs
from hhqec.problems.batches import MergedBatch, TaughtBatch
from hhqec.problems.code_noise import CodeProblem
from hhqec.problems.problem import Problem
from hhqec.sums.prediction import Prediction

_MAX_OBSERVABLES = 10
_PAPER_WIDTHS = {3: 16, 5: 32, 7: 64}


@dataclass(frozen=True)
class Keys(LayerKeys):
    """The keys of the feed-forward network.

    Attributes:
        size: "paper" takes the paper's layer sizes, and "auto" ours.
        head: "class" has an output for each logical class. "bits", as in the paper, has one for each data qubit.
    """

    size: str = "auto"
    head: str = "class"

    def __post_init__(self) -> None:
        super().__post_init__()
        check_choice("model.size", self.size, ("auto", "paper"))
        check_choice("model.head", self.head, ("class", "bits"))


def build(problem: Problem, keys: Keys) -> Network:
    width, depth, *_ = _size(problem)
    if keys.size == "paper" and problem.paulis:
        width, depth = _PAPER_WIDTHS[min(problem.metadata["d"], 7)], 2
    keys = filled(keys, width=width, depth=depth)
    return BitsNetwork(problem, keys) if keys.head == "bits" else ClassNetwork(problem, keys)


def _size(problem: Problem) -> tuple[int, int, int, int]:
    """Return the default width, depth, steps and batch size.

    The smallest network has large batches, which hide Lightning's overhead.
    """
    if problem.num_detectors <= 8:
        return 64, 2, 800, 2560
    return (128, 3, 2500, 1024) if problem.num_detectors <= 16 else (128, 5, 11000, 1024)


class FeedForward(JointNetwork):
    method = "feed-forward network"

    def __init__(self, problem: Problem, keys: Keys, outputs: int) -> None:
        super().__init__(problem, keys)
        assert keys.width and keys.depth
        widths = [problem.num_detectors] + [keys.width] * keys.depth
        hidden = [layer for shape in pairwise(widths) for layer in (nn.Linear(*shape), keys.nonlinearity())]
        self.layers = nn.Sequential(*hidden, nn.Linear(keys.width, outputs))

    def forward(self, detectors: Tensor) -> Tensor:
        return self.layers(as_input(detectors, self)).float()

    def recipe(self, *, taught: bool, measured: int | None) -> dict[str, Any]:
        *_, steps, batch_size = _size(self.problem)
        # Soft labels teach as much in fewer steps.
        steps, lr = (steps * 3 // 5, 0.006) if taught else (steps, 0.004)
        return in_epochs({"steps": steps, "batch_size": batch_size, "lr": lr, "boost": self._boost(taught)}, measured)

    def _boost(self, taught: bool) -> float:
        cycle = self.problem
        # A boost keeps the order of explanations of equal weight, but would reorder data against syndrome errors.
        if not isinstance(cycle, CodeProblem) or not cycle.p_cycle or (cycle.syndrome_flip and not taught):
            return 1.0
        return max(1.0, (tuned.TAUGHT_P_CYCLE[cycle.paulis] if taught else tuned.TRAINING_P_CYCLE) / cycle.p_cycle)


class ClassNetwork(FeedForward):
    """A network with one output for each logical class. Together with the syndrome, that class fixes a gauge class."""

    def __init__(self, problem: Problem, keys: Keys) -> None:
        if problem.num_observables > _MAX_OBSERVABLES:
            raise InputError(f"model=ffnn takes at most {_MAX_OBSERVABLES} observables. Use model=recurrent.")
        super().__init__(problem, keys, 2**problem.num_observables)

    def loss(self, batch: Any) -> Tensor:
        wanted = batch.posterior if isinstance(batch, TaughtBatch) else gf2.to_integers(batch.observables)
        return functional.cross_entropy(self(batch.detectors), wanted)

    def predict(self, detectors: Tensor) -> Prediction:
        return Prediction.of_classes(self(detectors))

    def decoder(self) -> NeuralDecoder:
        return _ClassDecoder(frozen_copy(self))


class _ClassDecoder(NeuralDecoder):
    def _flips(self, detectors: Tensor) -> Tensor:
        return gf2.to_bits(self.network(detectors).argmax(1), self.num_observables)

    def _single_decider(self) -> Callable[[np.ndarray], int] | None:
        if self.network.keys.activation != "relu":
            return None
        linear = [*self.network.layers][::2]
        *hidden, last = [[part.detach().cpu().numpy() for part in layer.parameters()] for layer in linear]

        def decide(shot: np.ndarray) -> int:
            values = shot.astype(np.float32)
            for weights, biases in hidden:
                values = np.maximum(weights.dot(values) + biases, 0)
            return int((last[0].dot(values) + last[1]).argmax())

        return decide


class BitsNetwork(FeedForward):
    """The paper's head: one output for each data qubit and Pauli type, each thresholded by itself."""

    targets = Targets(errors=True)
    logicals: Tensor

    def __init__(self, problem: Problem, keys: Keys) -> None:
        if not isinstance(problem, CodeProblem):
            raise InputError("model.head=bits needs noise=bitflip, phaseflip, depolarizing, pauli or damping.")
        super().__init__(problem, keys, len(problem.class_matrix))
        self.register_buffer("logicals", problem.class_matrix[:, problem.num_detectors :].float(), persistent=False)

    def loss(self, batch: Any) -> Tensor:
        logits, labels = self(batch.detectors), batch.labels.float()
        if isinstance(batch, MergedBatch):
            return functional.binary_cross_entropy_with_logits(logits, labels, batch.shares) * len(batch.shares)
        return functional.binary_cross_entropy_with_logits(logits, labels)

    def predict(self, detectors: Tensor) -> Prediction:
        logits = self(detectors)
        biases = 1 - 2 * logits.sigmoid()[:, :, None] * self.logicals
        return Prediction.of(gf2.matmul(logits > 0, self.logicals), (1 - biases.prod(1)) / 2)

    def decoder(self) -> NeuralDecoder:
        return _BitsDecoder(frozen_copy(self))


class _BitsDecoder(NeuralDecoder):
    def correction(self, shots: Any) -> np.ndarray:
        with torch.no_grad():
            logits = torch.cat([*map(self.network, self.blocks(self._checked(shots)))])
        return (logits > 0).to(torch.uint8).cpu().numpy()
