"""What training and decoding need from a network."""

from abc import ABC, abstractmethod
from typing import Any

from torch import Tensor, nn

from hhqec.config import ModelConfig
from hhqec.problems.problem import Problem
from hhqec.problems.sampler import Batch

_ACTIVATIONS = {"gelu": nn.GELU, "silu": nn.SiLU, "tanh": nn.Tanh, "sigmoid": nn.Sigmoid}


class Network(nn.Module, ABC):
    """`config` has no automatic values left, so it rebuilds this network in any release."""

    def __init__(self, problem: Problem, config: ModelConfig) -> None:
        super().__init__()
        self.problem, self.config = problem, config

    @abstractmethod
    def loss(self, batch: Batch) -> Tensor: ...

    @abstractmethod
    def predict(self, detectors: Tensor) -> tuple[Tensor, Tensor]:
        """uint8 observable flips, and the probability of each observable's flip."""

    @abstractmethod
    def recipe(self) -> dict[str, Any]:
        """The steps, batch_size, lr and boost that suit this network on its problem."""

    def activation(self) -> nn.Module:
        name = self.config.activation
        return nn.ReLU(inplace=True) if name == "relu" else _ACTIVATIONS[name]()
