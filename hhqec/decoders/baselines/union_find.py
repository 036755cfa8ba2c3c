"""Union-find decoding, by the ldpc library."""

import numpy as np
import scipy.sparse
from ldpc import UnionFindDecoder
from scipy.sparse.csgraph import connected_components

from hhqec.decoders.baselines.matching import impossible_shot
from hhqec.decoders.protocol import Decoder, once_each
from hhqec.matching.decomposition import decompositions
from hhqec.problems.faults import to_matrix
from hhqec.problems.problem import Problem


def build(problem: Problem) -> Decoder:
    return UnionFind(problem)


class UnionFind(Decoder):
    """Clusters grow evenly, whatever the probabilities of the edges."""

    name = "union_find"

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        edges = sorted({edge for fault in decompositions(problem)[-1].faults for edge in fault})
        matrix = to_matrix(edges, self.num_detectors + self.num_observables)
        checks, self._flips = matrix[:, : self.num_detectors], matrix[:, self.num_detectors :].toarray()
        # ldpc's other method, peeling, can return a wrong syndrome or hang on a graph with a boundary.
        self._decoder = UnionFindDecoder(scipy.sparse.csr_matrix(checks.T), uf_method="inversion") if edges else None
        # ldpc never returns from a cluster that cannot become even: one in a component with no boundary.
        component = connected_components(checks.T.astype(int) @ checks)[1]
        closed = np.setdiff1d(component, component[checks[np.diff(checks.indptr) == 1].indices])
        self._closed = scipy.sparse.eye(self.num_detectors, dtype=int, format="csr")[component][:, closed]

    def _decode(self, shots: np.ndarray) -> np.ndarray:
        return once_each(self._decode_distinct, shots)

    def _decode_distinct(self, shots: np.ndarray) -> np.ndarray:
        if (shots @ self._closed % 2).any():
            raise impossible_shot(self.problem)
        predictions = np.zeros((len(shots), self.num_observables), np.uint8)
        for row in np.flatnonzero(shots.any(1)):
            assert self._decoder is not None
            predictions[row] = self._decoder.decode(shots[row].copy()) @ self._flips % 2
        return predictions
