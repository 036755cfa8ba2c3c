"""What `model=auto` means."""

from typing import Literal, NamedTuple

from hhqec.base.errors import UnsupportedProblemError
from hhqec.models.catalogue import keys_of
from hhqec.models.config import ModelConfig
from hhqec.problems.inversions import without_inversions
from hhqec.problems.problem import Problem
from hhqec.steering.head import OddsHead
from hhqec.steering.sector import sector_of
from hhqec.transmons.problem import leakage_of

# Fresh shots in every batch, a set that is drawn once, or a device's.
Shots = Literal["streamed", "fixed", "measured"]
AUTOMATIC_KINDS = ("ffnn", "steered", "classical", "recurrent")
_MOST_FFNN_DISTANCE = 7


class Chosen(NamedTuple):
    """The kind of model, and why it was chosen. The `reason` is empty where the user chose."""

    kind: str
    reason: str


def choose_model(problem: Problem, config: ModelConfig, shots: Shots, *, needs_network: bool = False) -> Chosen:
    """Choose the kind of model. `needs_network` is for a caller who has a Trainer, and so wants something to train."""
    if config.kind != "auto":
        return Chosen(config.kind, "")
    shapes_a_network = bool(config.given.keys() & keys_of("ffnn").keys())
    if problem.paulis and shapes_a_network:
        return Chosen("ffnn", "the keys shape a network, and this is the paper's noise")
    if shots == "measured" or (shots == "fixed" and not problem.paulis):
        if problem.faults or problem.circuit is not None:
            return Chosen("steered", "the rates are fitted to the shots, and a network stays only if it then gains")
        return Chosen("recurrent", "there are no faults to start from")
    if problem.paulis and (problem.metadata["d"] <= _MOST_FFNN_DISTANCE or needs_network or shots == "fixed"):
        return Chosen("ffnn", "it is the paper's network, on the paper's noise")
    if leakage_of(problem) and _has_sector(problem):
        return Chosen("steered", "leakage is no independent fault, so a network can add to a sum")
    if not problem.has_only_faults and _can_steer(problem):
        return Chosen("steered", "an uneven read-out is no independent fault, so a network can add to a sum")
    if shapes_a_network or needs_network:
        if _can_steer(problem):
            return Chosen("steered", "a network is asked for")
        return Chosen("recurrent", "a network is asked for, and there is no sum for one to steer")
    if not problem.has_only_faults:
        return Chosen("classical", "the sum is too wide to train a network through")
    return Chosen("classical", "the faults and their rates are known, so a network has nothing to add")


def _has_sector(problem: Problem) -> bool:
    try:
        sector_of(without_inversions(problem))
    except UnsupportedProblemError:
        return False
    return True


def _can_steer(problem: Problem) -> bool:
    """Return whether a network can learn through the problem's exact sum, or from its faults."""
    return _has_sector(problem) and (problem.has_only_faults or OddsHead(problem).exact is not None)
