"""What training needs from a network."""

import copy
from dataclasses import asdict, dataclass
from typing import Any, NamedTuple, Protocol

import torch
from torch import Tensor, nn
from torch.nn import functional

from hhqec.base.errors import InputError, check_at_least, check_choice
from hhqec.codes import gf2
from hhqec.decoders.neural import NeuralDecoder
from hhqec.decoders.trained import TrainedDecoder
from hhqec.problems.batches import Batch, TaughtBatch
from hhqec.problems.problem import Labels, Problem
from hhqec.problems.readouts import NetworkInputs
from hhqec.sums.prediction import Prediction

# The trainer's settings, wherever neither the user nor a network's own recipe gives them.
DEFAULT_RECIPE = {"steps": 2000, "batch_size": 512, "lr": 0.003, "boost": 1.0}
_ACTIVATIONS = {"relu": nn.ReLU, "gelu": nn.GELU, "silu": nn.SiLU, "tanh": nn.Tanh, "sigmoid": nn.Sigmoid}


@dataclass(frozen=True)
class LayerKeys:
    """The keys that most networks have.

    Attributes:
        width: the units in each hidden layer. By default it follows the problem.
        depth: the number of hidden layers. By default it follows the problem.
        activation: relu, gelu, silu, tanh or sigmoid.
    """

    width: int | None = None
    depth: int | None = None
    activation: str = "relu"

    def __post_init__(self) -> None:
        check_at_least(1, **{"model.width": self.width, "model.depth": self.depth})
        check_choice("model.activation", self.activation, _ACTIVATIONS)

    def nonlinearity(self) -> nn.Module:
        return nn.ReLU(inplace=True) if self.activation == "relu" else _ACTIVATIONS[self.activation]()


class Targets(NamedTuple):
    """What a network's loss needs in a batch, beside the detectors.

    Attributes:
        observables: the true flips.
        posteriors: whether a teacher's probabilities may stand in for those.
        errors: the errors on the data qubits, as labels.
        labels: those that say which faults happened or which qubits leaked, which only streamed shots have.
    """

    observables: bool = True
    posteriors: bool = False
    errors: bool = False
    labels: Labels = None


class Convergence(NamedTuple):
    """How a network whose steps are costly stops on measured shots.

    It validates on `most_shots`, and stops when `patience` validations have not lowered the loss by `least_gain` of it.
    """

    most_shots: int
    least_gain: float
    patience: int


class Course(Protocol):
    """What a network may use while it learns: the training loop, and the held-out shots.

    On a stream of fresh shots, `training` and `held_out` are None.
    """

    training: Batch | None
    held_out: Batch | None
    validation_shots: int

    def train(self, network: "Network") -> "Network": ...


class Network(nn.Module):
    """A network that hhqec can train. Its `keys` have no automatic values left, so they rebuild it in any release.

    A subclass needs only a `forward` that maps detectors to one logit for each observable.
    """

    targets = Targets(posteriors=True)
    # Whether it can be given the shots of an analog read-out.
    takes_readouts = False
    convergence: Convergence | None = None

    def __init__(self, problem: Problem, keys: Any) -> None:
        super().__init__()
        if problem.readouts and not self.takes_readouts:
            raise InputError("This model takes bits alone. For IQ points, use model=steered or model=recurrent.")
        self.problem, self.keys, self.num_inputs = problem, keys, problem.num_inputs
        self.as_floats = NetworkInputs(problem.num_detectors, problem.readouts)

    @property
    def model(self) -> dict[str, Any]:
        """Its kind, which is the name of the module that declares its keys, and those keys."""
        idle = self.idle_keys(fixed_shots=True)
        keys = {name: value for name, value in asdict(self.keys).items() if name not in idle}
        return {"kind": type(self.keys).__module__.rpartition(".")[2], **keys}

    def idle_keys(self, *, fixed_shots: bool) -> set[str]:
        """Return the names of its keys that have no effect on this problem. A run does not record those."""
        return set()

    @property
    def method(self) -> str:
        return f"{self.model['kind']} network"

    def recipe(self, *, taught: bool, measured: int | None) -> dict[str, Any]:
        """Return the trainer's settings that suit it. Any that it leaves out come from `DEFAULT_RECIPE`.

        `taught` says whether there is a teacher, and `measured` is the number of measured training shots, if any.
        """
        return in_epochs({}, measured)

    def loss(self, batch: Any) -> Tensor:
        wanted = batch.observables.float()
        if isinstance(batch, TaughtBatch):
            classes = gf2.to_bits(torch.arange(batch.posterior.shape[1], device=wanted.device), wanted.shape[1])
            wanted = (batch.posterior[:, :, None] * classes).sum(1).clamp(0, 1)
        return functional.binary_cross_entropy_with_logits(self(batch.detectors), wanted)

    def logits(self, detectors: Tensor) -> Tensor:
        """Return the log-odds that each observable has flipped, shaped (shots, observables)."""
        return self(detectors)

    def predict(self, detectors: Tensor) -> Prediction:
        return Prediction.of_logits(self.logits(detectors))

    def validate(self, batch: Batch) -> tuple[Tensor, Tensor]:
        """Return the predicted flips of a batch, and its loss."""
        return self.predict(batch.detectors).flips, self.loss(batch)

    def adapted_to(self, shots: Batch) -> "Network":
        """Return the network to train on these measured shots, which may be another than this one."""
        return self

    def learn(self, course: Course) -> TrainedDecoder:
        """Carry out a whole training, which may have several stages, and return the decoder."""
        return course.train(self).decoder()

    def decoder(self) -> TrainedDecoder:
        """Return a decoder with a copy of the present weights."""
        return NeuralDecoder(frozen_copy(self))


class JointNetwork(Network):
    """A network that predicts the observables jointly.

    Each observable's logit is then worked out from its `predict`.
    """

    def logits(self, detectors: Tensor) -> Tensor:
        return self.predict(detectors).probabilities.logit(eps=1e-7)


def in_epochs(recipe: dict[str, Any], measured: int | None) -> dict[str, Any]:
    """Adapt a recipe to measured shots, on which the number of epochs decides how long a plain network trains."""
    return recipe | {"steps": None, "batch_size": 256} if measured else recipe


def as_input(detectors: Tensor, network: nn.Module) -> Tensor:
    """Convert shots to the precision of the network's weights."""
    return detectors.to(next(each.dtype for each in network.parameters() if each.is_floating_point()))


def frozen_copy(network: Network) -> Any:
    """Return a copy of the network for decoding.

    It shares the problem, and its weights are float32, whatever they were trained in.
    """
    with _DetachedCopies():
        copied = copy.deepcopy(network, {id(network.problem): network.problem})
    return copied.float() if any(each.dtype != torch.float32 for each in copied.parameters()) else copied


class _DetachedCopies(torch.overrides.TorchFunctionMode):
    """Lets `deepcopy` take the tensors that torch refuses: those within a graph, such as a kept output, and some sparse
    ones.
    """

    def __torch_function__(self, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if function is Tensor.__deepcopy__ and not (args[0].is_leaf and args[0].layout == torch.strided):
            return args[0].detach().clone()
        return function(*args, **(kwargs or {}))
