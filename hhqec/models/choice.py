"""What `model=auto` means."""

from typing import Literal, NamedTuple

from hhqec.base.errors import UnsupportedProblemError
from hhqec.models.catalogue import key_names
from hhqec.models.config import ModelConfig
from hhqec.problems.inversions import without_inversions
from hhqec.problems.problem import Problem
from hhqec.steering.sector import sector_of

# Fresh shots in every batch, a set that is drawn once, or a device's.
Shots = Literal["streamed", "fixed", "measured"]
_MOST_FFNN_DISTANCE = 7


class Chosen(NamedTuple):
    """`reason` is empty where the user chose."""

    kind: str
    reason: str


def choose_model(problem: Problem, config: ModelConfig, shots: Shots, *, needs_network: bool = False) -> Chosen:
    """`needs_network` is for a caller who has a Trainer, and so wants something to train."""
    if config.kind != "auto":
        # The later hybrid learns from faults, which only streamed shots tell.
        return Chosen("hybrid_v1" if config.kind == "hybrid" and shots != "streamed" else config.kind, "")
    shapes_a_network = bool(config.given.keys() & key_names("ffnn"))
    if problem.paulis and shapes_a_network:
        return Chosen("ffnn", "the keys shape a network, and this is the paper's noise")
    if shots == "measured" or (shots == "fixed" and not problem.paulis):
        if problem.faults or problem.circuit is not None:
            return Chosen("steered", "the rates are fitted to the shots, and a network stays only if it then gains")
        return Chosen("recurrent", "there are no faults to start from")
    if problem.paulis and (problem.metadata["d"] <= _MOST_FFNN_DISTANCE or needs_network or shots == "fixed"):
        return Chosen("ffnn", "it is the paper's network, on the paper's noise")
    if shapes_a_network or needs_network:
        return _any_network(problem, "a network is asked for")
    return Chosen("classical", "the faults and their rates are known, so a network has nothing to add")


def _any_network(problem: Problem, why: str) -> Chosen:
    try:
        sector_of(without_inversions(problem))
    except UnsupportedProblemError:
        return Chosen("recurrent", f"{why}, and there is no sum for one to steer")
    return Chosen("steered", why)
