"""From the settings that a user gave to a network, a full set of settings, and the tags of the result."""

import copy
from dataclasses import dataclass, replace
from typing import Any

import torch

from hhqec.config import ModelConfig, TrainerConfig, changes, filled
from hhqec.decoders.file import Provenance
from hhqec.decoders.neural import NeuralDecoder
from hhqec.errors import InputError
from hhqec.models.choice import build_for_fixed_shots, build_network
from hhqec.models.custom import NetworkSource
from hhqec.models.network import Network
from hhqec.problems.problem import Problem
from hhqec.problems.sampler import stream_seed
from hhqec.shots.measured import MeasuredShots
from hhqec.training.sources import check_fixed_set
from hhqec.training.teacher import Teacher, teacher_pays
from hhqec.training.trainer_arguments import check_arguments

# Settings that say how a run was carried out, and do not make its network another kind of decoder.
_UNTAGGED = ("validation_shots", "validations", "checkpoint_seconds", "accelerator", "devices", "num_nodes")
_FINE_TUNING_LR_SHARE = 0.1
_LIKELIHOOD_KEYS = {"effort", "shared", "new_faults", "observables"}


@dataclass(frozen=True)
class Plan:
    """One training, checked. In `config`, only the steps over a fixed set of shots may still be open."""

    problem: Problem
    network: Network
    config: TrainerConfig
    # The defaults that filled in `config`.
    recipe: dict[str, Any]
    labels: str | None
    seed: int
    measured: MeasuredShots | None
    provenance: Provenance

    @property
    def stops_early(self) -> bool:
        """Whether the validation loss decides when it ends, and which weights it keeps."""
        return bool(self.measured) or self.config.converge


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
    recipe: dict[str, Any] | None = None,
) -> Plan:
    """`recipe` stands in for the network's defaults, for a run that began under other ones."""
    problem.check_labels(labels)
    check_arguments(trainer)
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(stream_seed("weights", seed))
        custom, streams = model.target if custom is None else custom, not (measured or trainer.samples)
        if init is not None and measured and init.network.training_labels:
            # All that a hybrid knows of the device is its problem's rates, so those are what measured shots tune.
            network = build_network(init.for_problem(problem).problem, ModelConfig(kind="likelihood"))
        elif init is not None:
            network = _to_fine_tune(init, problem, model)
        elif streams or custom is not None:
            network = build_network(problem, model, custom)
        elif measured and _fits_rates(problem, model):
            network = build_network(problem, replace(model, kind="likelihood"))
        else:
            network = build_for_fixed_shots(problem, model)
    if network.needs_labels and measured:
        raise InputError("Measured shots do not tell the errors that model.head=bits learns. Use model.head=class.")
    if measured and not measured.batch.observables.shape[1] and not network.learns_rates:
        raise InputError("This model needs the true observable flips. Add obs=FILE, or use model=likelihood.")
    recipe = recipe or _recipe(problem, network, trainer, streams=streams)
    config = _filled(trainer, recipe, network, measured, fine_tuning=init is not None)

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
    return Plan(problem, network, config, recipe, labels if network.needs_labels else None, seed, measured, provenance)


def _model_tags(model: ModelConfig, network: Network) -> dict[str, Any]:
    """A user's arguments get a prefix, since they may have any name."""
    if network.config.target:
        return {"model": network.config.target} | {f"model_{k}": v for k, v in network.config.arguments.items()}
    return {key: value for key, value in changes(model).items() if key != "kind"} | {"model": network.family}


def _fits_rates(problem: Problem, model: ModelConfig) -> bool:
    """On measured shots `auto` is the likelihood model, unless a key asks for a network or it cannot start."""
    can_start = max(problem.faults.values()) <= 0.5 if problem.faults else problem.circuit is not None
    return can_start and changes(model).keys() <= _LIKELIHOOD_KEYS


def _recipe(problem: Problem, network: Network, config: TrainerConfig, *, streams: bool) -> dict[str, Any]:
    if config.teacher:
        if not network.takes_teacher:
            raise InputError("trainer.teacher needs a network that predicts the observables or their class. Remove it.")
        Teacher(problem)  # It refuses a problem that is too wide.
    taught = streams and teacher_pays(problem, network) if config.teacher is None else config.teacher
    return (network.taught_recipe() if taught else network.recipe()) | {"teacher": taught}


def _filled(
    config: TrainerConfig,
    recipe: dict[str, Any],
    network: Network,
    measured: MeasuredShots | None,
    *,
    fine_tuning: bool,
) -> TrainerConfig:
    defaults = dict(recipe)
    if fine_tuning and not network.learns_rates:
        defaults["lr"] *= _FINE_TUNING_LR_SHARE
    if measured or config.samples:
        check_fixed_set(config)
        defaults["boost"] = 1.0
        if measured:
            defaults |= network.measured_recipe(len(measured.batch.detectors))
        if config.epochs or not measured:
            defaults["steps"] = None
    elif config.epochs:
        raise InputError("trainer.epochs needs a fixed set: trainer.samples or dets=. Otherwise use trainer.steps.")
    shots = min(config.validation_shots, network.most_validation_shots or config.validation_shots)
    return replace(filled(config, **defaults), validation_shots=shots)


def _to_fine_tune(init: NeuralDecoder, problem: Problem, asked: ModelConfig) -> Network:
    """A copy of the network. It takes on the new rates, unless it is laid out for faults or places that they lack."""
    moved = init.for_problem(problem).network
    loaded, own = moved.config, moved.problem
    known = vars(loaded) | loaded.arguments
    for key, value in changes(asked).items():
        if key != "target" and value != known.get(key):
            raise InputError(f"init has model.{key}={known.get(key)}, not {value}. Leave the model's keys out.")
    if moved.learns_rates:
        return moved.finished()
    places = [each.dem.get_detector_coordinates() for each in (own, problem)]
    same_layout = own.paulis or (own.faults.keys() == problem.faults.keys() and places[0] == places[1])
    custom = copy.deepcopy(init.network.get_submodule("module")) if loaded.target else None
    network = build_network(problem if same_layout and own.paulis == problem.paulis else own, loaded, custom)
    network.load_state_dict(init.network.state_dict())
    return network
