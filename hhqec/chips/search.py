"""Finding good placements on a chip that has too many to list, such as a square lattice.

The experiment's qubits are placed one at a time, and only the cheapest partial placements are kept. The cost is the
number of faults to expect, which adds up over qubits and couplers. It only picks the candidates for a true ranking.
"""

from collections import Counter
from collections.abc import Mapping, Sequence

import numpy as np
import scipy.sparse
from scipy.sparse.csgraph import shortest_path

from hhqec.chips.chip import Chip, Pair
from hhqec.chips.experiment import Experiment

_KEPT = 20_000
_DEAD_COST = 1e3


def cheap_placements(
    experiment: Experiment, chip: Chip, allowed: Mapping[int, Sequence[int]] | None = None, *, at_random: bool = False
) -> list[tuple[int, ...]]:
    """Return placements, those with the fewest expected faults first. `allowed` limits where some qubits may go.

    With `at_random`, only dead parts have a cost that means anything.
    """
    count, size = len(experiment.coordinates), max(chip.qubits) + 1
    own_distances, distances = _distances(experiment.links, count), _distances(chip.links, size)
    qubit_costs, coupler_costs = _costs(experiment, chip, at_random)
    for qubit, homes in (allowed or {}).items():
        reach = distances[list(homes)].min(0)
        qubit_costs[reach > own_distances[qubit][:, None]] = np.inf
    neighbours = np.argsort(distances != 1, axis=1, kind="stable")[:, : int((distances == 1).sum(1).max())]
    uses = Counter(tuple(sorted(step.qubits)) for layer in experiment.layers for step in layer if step.name == "CX")

    order, generator = _order(own_distances), np.random.default_rng(0)
    placed, costs = np.arange(size, dtype=np.int16)[:, None], qubit_costs[order[0]]
    for step, qubit in enumerate(order[1:], start=1):
        steps_away = own_distances[qubit, order[:step]]
        rows = np.repeat(np.arange(len(placed)), neighbours.shape[1])
        places = neighbours[placed[:, steps_away.argmin()]].ravel()
        # A place is free, and no further from any other qubit than the experiment's own links reach.
        apart = distances[places[:, None], placed[rows]]
        fits = ((apart > 0) & (apart <= steps_away)).all(1)
        rows, places = rows[fits], places[fits]
        costs = costs[rows] + qubit_costs[qubit, places]
        for earlier in np.flatnonzero(steps_away == 1):
            costs += uses[tuple(sorted((qubit, order[earlier])))] * coupler_costs[places, placed[rows, earlier]]
        costs += generator.random(len(costs)) * (1 if at_random else 1e-9)
        kept = np.argsort(costs, kind="stable")[: min(_KEPT, np.isfinite(costs).sum())]
        placed, costs = np.column_stack([placed[rows[kept]], places[kept].astype(np.int16)]), costs[kept]
    return list(map(tuple, placed[:, np.argsort(order)].tolist()))


def _distances(links: list[Pair], size: int) -> np.ndarray:
    graph = scipy.sparse.coo_matrix((np.ones(len(links)), np.transpose(links)), (size, size))
    return shortest_path(graph, directed=False, unweighted=True).clip(max=1000).astype(np.int16)


def _order(distances: np.ndarray) -> list[int]:
    """Return the order in which to place the qubits: from the middle outwards, one loop at a time.

    Only a closed loop shows whether a start can be finished.
    """
    linked = distances == 1
    order = [int(distances.max(1).argmin())]
    while len(order) < len(distances):
        is_placed = np.isin(np.arange(len(distances)), order)
        order += _shortest_loop(linked, is_placed) or np.flatnonzero(~is_placed & linked[is_placed].any(0))[:1].tolist()
    return order


def _shortest_loop(linked: np.ndarray, is_placed: np.ndarray) -> list[int]:
    """Return the shortest path of new qubits that leaves the placed ones and comes back, if there is one."""
    paths = [[qubit] for qubit in np.flatnonzero(~is_placed & linked[is_placed].any(0)).tolist()]
    while paths:
        for path in paths:
            if linked[path[-1], is_placed].sum() > (len(path) == 1):
                return path
        paths = [
            [*path, k]
            for path in paths
            for k in np.flatnonzero(linked[path[-1]] & ~is_placed).tolist()
            if k not in path
        ]
    return []


def _costs(experiment: Experiment, chip: Chip, at_random: bool) -> tuple[np.ndarray, np.ndarray]:
    """Return the expected faults of each of the experiment's qubits in each place, and of one gate on each coupler."""
    size, weight = max(chip.qubits) + 1, float(not at_random)
    reads = Counter(step.qubits[0] for layer in experiment.layers for step in layer if step.name in ("M", "MX", "R"))
    waits = sum(any(step.name in ("M", "MX", "R") for step in layer) for layer in experiment.layers)
    qubit_costs, coupler_costs = np.full((len(experiment.coordinates), size), np.inf), np.full((size, size), np.inf)
    for place, qubit in chip.qubits.items():
        idling = waits * qubit.readout_time * (1 / (4 * qubit.t1) + 1 / (2 * qubit.t2))
        for own in range(len(qubit_costs)):
            faults = reads[own] * qubit.readout_error + idling * (own < experiment.d**2)
            qubit_costs[own, place] = weight * faults + _DEAD_COST * qubit.dead
    for a, b in chip.links:
        coupler_costs[a, b] = coupler_costs[b, a] = (
            weight * chip.coupler(a, b).error + _DEAD_COST * chip.coupler(a, b).dead
        )
    return qubit_costs, coupler_costs
