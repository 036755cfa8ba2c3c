"""The ways to lay an experiment on a chip, from the best to the worst."""

from dataclasses import replace
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np
import rustworkx
import stim

from hhqec.base.errors import InputError
from hhqec.chips.chip import Chip, Pair
from hhqec.chips.experiment import Experiment
from hhqec.chips.noise import noisy_circuit
from hhqec.chips.search import cheap_placements
from hhqec.problems.faults import written_errors

# A heavy-hexagon chip has at most a few hundred, which are all ranked. A square lattice has millions, of which a
# search picks as many as have this many qubits together.
_MOST_SEARCH_STEPS, _RANKED_QUBITS = 10_000_000, 2000
_SCORED_ROUNDS = {"flags": 3, "parallel": 3, "dynamic": 4}


class Placement(NamedTuple):
    """The chip's number for each qubit of the experiment, and the names of the dead parts that it uses."""

    qubits: tuple[int, ...]
    dead: list[str]


def choose_placement(experiment: Experiment, chip: Chip, wanted: Any) -> Placement:
    """Return the placement that is `wanted`: "best", "median", a rank counted from 0, or a list of chip qubits."""
    if isinstance(wanted, list | tuple):
        if not (named := _named(experiment, chip, list(wanted))):
            example = _candidates(experiment, chip, at_random=False)[0].qubits[: experiment.d**2]
            raise InputError(
                f"placement={_listed(wanted)} is not a patch of {chip.name} for d={experiment.d}. Give its data qubits "
                f"row by row, as in placement={_listed(example)}, or all its qubits."
            )
        return ranked(experiment, chip, named)[0]
    best_first = ranked(experiment, chip, _candidates(experiment, chip, at_random=wanted == "median"))
    rank = 0 if wanted == "best" else len(best_first) // 2 if wanted == "median" else wanted
    if type(rank) is not int or not 0 <= rank < len(best_first):
        raise InputError(
            f"placement={wanted} is not valid. Give best, median, a rank from 0 to {len(best_first) - 1}, or a list."
        )
    return best_first[rank]


def _candidates(experiment: Experiment, chip: Chip, *, at_random: bool) -> list[Placement]:
    if not chip.is_square:
        found = distinct_patches(all_placements(experiment, chip))
    else:
        found = _searched(experiment, chip, cheap_placements(experiment, chip, at_random=at_random))
    if not found:
        raise InputError(
            f"The code of d={experiment.d}, with {len(experiment.coordinates)} qubits, fits nowhere among the "
            f"{len(chip.qubits)} qubits of {chip.name}. Use a smaller d, or a larger heavy-hexagon chip."
        )
    return found


def _named(experiment: Experiment, chip: Chip, wanted: list[Any]) -> list[Placement]:
    """Return the placements that have these data qubits.

    A list of all the qubits may be in the experiment's order or in any other.
    """
    count = len(experiment.coordinates)
    if len(wanted) not in (count, experiment.d**2) or not all(
        isinstance(k, Integral) and k in chip.qubits for k in wanted
    ):
        return []
    found = cheap_placements(experiment, chip, {own: [place] for own, place in enumerate(wanted)})
    if not found and len(wanted) == count:
        found = cheap_placements(experiment, chip, dict.fromkeys(range(count), wanted))
    return [_placement(experiment, chip, qubits) for qubits in (found[:1] if chip.is_square else sorted(found))]


def _searched(experiment: Experiment, chip: Chip, found: list[tuple[int, ...]]) -> list[Placement]:
    """Keep the cheapest placement for each of the first few sets of data qubits that a search found."""
    data = list(dict.fromkeys(qubits[: experiment.d**2] for qubits in found))
    first_with = {qubits[: experiment.d**2]: qubits for qubits in reversed(found)}
    return [
        _placement(experiment, chip, first_with[each]) for each in data[: _RANKED_QUBITS // len(experiment.coordinates)]
    ]


def all_placements(experiment: Experiment, chip: Chip) -> list[Placement]:
    maps = rustworkx.vf2_mapping(
        _graph(chip.links),
        _graph(experiment.links),
        subgraph=True,
        induced=False,
        id_order=False,
        call_limit=_MOST_SEARCH_STEPS,
    )
    found = sorted(tuple(sorted(places, key=places.__getitem__)) for places in map(dict, maps))
    return [_placement(experiment, chip, qubits) for qubits in found]


def _placement(experiment: Experiment, chip: Chip, qubits: tuple[int, ...]) -> Placement:
    return Placement(qubits, _dead_parts(experiment, chip, qubits))


def distinct_patches(placements: list[Placement]) -> list[Placement]:
    """Keep one placement for each patch of qubits.

    The code fits a patch in two ways, a half turn apart, which hardly differ.
    """
    return list({frozenset(each.qubits): each for each in reversed(placements)}.values())[::-1]


def ranked(experiment: Experiment, chip: Chip, placements: list[Placement]) -> list[Placement]:
    """Sort the placements from the best to the worst, leaving out those with dead parts unless all have some.

    Neither the state nor a scale changes the order.
    """
    short = replace(experiment, rounds=min(experiment.rounds, _SCORED_ROUNDS[experiment.schedule]), state=0)
    live = [each for each in placements if not each.dead] or placements
    return sorted(live, key=lambda each: failure_score(noisy_circuit(short, chip, each.qubits, 1.0), short))


def failure_score(circuit: stim.Circuit, experiment: Experiment) -> float:
    """Return a number that rises with the logical error rate, and needs no shots.

    A chain of faults from one boundary to the other misleads a decoder with a chance of about the product of
    sqrt(p(1-p)) over its edges. This sums that product over the short chains that flip the observable.
    """
    sector = _stabilizer_detectors(circuit, experiment)
    boundary, observable = len(sector), circuit.num_detectors
    # By the edge's observable flip, and its two ends.
    biases = np.ones((2, boundary + 1, boundary + 1))
    for p, (symptom,) in written_errors(circuit.detector_error_model(approximate_disjoint_errors=True)):
        ends = [sector[k] for k in symptom if k in sector]
        if 1 <= len(ends) <= 2:
            biases[int(observable in symptom), ends[0], ends[1] if len(ends) == 2 else boundary] *= 1 - 2 * p
    even, odd = np.sqrt(1 - (biases * biases.transpose(0, 2, 1)) ** 2) / 2
    steps = np.block([[even[:-1, :-1], odd[:-1, :-1]], [odd[:-1, :-1], even[:-1, :-1]]])
    chains, exits = np.concatenate([even[-1, :-1], odd[-1, :-1]]), np.concatenate([odd[-1, :-1], even[-1, :-1]])
    total = 0.0
    for _ in range(experiment.d + 1):
        total += chains @ exits
        chains = chains @ steps
    return float(f"{total:.9e}")  # So that a tie is broken alike on every machine.


def _stabilizer_detectors(circuit: stim.Circuit, experiment: Experiment) -> dict[int, int]:
    """Number the detectors of the basis's own type, which are the ones that end on the data qubits.

    In the Z basis they include those of single Z gauges in the first round, which lie in the data qubits' columns.
    """
    places = circuit.get_detector_coordinates()
    final = {(x, y) for x, y, time in places.values() if time == experiment.rounds}
    own = [
        detector
        for detector, (x, y, _) in places.items()
        if (x, y) in final or (experiment.basis == "Z" and x % 1 == 0)
    ]
    return {detector: number for number, detector in enumerate(own)}


def _dead_parts(experiment: Experiment, chip: Chip, qubits: tuple[int, ...]) -> list[str]:
    pairs = sorted(sorted((qubits[a], qubits[b])) for a, b in experiment.links)
    couplers = [f"coupler {a}-{b}" for a, b in pairs if chip.coupler(a, b).dead]
    return couplers + [f"qubit {qubit}" for qubit in sorted(qubits) if chip.qubits[qubit].dead]


def _graph(links: list[Pair]) -> rustworkx.PyGraph:
    graph: rustworkx.PyGraph = rustworkx.PyGraph()
    graph.extend_from_edge_list(links)
    return graph


def _listed(qubits: Any) -> str:
    return f"[{','.join(map(str, qubits))}]"
