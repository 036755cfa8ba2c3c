"""Union-find decoding, by the ldpc library."""

from functools import cached_property

import numpy as np
import scipy.sparse
from ldpc.union_find_decoder import UnionFindDecoder

from hhqec.base.arrays import once_each
from hhqec.decoders.baselines import matching
from hhqec.decoders.protocol import Baseline, Decoder
from hhqec.problems.faults import to_matrix
from hhqec.problems.problem import Problem


def build(problem: Problem) -> Decoder:
    return UnionFind(problem)


class UnionFind(Baseline):
    """On the graph of `matching`. Clusters grow evenly, whatever the probabilities of the edges.

    ldpc would never return from a shot that no faults explain, but a baseline refuses those.
    """

    name, _made_again = "union_find", ("_decoder",)

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        edges = sorted({edge for fault in matching.build(problem).decomposition.faults for edge in fault})
        matrix = to_matrix(edges, self.num_detectors + self.num_observables)
        self._checks, self._flips = matrix[:, : self.num_detectors], matrix[:, self.num_detectors :].toarray()

    @cached_property
    def _decoder(self) -> UnionFindDecoder:
        # ldpc's other method, peeling, can return a wrong syndrome or hang on a graph with a boundary.
        return UnionFindDecoder(scipy.sparse.csr_matrix(self._checks.T), uf_method="inversion")

    def _decode(self, shots: np.ndarray) -> np.ndarray:
        return once_each(self._decode_distinct, shots)

    def _decode_distinct(self, shots: np.ndarray) -> np.ndarray:
        predictions = np.zeros((len(shots), self.num_observables), np.uint8)
        for row in np.flatnonzero(shots.any(1)):
            predictions[row] = self._decoder.decode(shots[row].copy()) @ self._flips % 2
        return predictions
