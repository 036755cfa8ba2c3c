"""Which network a problem gets."""

from dataclasses import replace
from importlib import import_module

from hhqec.config import ModelConfig
from hhqec.errors import InputError, UnsupportedProblemError, check_choice
from hhqec.models.network import Network
from hhqec.problems.code_noise import CodeProblem
from hhqec.problems.problem import Problem

KINDS = ("ffnn", "hybrid", "recurrent")


def build_network(problem: Problem, config: ModelConfig) -> Network:
    """`auto` is ffnn for the paper's noise, hybrid where matching applies, and recurrent elsewhere."""
    check_choice("model.kind", config.kind, ("auto", *KINDS))
    if config.kind == "auto":
        try:
            return build_network(
                problem, replace(config, kind="ffnn" if isinstance(problem, CodeProblem) else "hybrid")
            )
        except UnsupportedProblemError:
            return build_network(problem, replace(config, kind="recurrent"))
    if config.head == "bits" and not (config.kind == "ffnn" and isinstance(problem, CodeProblem)):
        raise InputError("model.head=bits needs model=ffnn and noise=bitflip, phaseflip or depolarizing.")
    return import_module(f"hhqec.models.{config.kind}").build(problem, config)
