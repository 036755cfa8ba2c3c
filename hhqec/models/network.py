"""What training and decoding need from a network."""

from abc import ABC, abstractmethod
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.nn import functional

from hhqec.config import ModelConfig
from hhqec.problems.problem import Problem
from hhqec.problems.sampler import Batch

_ACTIVATIONS = {"gelu": nn.GELU, "silu": nn.SiLU, "tanh": nn.Tanh, "sigmoid": nn.Sigmoid}


class ExportedPart(NamedTuple):
    """What goes into an ONNX model: a module, an example of its input, and the names of its input and outputs."""

    module: nn.Module
    example: Tensor
    names: list[str]
    description: str


class Network(nn.Module, ABC):
    """`config` has no automatic values left, so it rebuilds this network in any release.

    By default `forward` maps detectors to one logit for each observable.
    """

    # Whether the loss needs the errors on the data qubits, and whether the weights suit any number of rounds.
    needs_labels = False
    fits_any_rounds = False

    def __init__(self, problem: Problem, config: ModelConfig) -> None:
        super().__init__()
        self.problem, self.config = problem, config

    @abstractmethod
    def recipe(self) -> dict[str, Any]:
        """The steps, batch_size, lr and boost that suit this network on its problem."""

    @property
    def device(self) -> torch.device:
        return next(self.parameters()).device

    def logits(self, detectors: Tensor) -> Tensor:
        """The log-odds of each observable's flip."""
        return self(detectors)

    def loss(self, batch: Batch) -> Tensor:
        return functional.binary_cross_entropy_with_logits(self.logits(batch.detectors), batch.observables.float())

    def predict(self, detectors: Tensor) -> tuple[Tensor, Tensor]:
        """uint8 observable flips, and the probability of each observable's flip."""
        logits = self.logits(detectors)
        return (logits > 0).to(torch.uint8), logits.sigmoid()

    def validate(self, batch: Batch) -> tuple[Tensor, Tensor]:
        """The predicted flips, and the loss."""
        return self.predict(batch.detectors)[0], self.loss(batch)

    def errors(self, detectors: Tensor) -> Tensor:
        """The predicted errors on the data qubits, for a network that `needs_labels`."""
        raise NotImplementedError

    def exported_part(self) -> ExportedPart | None:
        """None if all of `predict` can be exported."""
        return None

    def describe(self) -> str:
        return f"{self.config.kind} ({self.config.depth} layers of {self.config.width})"

    def activation(self) -> nn.Module:
        name = self.config.activation
        return nn.ReLU(inplace=True) if name == "relu" else _ACTIVATIONS[name]()
