"""Edge weights that also follow each read-out's own chance of being wrong."""

import numpy as np

from hhqec.matching.beliefs import Beliefs
from hhqec.matching.flags import LEAST_ODDS, FlagWeights
from hhqec.matching.graph import MatchingGraph
from hhqec.problems.readouts import Readouts, ShotRates


def edge_rates(graph: MatchingGraph, beliefs: Beliefs, readouts: Readouts) -> ShotRates:
    """Of the faults that are a single edge, as nearly all misreadings are."""
    odds = beliefs.tables.alone
    return ShotRates(graph.edges, (odds / (1 + odds)).tolist(), graph.num_detectors, readouts)


class SoftWeights:
    """By belief propagation, or else as a change to the weights that the flags give."""

    def __init__(self, graph: MatchingGraph, readouts: Readouts, flags: FlagWeights | None) -> None:
        self._beliefs, self._flags, self._count = Beliefs(graph), flags, graph.num_detectors
        self._rates = edge_rates(graph, self._beliefs, readouts)

    def __call__(self, shots: np.ndarray) -> np.ndarray:
        rates, detectors = self._rates.of(shots), shots[:, : self._count]
        alone = rates / (1 - rates)
        if self._flags is None:
            return self._beliefs.weights(detectors, alone)
        odds = np.exp(-self._flags(detectors))
        changes = (alone - self._beliefs.tables.alone)[:, : odds.shape[1]]
        return -np.log((odds + changes).clip(min=LEAST_ODDS))
