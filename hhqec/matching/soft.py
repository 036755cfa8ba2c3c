"""Edge weights that also follow each read-out's own chance of being wrong."""

import numpy as np

from hhqec.matching.beliefs import Beliefs
from hhqec.matching.flags import LEAST_ODDS, FlagWeights
from hhqec.matching.graph import MatchingGraph
from hhqec.problems.readouts import Readouts, ShotRates


def variable_rates(graph: MatchingGraph, beliefs: Beliefs, readouts: Readouts) -> ShotRates:
    symptoms, odds = zip(*beliefs.variable, strict=True)
    return ShotRates(symptoms, [each / (1 + each) for each in odds], graph.num_detectors, readouts)


class SoftWeights:
    """Gives each shot edge weights that follow its IQ points.

    They come from belief propagation, or, if `flags` is given, from those. Flags follow only the misreadings that are a
    single edge.
    """

    def __init__(self, graph: MatchingGraph, readouts: Readouts, flags: FlagWeights | None) -> None:
        self._beliefs, self._flags = Beliefs(graph, varied=set(readouts.symptoms)), flags
        self._count = graph.num_detectors
        self._rates = variable_rates(graph, self._beliefs, readouts)

    def __call__(self, shots: np.ndarray) -> np.ndarray:
        rates, detectors = self._rates.of(shots), shots[:, : self._count]
        own = rates / (1 - rates)
        if self._flags is None:
            return self._beliefs.weights(detectors, own)
        odds = np.exp(-self._flags(detectors))
        changes = own[:, : odds.shape[1]] - self._beliefs.tables.alone[: odds.shape[1]]
        return -np.log((odds + changes).clip(min=LEAST_ODDS))
