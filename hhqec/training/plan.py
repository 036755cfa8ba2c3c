"""From the settings that a user gave to a network, a full set of settings, and the tags of the result."""

import copy
from dataclasses import dataclass
from typing import Any

import torch

from hhqec.config import ModelConfig, TrainerConfig, changes, filled
from hhqec.decoders.file import Provenance
from hhqec.decoders.neural import NeuralDecoder
from hhqec.errors import InputError
from hhqec.models.choice import build_network
from hhqec.models.custom import NetworkSource
from hhqec.models.network import Network
from hhqec.problems.problem import Problem
from hhqec.problems.sampler import stream_seed
from hhqec.shots.measured import MeasuredShots
from hhqec.training.trainer_arguments import check_arguments

# Settings that say how a run was carried out, and do not make its network another kind of decoder.
_UNTAGGED = ("validation_shots", "validations", "checkpoint_seconds", "accelerator", "devices", "num_nodes")
_MEASURED_BATCH, _FINE_TUNING_LR_SHARE = 256, 0.1


@dataclass(frozen=True)
class Plan:
    """One training, checked. In `config`, only the steps over a fixed set of shots may still be open."""

    problem: Problem
    network: Network
    config: TrainerConfig
    labels: str | None
    seed: int
    measured: MeasuredShots | None
    provenance: Provenance


def make_plan(
    problem: Problem,
    model: ModelConfig,
    trainer: TrainerConfig,
    *,
    labels: str,
    seed: int,
    init: NeuralDecoder | None = None,
    measured: MeasuredShots | None = None,
    custom: NetworkSource | None = None,
) -> Plan:
    problem.check_labels(labels)
    check_arguments(trainer)
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(stream_seed("weights", seed))
        if init is None:
            network = build_network(problem, model, model.target if custom is None else custom)
        else:
            network = _to_fine_tune(init, problem, model)
    if network.needs_labels and measured:
        raise InputError("Measured shots do not tell the errors that model.head=bits learns. Use model.head=class.")
    config = _filled(trainer, network.recipe(), fine_tuning=init is not None, measured=measured is not None)

    tags = (init.provenance.tags if init else {}) | _model_tags(model, network) | {"seed": seed}
    for key, value in changes(trainer).items():
        if key not in _UNTAGGED:
            # A problem has `steps` of its own.
            tags[f"tuning_{key}" if init else "training_steps" if key == "steps" else key] = value
    if problem.paulis:
        tags |= {"head": network.config.head, "labels": labels}
    if "p" in problem.metadata:
        tags["trained_p"] = problem.metadata["p"]
    if init:
        tags["fine_tuned"] = True
    provenance = Provenance(tags=tags, measured=list(init.provenance.measured) if init else [])
    # Every labelling gives the same logical class, so only a head that learns errors on qubits is given any.
    return Plan(problem, network, config, labels if network.needs_labels else None, seed, measured, provenance)


def _model_tags(model: ModelConfig, network: Network) -> dict[str, Any]:
    """A user's arguments get a prefix, since they may have any name."""
    if network.config.target:
        return {"model": network.config.target} | {f"model_{k}": v for k, v in network.config.arguments.items()}
    return {key: value for key, value in changes(model).items() if key != "kind"} | {"model": network.config.kind}


def _filled(config: TrainerConfig, recipe: dict[str, Any], *, fine_tuning: bool, measured: bool) -> TrainerConfig:
    if fine_tuning:
        recipe["lr"] *= _FINE_TUNING_LR_SHARE
    if measured:
        recipe["batch_size"] = _MEASURED_BATCH
    if measured or config.samples:
        if config.boost not in (None, 1):
            raise InputError("trainer.boost applies only to streamed shots. Remove it.")
        recipe |= {"steps": None, "boost": 1.0}
    elif config.epochs:
        raise InputError("trainer.epochs needs a fixed set: trainer.samples or dets=. Otherwise use trainer.steps.")
    return filled(config, **recipe)


def _to_fine_tune(init: NeuralDecoder, problem: Problem, asked: ModelConfig) -> Network:
    """A copy of the network. It takes on the new rates, unless it is laid out for faults or places that they lack."""
    loaded, own = init.network.config, init.for_problem(problem).problem
    known = vars(loaded) | loaded.arguments
    for key, value in changes(asked).items():
        if key != "target" and value != known.get(key):
            raise InputError(f"init has model.{key}={known.get(key)}, not {value}. Leave the model's keys out.")
    places = [each.dem.get_detector_coordinates() for each in (own, problem)]
    same_layout = own.paulis or (own.faults.keys() == problem.faults.keys() and places[0] == places[1])
    custom = copy.deepcopy(init.network.get_submodule("module")) if loaded.target else None
    network = build_network(problem if same_layout and own.paulis == problem.paulis else own, loaded, custom)
    network.load_state_dict(init.network.state_dict())
    return network
