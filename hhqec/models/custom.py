"""A user's own network: any `nn.Module` from float (shots, detectors) to logits (shots, observables)."""

import inspect
import os
from collections.abc import Callable, Sequence
from dataclasses import replace
from importlib.metadata import entry_points
from typing import Any

import torch
from torch import Tensor, nn

from hhqec.config import CUSTOM, ModelConfig
from hhqec.errors import InputError, first_line
from hhqec.imports import import_named
from hhqec.models.network import Network
from hhqec.problems.problem import Problem

# A module, what makes one, or the import path of that.
NetworkSource = nn.Module | Callable[..., nn.Module] | str
ENTRY_POINTS, VARIABLE = "hhqec.networks", "HHQEC_NETWORKS"
_TRIAL_SHOTS = 3


class CustomNetwork(Network):
    takes_teacher = True

    def __init__(self, problem: Problem, config: ModelConfig, source: NetworkSource) -> None:
        super().__init__(problem, replace(config, kind=CUSTOM, target=config.target or _name_of(source)))
        self.module = source if isinstance(source, nn.Module) else self._made(source)
        self._check()

    def forward(self, detectors: Tensor) -> Tensor:
        return self.module(detectors.float()).float().reshape(-1, self.problem.num_observables)

    def recipe(self) -> dict[str, Any]:
        return {"steps": 2000, "batch_size": 512, "lr": 0.003, "boost": 1.0}

    def describe(self) -> str:
        return f"{self.config.target} ({sum(weights.numel() for weights in self.parameters()):,} weights)"

    def _made(self, source: Callable[..., nn.Module] | str) -> nn.Module:
        """It is called with its `arguments`, and with whichever of the problem and its sizes it asks for by name."""
        make, problem = import_named(source) if isinstance(source, str) else source, self.problem
        offered = {name: getattr(problem, name) for name in ("num_detectors", "num_observables")} | {"problem": problem}
        try:
            signature = inspect.signature(make)
            arguments = {name: offered[name] for name in signature.parameters if name in offered}
            call = signature.bind(**arguments | self.config.arguments)
        except (TypeError, ValueError) as error:
            raise InputError(
                f"Cannot make {self.config.target}: {first_line(error)}. It may take problem, num_detectors and "
                "num_observables, and gets any other argument from model.NAME=."
            ) from None
        module = make(*call.args, **call.kwargs)
        if not isinstance(module, nn.Module):
            raise InputError(f"{self.config.target} makes a {type(module).__name__}. Name a torch.nn.Module.")
        return module

    def _check(self) -> None:
        """A trial pass, which also gives lazy layers their sizes."""
        name, problem, weights = self.config.target, self.problem, next(self.module.parameters(), None)
        if weights is None:
            raise InputError(f"{name} has no weights to train. Give a network with parameters.")
        expected = (_TRIAL_SHOTS, problem.num_observables)
        contract = f"It must map float (shots, {problem.num_detectors}) to logits (shots, {problem.num_observables})."
        modes = [(part, part.training) for part in self.module.modules()]
        try:
            with torch.no_grad():
                logits = self.module.eval()(torch.zeros(_TRIAL_SHOTS, problem.num_detectors, device=weights.device))
        except (RuntimeError, TypeError, IndexError, ValueError) as error:
            raise InputError(f"{name} fails on {problem}: {first_line(error)}. {contract}") from None
        for part, training in modes:
            part.training = training
        found = tuple(logits.shape) if isinstance(logits, Tensor) else type(logits).__name__
        if found != expected and (found, expected[1]) != (expected[:1], 1):
            raise InputError(f"{name} gives {found} for {_TRIAL_SHOTS} shots. {contract}")


def permitted(target: str, named: NetworkSource | Sequence[str] | None) -> NetworkSource:
    """The network for a file that asks for `target`. The file's word only chooses among what the user has allowed."""
    given: list[Any] = [] if named is None else list(named) if isinstance(named, list | tuple) else [named]
    listed = [name.strip() for name in os.environ.get(VARIABLE, "").split(",") if name.strip()]
    registered = [point.value for point in entry_points(group=ENTRY_POINTS)]
    # A class that was trained in a script or a notebook has since moved to a module, so its own name is enough.
    for parts, allowed in ((slice(None), given + listed + registered), (slice(-1, None), given + listed)):
        for source in allowed:
            if _parts(_name_of(source))[parts] == _parts(target)[parts]:
                return source
    if len(given) == 1:
        return given[0]
    raise InputError(
        f"It holds the weights of {target}, and a file never imports code. If you trust that class, name it: add "
        f"model._target_={target} to the command, pass network= in Python, set {VARIABLE}={target}, or register it "
        f"under the entry point group {ENTRY_POINTS}."
    )


def _name_of(source: NetworkSource) -> str:
    if isinstance(source, str):
        return source
    named: Any = source if hasattr(source, "__qualname__") else type(source)
    return f"{named.__module__}.{named.__qualname__}"


def _parts(name: str) -> list[str]:
    return name.replace(":", ".").split(".")
