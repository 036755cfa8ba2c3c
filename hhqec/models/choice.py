"""What `model=auto` means."""

from typing import Literal, NamedTuple

from hhqec.models.catalogue import key_names
from hhqec.models.config import ModelConfig
from hhqec.problems.problem import Problem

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
    can_fit = bool(problem.faults) or problem.circuit is not None
    if problem.paulis and shapes_a_network:
        return Chosen("ffnn", "the keys shape a network, and this is the paper's noise")
    if shots == "measured" and can_fit and not shapes_a_network:
        return Chosen("likelihood", "measured shots tell the device's own rates")
    if problem.paulis and (problem.metadata["d"] <= _MOST_FFNN_DISTANCE or needs_network or shots != "streamed"):
        return Chosen("ffnn", "it is the paper's network, on the paper's noise")
    if shots != "streamed" or needs_network:
        return Chosen("recurrent", "it is the network for any problem")
    return Chosen("classical", "the faults and their rates are known, so a network has nothing to add")
