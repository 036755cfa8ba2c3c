"""From the keys that a user gave to the model that a run starts with."""

from dataclasses import dataclass, replace
from importlib import import_module
from typing import Any

import torch

from hhqec.base.errors import InputError
from hhqec.base.progress import say
from hhqec.base.typed import changes
from hhqec.decoders.trained import TrainedDecoder
from hhqec.models import custom
from hhqec.models.catalogue import RETIRED_KINDS, Model, build, family, keys_of, read_keys, rebuild
from hhqec.models.choice import Shots, choose_model
from hhqec.models.config import CUSTOM, ODDS, STEERING_HEADS, ModelConfig
from hhqec.models.custom import CustomNetwork, NetworkSource
from hhqec.models.network import Network, frozen_copy
from hhqec.models.odds import way_to_learn
from hhqec.problems.problem import LEAKS, Problem
from hhqec.problems.sampler import stream_seed
from hhqec.steering.head import OddsHead


@dataclass(frozen=True)
class Start:
    """A network to train, or a decoder that has nothing to learn.

    Attributes:
        keys: those of the user's keys that apply, as they are used.
        ignored: the names of the others.
        reason: why this model, if the user left that open.
        fine_tunes: whether the network has been trained before.
    """

    model: Model
    kind: str
    keys: dict[str, Any]
    ignored: list[str]
    reason: str = ""
    fine_tunes: bool = False

    def say_what_is_ignored(self, *others: str) -> None:
        if ignored := [*(f"model.{key}" for key in self.ignored), *others]:
            verb = "does" if len(ignored) == 1 else "do"
            say(f"Warning: {', '.join(ignored)} {verb} not apply to model={self.tags['model']}, and {verb} nothing.")

    def unsaved_state(self) -> str | None:
        """Return a message if the decoder's file would lack some of the network's state."""
        return self.model.unsaved_state() if isinstance(self.model, CustomNetwork) else None

    @property
    def identity(self) -> dict[str, Any]:
        """The settings of the model that tell its run from others."""
        own = self.model.identity() if isinstance(self.model, CustomNetwork) else {}
        return {f"model.{key}": value for key, value in self.keys.items()} | {"model.kind": family(self.kind)} | own

    @property
    def tags(self) -> dict[str, Any]:
        """The settings of the model that its results carry.

        A user's arguments get a prefix, since they may have any name.
        """
        if isinstance(self.model, CustomNetwork):
            keys = self.model.keys
            head = {"head": LEAKS if keys.learns_from == LEAKS else ODDS} if keys.learns_from else {}
            return {"model": keys.target} | head | {f"model_{key}": value for key, value in keys.arguments.items()}
        own = {"model_method" if key == "method" else key: value for key, value in self.keys.items()}
        return own | {"model": family(self.kind)}


def make_start(
    problem: Problem,
    config: ModelConfig,
    shots: Shots = "streamed",
    *,
    seed: int | None = None,
    init: TrainedDecoder | None = None,
    source: NetworkSource | None = None,
    needs_network: bool = False,
) -> Start:
    """Return the model that a run starts with.

    `source` is a user's network. Without a `seed`, the weights come from torch's own generator.
    """
    with torch.random.fork_rng(devices=[], enabled=seed is not None):
        if seed is not None:
            torch.default_generator.manual_seed(stream_seed("weights", seed))
        if init is not None:
            return _from_decoder(init, problem, config, shots)
        if (source := config.target if source is None else source) is not None:
            return _from_source(problem, config, source, shots)
        return _fresh(problem, config, shots, needs_network)


def _fresh(problem: Problem, config: ModelConfig, shots: Shots, needs_network: bool = False) -> Start:
    kind, reason = choose_model(problem, config, shots, needs_network=needs_network)
    if config.head in STEERING_HEADS and kind != "steered":
        raise InputError(
            f"model.head={config.head} is for a network of your own, named by model._target_=. Ours is model=steered."
        )
    if kind in RETIRED_KINDS:
        kind = import_module("hhqec.legacy.runs").retired_kind(kind, streamed=shots == "streamed")
    keys = read_keys(kind, config.given)
    if config.head == "bits" and "head" not in keys_of(kind):
        raise InputError(
            "model.head=bits needs model=ffnn and noise=bitflip, phaseflip, depolarizing, pauli or damping."
        )
    model = build(problem, kind, keys, fixed_shots=shots != "streamed")
    idle = model.idle_keys(fixed_shots=shots != "streamed") if isinstance(model, Network) else set()
    used = {name: value for name, value in changes(keys).items() if name not in idle}
    ignored = config.given.keys() - (keys_of(kind).keys() - idle) - getattr(keys, "for_either_design", set())
    return Start(model, kind, used, sorted(ignored), reason)


def _from_source(problem: Problem, config: ModelConfig, source: NetworkSource, shots: Shots) -> Start:
    if config.kind not in ("auto", CUSTOM):
        raise InputError(f"model={config.kind} and network= each choose the network. Keep one of them.")
    own, way = {"head": config.head} if config.head in STEERING_HEADS else {}, None
    if config.head == LEAKS:
        way = LEAKS
    elif own:
        way = way_to_learn(OddsHead(problem), has_labels=shots == "streamed" and problem.has_only_faults)
    network = custom.build(problem, custom.Keys(config.target, config.arguments, way), source)
    network.check_saving()
    if network.ignores_readouts:
        say(f"{network.method} gets the detectors alone. To see the IQ points too, let it take num_inputs.")
    keys = {"target": config.target, **own, **config.arguments}
    return Start(network, CUSTOM, keys, sorted(config.given.keys() - keys.keys()))


def _from_decoder(init: TrainedDecoder, problem: Problem, config: ModelConfig, shots: Shots) -> Start:
    moved = init.for_problem(problem)
    network: Network | None = moved.network
    if network is None or (shots == "measured" and network.targets.labels and not network.targets.observables):
        # All that it can hand on is its rates.
        knows_rates = shots == "measured" or init.provenance.fitted
        kind = "likelihood" if knows_rates and shots != "measured" and config.kind == "auto" else config.kind
        return _fresh(moved.problem if knows_rates else problem, replace(config, kind=kind), shots)
    model = network.model
    known = model | model.get("arguments", {})
    keys = {key: value for key, value in config.given.items() if key in known}
    other_kind = {} if config.kind in ("auto", family(model["kind"])) else {"kind": config.kind}
    for key, value in (other_kind | keys).items():
        if value != known[key]:
            raise InputError(f"init has model.{key}={known[key]}, not {value}. Leave the model's keys out.")
    keys |= {"target": config.target} if config.target and "target" in known else {}
    ignored = sorted(config.given.keys() - known.keys())
    return Start(_to_fine_tune(network, problem), model["kind"], keys, ignored, fine_tunes=True)


def _to_fine_tune(trained: Network, problem: Problem) -> Network:
    """Return a copy of a trained network.

    It takes on the problem's rates, unless its layout needs faults or inputs that the problem lacks.
    """
    own = trained.problem
    if own.num_inputs != problem.num_inputs and problem.readouts:
        raise InputError("init was trained on bits, and has no inputs for IQ points. Train without it.")
    inputs = [(each.dem.get_detector_coordinates(), each.places, _secrets(each)) for each in (own, problem)]
    same_layout = own.paulis or (own.faults.keys() == problem.faults.keys() and inputs[0] == inputs[1])
    problem = problem if same_layout and own.paulis == problem.paulis else own
    if isinstance(trained, CustomNetwork):
        return custom.build(problem, trained.keys, frozen_copy(trained).module)
    network = rebuild(problem, trained.model)
    assert isinstance(network, Network)
    network.load_state_dict(trained.state_dict())
    return network


def _secrets(problem: Problem) -> list[bool] | None:
    return problem.readouts.secret if problem.readouts else None
