"""The part of a problem that a steered sum goes over."""

from typing import NamedTuple

import numpy as np

from hhqec.matching.decomposition import Decomposition, as_written, decompositions, split, whole_edges
from hhqec.matching.graph import MatchingGraph
from hhqec.problems.faults import Faults, Symptom, combine
from hhqec.problems.problem import FaultLabels, Problem, once_per_problem
from hhqec.sums.exact import ChannelSum, is_narrow
from hhqec.sums.order import Order, narrow_order


class Sector(NamedTuple):
    """The part of a problem that the sum goes over.

    That is all of a narrow one. Of a wide one, it is the detectors that guard the observables, and the edges between
    those.

    Attributes:
        detectors: the problem's numbers of those that it has.
        faults: their rates, in the problem's numbering.
        own: the same faults in its own numbering, which `order` is in too.
        graph: the matching graph whose primary edges those are, unless it is the whole problem.
        labels: which of them each fault of the problem flips.
    """

    detectors: np.ndarray
    faults: Faults
    own: list[Symptom]
    order: Order
    graph: MatchingGraph | None
    labels: FaultLabels

    def exact_sum(self, observables: int) -> ChannelSum:
        return ChannelSum([[symptom] for symptom in self.own], self.order, observables)


@once_per_problem
def decomposition_of(problem: Problem) -> Decomposition:
    return next(decompositions(problem, (split, as_written, whole_edges)))


@once_per_problem
def sector_of(problem: Problem) -> Sector:
    """Return all of a narrow problem, or else its `primary_sector_of`."""
    whole = _whole(problem)
    return whole if is_narrow(whole.own, whole.order, problem.num_observables) else primary_sector_of(problem)


@once_per_problem
def _whole(problem: Problem) -> Sector:
    count, symptoms = problem.num_detectors, list(problem.faults)
    order = narrow_order(symptoms, count)
    return Sector(np.arange(count), problem.faults, symptoms, order, None, FaultLabels.each_of(problem.faults))


@once_per_problem
def primary_sector_of(problem: Problem) -> Sector:
    """Return the detectors that guard the observables, with the edges between them.

    No rate may be above one half. A problem whose faults do not split into edges is refused.
    """
    count, graph = problem.num_detectors, MatchingGraph(decomposition_of(problem))
    if not (edges := graph.edges[: graph.num_primary]):
        return _whole(problem)  # No fault that is seen flips an observable.
    odds, columns = graph.edge_odds, {}
    for parts, _ in graph.faults:
        columns[combine(graph.edges[part] for part in parts)] = tuple(part for part in parts if part < len(edges))
    detectors = graph.primary_detectors
    numbers = {
        old: new for new, old in enumerate([*detectors.tolist(), *range(count, count + problem.num_observables)])
    }
    own = [tuple(numbers[k] for k in edge) for edge in edges]
    rates = dict(zip(edges, (odds / (1 + odds)).tolist(), strict=False))
    return Sector(detectors, rates, own, narrow_order(own, len(detectors)), graph, FaultLabels(columns, len(edges)))
