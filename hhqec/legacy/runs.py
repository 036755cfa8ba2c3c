"""Finding the runs that earlier releases started, and finishing them under the defaults of those releases."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

from hhqec.base.progress import say
from hhqec.base.typed import changes
from hhqec.legacy.layouts import lay_out_as_before
from hhqec.models.catalogue import keys_of
from hhqec.models.config import CUSTOM, ModelConfig
from hhqec.models.leak_finder import LeakFinder
from hhqec.models.network import Network
from hhqec.problems.code_noise import CodeProblem

# What `model=auto` meant before release 0.2.0.
_FORMER_DEFAULTS = ("ffnn", "hybrid", "likelihood", "recurrent")


def retired_kind(kind: str, *, streamed: bool) -> str:
    """Return the design that a retired model's name stands for. The later hybrid learns only from streamed shots."""
    if kind != "hybrid":
        return kind
    say("model=hybrid is retired, since its network gains little or nothing. model=steered takes its place.")
    return kind if streamed else "hybrid_v1"


def continued_training(
    settings: Any, maker: Any, folder: Any, planned: Callable[[ModelConfig], Any], folder_for: Callable[..., Any]
) -> tuple[Any, Any]:
    """Return the `DecoderMaker` and the `RunFolder` of the earlier run that these settings name, or else today's."""
    if not folder.stored():
        former = _folder_of_0_2(settings, maker, folder, planned, folder_for)
        folder = former or _folder_of_0_1(settings, maker, folder_for) or folder
    if not (stored := folder.stored()):
        return maker, folder
    lay_out_as_before(maker.problem)
    is_of_0_2 = "kind" in stored
    keeps_kind = is_of_0_2 or maker.start.fine_tunes or _kind_of(stored) == maker.start.kind
    if is_of_0_2 and not maker.start.fine_tunes:
        maker = _as_in_0_2(settings.model, maker, stored["kind"], planned)
    else:
        maker = planned(settings.model if keeps_kind else replace(settings.model, kind=_kind_of(stored)))
    measured = maker.measured and len(maker.measured.batch.detectors)
    maker.follow(stored["recipe"] if is_of_0_2 else _recipe_of(stored, maker.start.model, measured))
    return maker, folder


def _as_in_0_2(model: ModelConfig, today: Any, kind: str, planned: Callable[[ModelConfig], Any]) -> Any:
    """Plan a run with the model of that release, which had no leak chances and only one form of steered network."""
    if kind != "steered":
        return planned(model if kind == today.start.kind else replace(model, kind=kind))
    is_graph = isinstance(today.start.model, LeakFinder)
    unrecorded = {"leak_chances": False, "compact": False} | ({"learns_from": "sum"} if is_graph else {})
    maker = planned(replace(model, settings=model.settings | unrecorded))
    maker.start = replace(maker.start, keys={k: v for k, v in maker.start.keys.items() if k not in unrecorded})
    return maker


def continued_count(folder: Any, without_hashes: Any) -> Any:
    """Return the folder of an `evaluate` that was begun before runs recorded a hash of users' decoders, or `folder`."""
    if not without_hashes.stored():
        return folder
    say(f"Warning: {without_hashes.path} does not say which code made its counts. After an edit, choose another out=.")
    return without_hashes


def _folder_of_0_2(
    settings: Any, maker: Any, folder: Any, planned: Callable[[ModelConfig], Any], folder_for: Callable[..., Any]
) -> Any:
    """That release also named a run after those keys of its model and its trainer that had no effect on it."""
    start = maker.start
    own = () if start.kind == CUSTOM else keys_of(start.kind)
    unused = settings.model.given.keys() - start.keys.keys()
    idle = {f"model.{key}": settings.model.given[key] for key in unused if key in own and not key.startswith("graph_")}
    model = (
        {key: value for key, value in start.identity.items() if not key.startswith("model.graph_")}
        | idle
        | {"code_hashes": folder.identity.get("code_hashes")}
    )
    trainer = changes(settings.trainer) if maker.plan else maker.trainer_keys
    candidates = [folder_for(model, trainer, settings.callbacks if maker.plan else None)]
    if settings.model.kind == "auto" and isinstance(start.model, LeakFinder) and not start.fine_tunes:
        # Where the sum was too wide to train through, leakage got a decoder with no network.
        classical = planned(replace(settings.model, kind="classical"))
        model = classical.start.identity | {"code_hashes": folder.identity.get("code_hashes")}
        candidates.append(folder_for(model, classical.trainer_keys, None))
    return next((each for each in candidates if each.stored()), None)


def _folder_of_0_1(settings: Any, maker: Any, folder_for: Callable[..., Any]) -> Any:
    """Return the folder that releases up to 0.1 gave this run.

    They named a run after all the keys that were given, whether or not the keys applied.
    """
    identity, model = maker.start.identity, settings.model
    given = {f"model.{key}": value for key, value in ({"target": model.target} | model.given).items()}
    given["shapes"] = identity.get("shapes")
    for kind in (identity["model.kind"], *_FORMER_DEFAULTS * (model.kind == "auto")):
        folder = folder_for(given | {"model.kind": kind}, changes(settings.trainer), settings.callbacks)
        if (stored := folder.stored()) and "kind" not in stored:
            return folder
    return None


def _kind_of(stored: dict[str, Any]) -> str:
    """Return the model of a stored run, from its settings.json. The first release stored no recipe there."""
    family = stored["settings"]["model.kind"]
    if family == "hybrid" and "recipe" not in stored:
        return "hybrid_v1"
    return "likelihood_v2" if family == "likelihood" else family


def _recipe_of(stored: dict[str, Any], network: Network, measured: int | None) -> dict[str, Any]:
    """Neither release stored what differs on measured shots, or the most shots of a validation."""
    today = network.recipe(taught=False, measured=measured) | {"teacher": False}
    recipe = today | stored.get("recipe", _first_ffnn_recipe(network) if network.model["kind"] == "ffnn" else {})
    if not measured:
        return recipe
    if stored["settings"]["model.kind"] == "likelihood":
        return recipe | {"batch_size": min(max(measured // 50, 256), 8192)}
    return recipe | {"steps": None, "batch_size": 256}


def _first_ffnn_recipe(network: Network) -> dict[str, Any]:
    problem = network.problem
    is_boosted = isinstance(problem, CodeProblem) and problem.p_cycle and not problem.syndrome_flip
    boost = max(1.0, 0.07 / problem.metadata["p_cycle"]) if is_boosted else 1.0
    steps = 800 if problem.num_detectors <= 8 else 2500 if problem.num_detectors <= 16 else 11000
    return {"steps": steps, "batch_size": 2560 if steps == 800 else 1024, "lr": 0.004, "boost": boost}
