"""Which network a problem gets."""

import pkgutil
from dataclasses import replace
from importlib import import_module

from hhqec.config import CUSTOM, ModelConfig
from hhqec.errors import InputError, UnsupportedProblemError, check_choice
from hhqec.models import builtin
from hhqec.models.custom import CustomNetwork, NetworkSource
from hhqec.models.network import Network
from hhqec.problems.problem import Problem


def build_network(problem: Problem, config: ModelConfig, custom: NetworkSource | None = None) -> Network:
    """`auto` is ffnn for the paper's noise, hybrid where matching applies, and recurrent elsewhere.

    A user's network is made from `custom` alone, never from the name in `config`, which may come from a file.
    """
    if config.head == "bits" and not (config.kind in ("auto", "ffnn") and problem.paulis and custom is None):
        raise InputError("model.head=bits needs model=ffnn and noise=bitflip, phaseflip or depolarizing.")
    if custom is not None:
        if config.kind not in ("auto", CUSTOM):
            raise InputError(f"model={config.kind} and network= each choose the network. Keep one of them.")
        return CustomNetwork(problem, config, custom)
    check_choice("model.kind", config.kind, ["auto", *(kind.name for kind in pkgutil.iter_modules(builtin.__path__))])
    if config.kind == "auto":
        try:
            return build_network(problem, replace(config, kind="ffnn" if problem.paulis else "hybrid"))
        except UnsupportedProblemError:
            return build_network(problem, replace(config, kind="recurrent"))
    return import_module(f"{builtin.__name__}.{config.kind}").build(problem, config)
