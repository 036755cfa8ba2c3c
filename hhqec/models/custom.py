"""A user's own network: any `nn.Module` from float (shots, detectors) to logits (shots, observables).

With `model.head=odds`, it gives a shift for each fault instead, and a sum over faults decodes. With
`model.head=leaks`, it gives each site's log-odds of being leaked.
"""

import copy
import inspect
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from hhqec.base.code_hash import code_hash
from hhqec.base.errors import InputError, first_line
from hhqec.base.files import digest
from hhqec.base.imports import import_named
from hhqec.base.precision import matmul_precision
from hhqec.decoders.file import DecoderFile, dense_parts
from hhqec.decoders.neural import NeuralDecoder
from hhqec.models.leak_finder import LeakFinder
from hhqec.models.network import Network, as_input, frozen_copy
from hhqec.models.odds import OddsDecoder, OddsNetwork
from hhqec.problems.problem import LEAKS, Problem
from hhqec.steering.head import OddsHead
from hhqec.transmons.sites import sites_of

# A module, what makes one, or the import path of that.
NetworkSource = nn.Module | Callable[..., nn.Module] | str
_TRIAL_SHOTS = 3
# A file holds the network's logits on this many made-up shots, in which detectors fire at this rate.
_PROBE_SHOTS, _PROBE_RATE, _TOLERANCE = 32, 0.15, 0.01


@dataclass(frozen=True)
class Keys:
    """The keys of a user's network.

    `target` only records the class's name: a network is never made from a name that may come from a file.
    """

    target: str | None = None
    arguments: dict[str, Any] = field(default_factory=dict)
    learns_from: str | None = None  # One of `odds.WAYS`, for a network that steers a sum.


def build(problem: Problem, keys: Keys, source: NetworkSource) -> "CustomNetwork":
    if keys.learns_from == LEAKS:
        return CustomLeakNetwork(problem, keys, source)
    return (CustomOddsNetwork if keys.learns_from else CustomNetwork)(problem, keys, source)


class CustomNetwork(Network):
    takes_readouts = True

    def __init__(self, problem: Problem, keys: Keys, source: NetworkSource) -> None:
        super().__init__(problem, replace(keys, target=keys.target or name_of(source)))
        self._prepare()
        self._source = None if isinstance(source, nn.Module) else source
        self.module = source if isinstance(source, nn.Module) else self._made(source)
        self._width = problem.num_inputs
        try:
            self._check()
        except InputError:
            if not problem.readouts:
                raise
            # It is made for the detectors alone.
            self._width = problem.num_detectors
            self._check()

    @property
    def ignores_readouts(self) -> bool:
        return self._width < self.problem.num_inputs

    @property
    def method(self) -> str:
        return self.keys.target

    def forward(self, detectors: Tensor) -> Tensor:
        return self.shifts(self.as_floats(detectors))

    def shifts(self, inputs: Tensor) -> Tensor:
        return self.module(as_input(inputs[:, : self._width], self)).float().reshape(-1, self._outputs[1])

    def decoder(self) -> "CustomDecoder":
        copied = frozen_copy(self)
        _uncompile(copied)
        return self._as_decoder(copied)

    def identity(self) -> dict[str, str]:
        """Return hashes of its code and of its weights' shapes, by which an edited class starts a new run."""
        source = import_named(self._source) if isinstance(self._source, str) else self._source or self.module
        shapes = {name: part.shape for name, part in self.state_dict().items()}
        return {"shapes": digest(shapes)[:16], "code_hash": code_hash(source)}

    def check_saving(self) -> None:
        """Try out the steps that end a training, so that they cannot fail once the training is over."""
        try:
            dense_parts(self.decoder().weights())
        except Exception as error:  # A user's module can fail in any way.
            odd = [name for name, value in self.module.state_dict().items() if not isinstance(value, Tensor)]
            cause = f"{odd[0]} in its state_dict is no tensor" if odd else first_line(error)
            raise InputError(
                f"{self.method} could not be saved after its training: {cause}. Keep its state in parameters and "
                "buffers, and hold nothing that copy.deepcopy refuses."
            ) from None

    def unsaved_state(self) -> str | None:
        """Return a message if its class, made again and given these weights, would be another network."""
        if self._source is None:
            return None
        own = self.decoder()
        with torch.random.fork_rng(devices=[]):
            torch.manual_seed(1)
            again = build(self.problem, self.keys, self._source).decoder()
        again.network.load_state_dict(own.weights())
        is_same = _agree(own.answers(), again.answers())
        first, second = (_loose_arrays(each.network.module) for each in (own, again))
        differing = [name for name in first if name in second and not np.array_equal(first[name], second[name])]
        if is_same and not differing:
            return None
        return (
            f"{self.method} would reload as another network: {', '.join(differing) or 'something'} differs each time "
            "that it is made, and is not in its state_dict. Keep that with register_buffer."
        )

    def _prepare(self) -> None:
        """Set what the module may ask for by name, and what it must give."""
        problem = self.problem
        self._offered: dict[str, Any] = {"problem": problem, "num_detectors": problem.num_detectors}
        self._offered |= {"num_observables": problem.num_observables, "num_inputs": problem.num_inputs}
        self._outputs = "logits", problem.num_observables

    def _as_decoder(self, copied: "CustomNetwork") -> "CustomDecoder":
        return CustomDecoder(copied)

    def _made(self, source: Callable[..., nn.Module] | str) -> nn.Module:
        """Make the module. It gets its `arguments`, and whichever of the problem and its sizes it asks for by name."""
        make, offered = import_named(source) if isinstance(source, str) else source, self._offered
        try:
            signature = inspect.signature(make)
            arguments = {name: offered[name] for name in signature.parameters if name in offered}
            call = signature.bind(**arguments | self.keys.arguments)
        except (TypeError, ValueError) as error:
            raise InputError(
                f"Cannot make {self.keys.target}: {first_line(error)}. It may take {', '.join(offered)}, and gets any "
                "other argument from model.NAME=."
            ) from None
        module = make(*call.args, **call.kwargs)
        if not isinstance(module, nn.Module):
            raise InputError(f"{self.keys.target} makes a {type(module).__name__}. Name a torch.nn.Module.")
        return module

    def _check(self) -> None:
        """Refuse a module whose output has the wrong shape. This trial pass also gives lazy layers their sizes."""
        name, problem, weights = self.keys.target, self.problem, next(self.module.parameters(), None)
        if weights is None:
            raise InputError(f"{name} has no weights to train. Give a network with parameters.")
        outputs, count = self._outputs
        expected = (_TRIAL_SHOTS, count)
        contract = f"It must map float (shots, {self._width}) to {outputs} (shots, {count})."
        modes = [(part, part.training) for part in self.module.modules()]
        try:
            with torch.no_grad():
                shots = torch.zeros(_TRIAL_SHOTS, self._width, device=weights.device)
                logits = self.module.eval()(as_input(shots, self))
        except (RuntimeError, TypeError, IndexError, ValueError) as error:
            raise InputError(f"{name} fails on {problem}: {first_line(error)}. {contract}") from None
        for part, training in modes:
            part.training = training
        found = tuple(logits.shape) if isinstance(logits, Tensor) else type(logits).__name__
        if found != expected and (found, expected[1]) != (expected[:1], 1):
            raise InputError(f"{name} gives {found} for {_TRIAL_SHOTS} shots. {contract}")


class CustomOddsNetwork(CustomNetwork, OddsNetwork):
    forward = OddsNetwork.forward

    def _prepare(self) -> None:
        super()._prepare()
        self.steer(OddsHead(self.problem), self.keys.learns_from)
        faults = list(self.head.sector.faults)
        self._offered |= {"num_faults": len(faults), "faults": faults}
        self._outputs = "a shift for each fault", len(faults)

    def _as_decoder(self, copied: CustomNetwork) -> "CustomDecoder":
        return CustomOddsDecoder(copied)


class CustomLeakNetwork(CustomOddsNetwork, LeakFinder):
    def _prepare(self) -> None:
        CustomNetwork._prepare(self)
        self.look_for_leaks()
        sites = sites_of(self.problem)
        self._offered |= {"num_sites": len(sites), "sites": sites}
        self._outputs = "the log-odds of a leak at each site", len(sites)


class CustomDecoder(NeuralDecoder):
    """The decoder of a user's network.

    Its file also holds some of its answers, since the class may have changed by the time that it is loaded.
    """

    def __getstate__(self) -> dict[str, Any]:
        """Leave out the function that made the network. It may not be picklable, and decoding does not need it."""
        network = copy.copy(self.network)
        network._source = None
        return super().__getstate__() | {"network": network}

    def answers(self) -> np.ndarray:
        # NumPy keeps this generator's stream the same for good.
        shots = np.random.RandomState(0).random_sample((_PROBE_SHOTS, self.num_inputs)) < _PROBE_RATE
        with torch.no_grad(), torch.random.fork_rng(devices=[]), matmul_precision("highest"):
            torch.default_generator.manual_seed(0)
            return frozen_copy(self.network).cpu()(torch.from_numpy(shots)).nan_to_num().numpy()

    def load(self, file: DecoderFile) -> None:
        layouts = {name: tensor.layout for name, tensor in self.weights().items()}
        weights = dict(file.weights)
        for name in [name for name, tensor in weights.items() if tensor.is_sparse and name in layouts]:
            weights[name] = weights[name].to_sparse(layout=layouts[name])
        super().load(replace(file, weights=weights))
        if file.answers is None:
            if trouble := self.network.unsaved_state():
                raise InputError(trouble)
        elif not _agree(self.answers(), np.array(file.answers)):
            loose = ", ".join(_loose_arrays(self.network.module))
            cause = f"It has state that was not saved: {loose}" if loose else "Its class or its arguments have changed"
            raise InputError(
                f"{self.method} gives other answers than when it was saved. {cause}. Give the network as it was "
                "trained, or train it again with all its state in parameters and buffers."
            )

    def _file(self) -> DecoderFile:
        return replace(super()._file(), answers=self.answers().astype(float).round(5).tolist())


class CustomOddsDecoder(CustomDecoder, OddsDecoder):
    pass


def name_of(source: NetworkSource) -> str:
    if isinstance(source, str):
        return source
    source = getattr(source, "_orig_mod", source)
    named: Any = source if hasattr(source, "__qualname__") else type(source)
    return f"{named.__module__}.{named.__qualname__}"


def _uncompile(module: nn.Module) -> None:
    """Take off the wrappers of `torch.compile`, so that the weights have the names of the plain network."""
    for name, child in list(module.named_children()):
        setattr(module, name, plain := getattr(child, "_orig_mod", child))
        _uncompile(plain)
    # A copy of a module that was compiled in place would still call the original.
    vars(module).pop("_compiled_call_impl", None)


def _loose_arrays(module: nn.Module) -> dict[str, np.ndarray]:
    """Return the tensors and arrays that a module holds outside its `state_dict`."""
    saved, loose = module.state_dict(), {}
    for prefix, part in module.named_modules():
        for name, value in (vars(part) | dict(part.named_buffers(recurse=False))).items():
            if (path := f"{prefix}.{name}".lstrip(".")) not in saved and isinstance(value, Tensor | np.ndarray):
                loose[path] = value.detach().to_dense().cpu().double().numpy() if isinstance(value, Tensor) else value
    return loose


def _agree(logits: np.ndarray, others: np.ndarray) -> bool:
    return logits.shape == others.shape and np.allclose(logits, others, rtol=_TOLERANCE, atol=_TOLERANCE)
