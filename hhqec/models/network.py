"""What training and decoding need from a network."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional

from hhqec.codes import gf2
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

    # Whether the loss needs the errors on the data qubits.
    needs_labels = False
    # Whether its problem, once `finished`, is a fit to the training shots. It can then learn without observables.
    learns_rates = False
    # Labels that its training batches must carry, whatever the user asked for.
    training_labels: str | None = None
    # Whether `taught_loss` applies.
    takes_teacher = False

    def __init__(self, problem: Problem, config: ModelConfig) -> None:
        super().__init__()
        self.problem, self.config = problem, config

    @abstractmethod
    def recipe(self) -> dict[str, Any]:
        """The settings of the trainer that suit this network on a stream of its problem's shots."""

    def taught_recipe(self) -> dict[str, Any]:
        """The same, with a teacher."""
        return self.recipe()

    def measured_recipe(self, shots: int) -> dict[str, Any]:
        """What differs on that many measured shots. Without `steps`, the epochs decide."""
        return {"steps": None, "batch_size": 256}

    @property
    def device(self) -> torch.device:
        return next(self.parameters()).device

    @property
    def family(self) -> str:
        """Its kind as users name it, whichever release's design it has."""
        return self.config.kind.removesuffix("_v1")

    @property
    def is_idle(self) -> bool:
        """Whether its decoder does without it, so that there is nothing to train."""
        return False

    @property
    def most_validation_shots(self) -> int | None:
        """For a network whose decoder is so slow that validating would outlast the training."""
        return None

    def logits(self, detectors: Tensor) -> Tensor:
        """The log-odds of each observable's flip."""
        return self(detectors)

    def loss(self, batch: Batch) -> Tensor:
        return functional.binary_cross_entropy_with_logits(self.logits(batch.detectors), batch.observables.float())

    def taught_loss(self, detectors: Tensor, posterior: Tensor) -> Tensor:
        """Against each logical class's exact probability, (shots, classes), in place of the class that occurred."""
        classes = gf2.to_bits(torch.arange(posterior.shape[1], device=posterior.device), self.problem.num_observables)
        marginals = (posterior[:, :, None] * classes).sum(1).clamp(0, 1)
        return functional.binary_cross_entropy_with_logits(self.logits(detectors), marginals)

    def predict(self, detectors: Tensor) -> tuple[Tensor, Tensor]:
        """uint8 observable flips, and the probability of each observable's flip."""
        logits = self.logits(detectors)
        return (logits > 0).to(torch.uint8), logits.sigmoid()

    def decide(self, detectors: Tensor) -> Tensor:
        """The flips alone, which may cost less."""
        return self.predict(detectors)[0]

    def single_decider(self) -> Callable[[np.ndarray], int] | None:
        """A function from one shot to its logical class, which is spared torch's overhead, if the network has one."""
        return None

    def validate(self, batch: Batch) -> tuple[Tensor, Tensor]:
        """The predicted flips, and the loss."""
        return self.predict(batch.detectors)[0], self.loss(batch)

    def errors(self, detectors: Tensor) -> Tensor:
        """The predicted errors on the data qubits, for a network that `needs_labels`."""
        raise NotImplementedError

    def adapted_to(self, shots: Batch) -> "Network":
        """The network to train on these measured shots."""
        return self

    def finished(self) -> "Network":
        """A copy for decoding."""
        return copy.deepcopy(self, {id(self.problem): self.problem})

    def refine(self, training: Batch, validation: Batch) -> None:
        """A last step for a `finished` network, with the measured shots that it was trained and validated on."""

    def switched_off(self) -> "Network | None":
        """For a network inside a classical decoder: that decoder without it."""
        return None

    def moved_to(self, problem: Problem) -> "Network | None":
        """This network for more rounds of its experiment, if it can move and `problem` is that."""
        return None

    def exported_part(self) -> ExportedPart | None:
        """None if all of `predict` can be exported."""
        return None

    def describe(self) -> str:
        return f"{self.config.kind} ({self.config.depth} layers of {self.config.width})"

    def activation(self) -> nn.Module:
        name = self.config.activation
        return nn.ReLU(inplace=True) if name == "relu" else _ACTIVATIONS[name]()
