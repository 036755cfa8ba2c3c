"""The defaults under which earlier releases started their runs, and under which those are finished."""

from typing import Any

from hhqec.models.network import Network
from hhqec.problems.code_noise import CodeProblem


def kind_of(stored: dict[str, Any]) -> str:
    """The model of a run, from its settings.json. The first release stored no recipe."""
    family = stored["settings"]["model.kind"]
    if family == "hybrid" and "recipe" not in stored:
        return "hybrid_v1"
    return "likelihood_v2" if family == "likelihood" else family


def recipe_of(stored: dict[str, Any], network: Network, measured: int | None) -> dict[str, Any]:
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
