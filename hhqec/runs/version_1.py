"""The defaults of the first release, under which the runs that it started are found and finished.

Later runs keep their own defaults in settings.json.
"""

from typing import Any

from hhqec.models.network import Network
from hhqec.problems.problem import Problem


def automatic_families(problem: Problem) -> tuple[str, ...]:
    """What `model=auto` may have meant."""
    return ("ffnn",) if problem.paulis else ("hybrid", "recurrent")


def kind(family: str) -> str:
    return "hybrid_v1" if family == "hybrid" else family


def recipe(network: Network) -> dict[str, Any]:
    problem = network.problem
    if network.config.kind != "ffnn":
        return network.recipe() | {"teacher": False}
    cycle = problem.on_code("A boost") if problem.paulis else None
    boost = max(1.0, 0.07 / cycle.p_cycle) if cycle and cycle.p_cycle and not cycle.syndrome_flip else 1.0
    steps = 800 if problem.num_detectors <= 8 else 2500 if problem.num_detectors <= 16 else 11000
    return {"steps": steps, "batch_size": 2560 if steps == 800 else 1024, "lr": 0.004, "boost": boost, "teacher": False}
