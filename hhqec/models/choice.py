"""Which network a problem gets."""

import pkgutil
from dataclasses import replace
from importlib import import_module

from hhqec.config import CUSTOM, ModelConfig, changes
from hhqec.errors import InputError, UnsupportedProblemError, check_choice
from hhqec.models import builtin
from hhqec.models.custom import CustomNetwork, NetworkSource
from hhqec.models.network import Network
from hhqec.problems.problem import Problem

_MOST_FFNN_DISTANCE = 7


def build_network(problem: Problem, config: ModelConfig, custom: NetworkSource | None = None) -> Network:
    """`auto` is ffnn on the paper's noise up to d=7, or where a key shapes one, and otherwise hybrid.

    A user's network is made from `custom` alone, never from the name in `config`, which may come from a file.
    """
    if config.head == "bits" and not (config.kind in ("auto", "ffnn") and problem.paulis and custom is None):
        raise InputError(
            "model.head=bits needs model=ffnn and noise=bitflip, phaseflip, depolarizing, pauli or damping."
        )
    if custom is not None:
        if config.kind not in ("auto", CUSTOM):
            raise InputError(f"model={config.kind} and network= each choose the network. Keep one of them.")
        return CustomNetwork(problem, config, custom)
    check_choice("model.kind", config.kind, ["auto", *(kind.name for kind in pkgutil.iter_modules(builtin.__path__))])
    if config.kind == "auto":
        shaped = changes(config).keys() - {"effort", "doubt"}
        is_ffnn = problem.paulis and (problem.metadata["d"] <= _MOST_FFNN_DISTANCE or shaped)
        config = replace(config, kind="ffnn" if is_ffnn else "hybrid")
    return import_module(f"{builtin.__name__}.{config.kind}").build(problem, config)


def build_for_fixed_shots(problem: Problem, config: ModelConfig) -> Network:
    """Shots that are measured or drawn once do not say which faults happened, so it learns the observables."""
    if config.kind == "auto" and not problem.paulis:
        try:
            return build_network(problem, replace(config, kind="hybrid_v1"))
        except UnsupportedProblemError:
            return build_network(problem, replace(config, kind="recurrent"))
    return build_network(
        problem, replace(config, kind={"auto": "ffnn", "hybrid": "hybrid_v1"}.get(config.kind, config.kind))
    )
