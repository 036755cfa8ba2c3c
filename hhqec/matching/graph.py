"""The matching graph of a problem: its edges, the sectors that they form, and the faults behind them."""

from collections import Counter
from collections.abc import Iterator
from functools import cached_property

import numpy as np
import scipy.sparse
from scipy.sparse.csgraph import connected_components

from hhqec.base.errors import UnsupportedProblemError
from hhqec.matching.decomposition import Decomposition, as_written, decompositions, split, whole_edges
from hhqec.matching.matcher import Matcher
from hhqec.problems.problem import Problem, once_per_problem

_MOST_LIKELY = 1 - 1e-6


class MatchingGraph:
    """The edges of a decomposed problem.

    The first `num_primary` lie in the sectors that hold an observable, and are matched. The others only carry evidence.

    Attributes:
        edges: what each one flips.
        ends: (edges, 2) detectors, where `num_detectors` stands for the boundary.
        sector: the connected component of each detector.
        faults: the edges of each fault, and its odds p/(1-p).
    """

    def __init__(self, decomposition: Decomposition) -> None:
        self.num_detectors = n = decomposition.num_detectors
        edges = sorted({edge for fault in decomposition.faults for edge in fault})
        ends = np.array([(*decomposition.ends(edge), n, n)[:2] for edge in edges], np.int64).reshape(-1, 2)
        flips = np.zeros((len(edges), decomposition.num_observables), np.uint8)
        for row, edge in enumerate(edges):
            flips[row, [index - n for index in edge if index >= n]] = 1
        inner = ends[ends[:, 1] < n]
        self.sector = connected_components(scipy.sparse.coo_matrix((np.ones(len(inner)), inner.T), (n, n)))[1]
        edge_sector = np.append(self.sector, -1)[ends[:, 0]]
        primary = np.isin(edge_sector, edge_sector[flips.any(1)])
        order = np.argsort(~primary, kind="stable")
        self.ends, self.num_primary = ends[order], int(primary.sum())
        self.edges, self._flips = [edges[old] for old in order.tolist()], flips[order]
        place = {edges[old]: new for new, old in enumerate(order.tolist())}
        self.faults = [
            (sorted(place[edge] for edge, count in Counter(fault).items() if count % 2), p / (1 - min(p, _MOST_LIKELY)))
            for fault, p in decomposition.faults.items()
        ]

    @cached_property
    def primary_detectors(self) -> np.ndarray:
        return np.setdiff1d(self.ends[: self.num_primary], self.num_detectors)

    @cached_property
    def edge_odds(self) -> np.ndarray:
        """Each edge's odds, as the sum over the faults that it is a part of."""
        total = np.zeros(len(self.edges))
        for edges, odds in self.faults:
            total[edges] += odds
        return total

    @cached_property
    def matcher(self) -> Matcher:
        """The matcher on the primary edges. An observable that does not run between two boundaries is refused."""
        return Matcher(self.ends[: self.num_primary], self._flips[: self.num_primary], self.num_detectors)

    @staticmethod
    @once_per_problem
    def of(problem: Problem) -> "MatchingGraph":
        return next(MatchingGraph.all_of(problem))

    @staticmethod
    def all_of(problem: Problem) -> Iterator["MatchingGraph"]:
        """Yield a graph for each decomposition that the matcher takes, the split into sectors first.

        There is at least one.
        """
        refusals, found = [], False
        for decomposition in decompositions(problem, (split, as_written, whole_edges)):
            try:
                _ = (graph := MatchingGraph(decomposition)).matcher
                yield graph
                found = True
            except UnsupportedProblemError as refusal:
                refusals.append(refusal)
        if not found:
            raise refusals[0]
