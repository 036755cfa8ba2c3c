"""Finding the circuit behind a detector error model, since sinter hands a decoder the model alone."""

from collections.abc import Iterable, Iterator
from contextlib import suppress
from itertools import product
from typing import Any

from hhqec.base.errors import InputError
from hhqec.codes.memory import SCHEDULES
from hhqec.problems.builtin import CIRCUIT_OPTIONS, make_problem
from hhqec.problems.places import places_by_coordinates
from hhqec.problems.problem import Problem
from hhqec.problems.structure import same_structure

_DISTANCES, _ANY_RATE = range(3, 32, 2), 0.001


def with_circuit_among(model: Problem, candidates: Iterable[Problem]) -> Problem | None:
    """Return the model with the operations of a candidate that has its faults, or None if none has.

    A candidate with just those faults goes before one that has others too.
    """
    found = None
    for candidate in candidates:
        if candidate.faults.keys() == model.faults.keys():
            found = candidate
            break
        if found is None and same_structure(candidate, model):
            found = candidate
    if found is None:
        return None
    known = Problem(model.dem, model.metadata)
    known.take_rounds_from(found)
    return known


def with_built_in_circuit(model: Problem, example: Problem) -> Problem | None:
    """Return the model with its operations, if it is that of one of our circuits. Those like `example` come first."""
    return with_circuit_among(model, _built_in_circuits(model, example))


def _built_in_circuits(model: Problem, example: Problem) -> Iterator[Problem]:
    """Yield our circuits that have as many rounds as the model, and as many detectors in the first of them."""
    if not (places := places_by_coordinates(model.dem)):
        return
    rounds, opening = places[-1].round, sum(place.round == 0 for place in places)
    usual = {key: example.metadata.get(key, default) for key, default in (CIRCUIT_OPTIONS | {"basis": "Z"}).items()}
    others = product(SCHEDULES, "ZX", (True, False))
    forms: list[dict[str, Any]] = [usual, *({"schedule": s, "basis": b, "resets": r} for s, b, r in others)]
    for form, d in product(forms, _DISTANCES):
        # The first round has detectors in proportion to the qubits, or at the very least to the distance.
        if d <= 2 * opening + 1 and d * d * rounds <= 8 * model.num_detectors:
            with suppress(InputError):
                if _opening(make_problem("circuit", d=d, p=0, rounds=min(rounds, 2), **form)) == opening:
                    yield make_problem("circuit", d=d, p=_ANY_RATE, rounds=rounds, **form)


def _opening(problem: Problem) -> int:
    return sum(place.round == 0 for place in problem.places or ())
