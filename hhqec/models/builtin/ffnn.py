"""The paper's feed-forward network, with its own head and with one that predicts the gauge class."""

from collections.abc import Callable
from itertools import pairwise
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional

from hhqec.codes import gf2
from hhqec.config import ModelConfig, filled
from hhqec.errors import InputError
from hhqec.models.network import Network
from hhqec.problems.code_noise import CodeProblem
from hhqec.problems.problem import Problem
from hhqec.problems.sampler import Batch

_MAX_OBSERVABLES = 10
_PAPER_WIDTHS = {3: 16, 5: 32, 7: 64}
# Below this chance of a fault on a qubit, the hard cases are too rare to learn from. A teacher's labels do not suffer
# from a boost, so it allows a higher one.
_TRAINING_P_CYCLE, _TAUGHT_P_CYCLE = 0.07, {"X": 0.09, "Z": 0.09, "XZ": 0.125}


def build(problem: Problem, config: ModelConfig) -> Network:
    width, depth, *_ = _size(problem)
    if config.size == "paper" and problem.paulis:
        width, depth = _PAPER_WIDTHS[min(problem.metadata["d"], 7)], 2
    config = filled(config, width=width, depth=depth)
    if config.head == "bits":
        return BitsNetwork(problem.on_code("model.head=bits"), config)
    return ClassNetwork(problem, config)


def _size(problem: Problem) -> tuple[int, int, int, int]:
    """Width, depth, steps and batch size. The smallest network has large batches, or Lightning's overhead shows."""
    if problem.num_detectors <= 8:
        return 64, 2, 800, 2560
    return (128, 3, 2500, 1024) if problem.num_detectors <= 16 else (128, 5, 11000, 1024)


class FeedForward(Network):
    def __init__(self, problem: Problem, config: ModelConfig, outputs: int) -> None:
        super().__init__(problem, config)
        assert config.width and config.depth
        widths = [problem.num_detectors] + [config.width] * config.depth
        hidden = [layer for shape in pairwise(widths) for layer in (nn.Linear(*shape), self.activation())]
        self.layers = nn.Sequential(*hidden, nn.Linear(config.width, outputs))

    def forward(self, detectors: Tensor) -> Tensor:
        return self.layers(detectors.float()).float()

    def logits(self, detectors: Tensor) -> Tensor:
        return self.predict(detectors)[1].logit(eps=1e-7)

    def recipe(self) -> dict[str, Any]:
        # A boost keeps the order of explanations of equal weight, but would reorder data against syndrome errors.
        cycle = self.problem.on_code("A boost") if self.problem.paulis else None
        p = cycle.p_cycle if cycle and not cycle.syndrome_flip else 0
        boost = max(1.0, _TRAINING_P_CYCLE / p) if p else 1.0
        *_, steps, batch_size = _size(self.problem)
        return {"steps": steps, "batch_size": batch_size, "lr": 0.004, "boost": boost}


class ClassNetwork(FeedForward):
    """One output for each logical class. With the syndrome, that fixes a gauge class."""

    takes_teacher = True

    def __init__(self, problem: Problem, config: ModelConfig) -> None:
        if problem.num_observables > _MAX_OBSERVABLES:
            raise InputError(f"model=ffnn takes at most {_MAX_OBSERVABLES} observables. Use model=recurrent.")
        super().__init__(problem, config, 2**problem.num_observables)

    def loss(self, batch: Batch) -> Tensor:
        return functional.cross_entropy(self(batch.detectors), gf2.to_integers(batch.observables))

    def taught_recipe(self) -> dict[str, Any]:
        problem, recipe = self.problem, self.recipe() | {"lr": 0.006}
        if problem.paulis and (p := problem.on_code("A boost").p_cycle):
            recipe["boost"] = max(1.0, _TAUGHT_P_CYCLE[problem.paulis] / p)
        # Soft labels teach as much in fewer steps.
        return recipe | {"steps": recipe["steps"] * 3 // 5}

    def taught_loss(self, detectors: Tensor, posterior: Tensor) -> Tensor:
        return functional.cross_entropy(self(detectors), posterior)

    def predict(self, detectors: Tensor) -> tuple[Tensor, Tensor]:
        logits = self(detectors)
        classes = gf2.to_bits(torch.arange(logits.shape[1], device=logits.device), self.problem.num_observables)
        return classes[logits.argmax(1)], logits.softmax(1) @ classes.float()

    def single_decider(self) -> Callable[[np.ndarray], int] | None:
        if self.config.activation != "relu":
            return None
        *hidden, last = [[part.detach().cpu().numpy() for part in layer.parameters()] for layer in [*self.layers][::2]]

        def decide(shot: np.ndarray) -> int:
            values = shot.astype(np.float32)
            for weights, biases in hidden:
                values = np.maximum(weights.dot(values) + biases, 0)
            return int((last[0].dot(values) + last[1]).argmax())

        return decide


class BitsNetwork(FeedForward):
    """The paper's head: one output for each data qubit and Pauli type, each thresholded by itself."""

    needs_labels = True
    logicals: Tensor

    def __init__(self, problem: CodeProblem, config: ModelConfig) -> None:
        super().__init__(problem, config, len(problem.class_matrix))
        self.register_buffer("logicals", problem.class_matrix[:, problem.num_detectors :].float(), persistent=False)

    def loss(self, batch: Batch) -> Tensor:
        return functional.binary_cross_entropy_with_logits(self(batch.detectors), batch.labels.float())

    def predict(self, detectors: Tensor) -> tuple[Tensor, Tensor]:
        logits = self(detectors)
        biases = 1 - 2 * logits.sigmoid()[:, :, None] * self.logicals
        return gf2.matmul(logits > 0, self.logicals), (1 - biases.prod(1)) / 2

    def errors(self, detectors: Tensor) -> Tensor:
        return (self(detectors) > 0).to(torch.uint8)
