"""Edge weights that take a quick account of the detection events in the other sectors.

A fault such as a Y error has an edge in the observable's sector, and *partners* in another. Where all the partners'
detectors have fired, the edge is likelier. This is a rough and far cheaper form of what `beliefs.py` works out.
"""

from collections import defaultdict
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from hhqec.base import tuned
from hhqec.base.jit import inner_kernel
from hhqec.matching.flags import MAX_FLAGS_IN_GROUP
from hhqec.matching.graph import MatchingGraph
from hhqec.problems.faults import combine


class _Patterns(NamedTuple):
    """Sets of two or more detectors, sorted by their first, and the odds that each adds to some edges."""

    starts: np.ndarray  # for each detector: of the patterns that begin with it
    detector_starts: np.ndarray
    detectors: np.ndarray
    edge_starts: np.ndarray
    edges: np.ndarray
    odds: np.ndarray


class PartnerWeights:
    """Lowers the weights that `plain` gives, where an edge's partners have fired.

    Faults whose only partners are flags are left to `plain`.
    """

    def __init__(self, graph: MatchingGraph, plain: Callable[[np.ndarray], np.ndarray]) -> None:
        primary, count, self._plain = graph.num_primary, graph.num_detectors, plain
        is_flag = np.bincount(graph.sector)[graph.sector] <= MAX_FLAGS_IN_GROUP
        sharing: dict[tuple[int, ...], list[tuple[list[int], float]]] = defaultdict(list)
        for edges, odds in graph.faults:
            sharing[tuple(edge for edge in edges if edge >= primary)].append((edges, odds))

        added: dict[tuple[int, ...], dict[int, float]] = defaultdict(lambda: defaultdict(float))
        for partners, faults in sharing.items():
            pattern = combine(graph.edges[edge] for edge in partners)
            if len(pattern) < 2 or is_flag[list(pattern)].all():
                continue
            # The pattern comes from one of these faults, or from a fault on each partner.
            total = sum(odds for _, odds in faults) + (len(partners) > 1) * graph.edge_odds[list(partners)].prod()
            for edges, odds in faults:
                for edge in set(edges).difference(partners):
                    added[pattern][edge] += tuned.PARTNER_TRUST * odds / total

        patterns = sorted(added)
        self._patterns = _Patterns(
            starts=np.searchsorted([pattern[0] for pattern in patterns], np.arange(count + 1)),
            detector_starts=np.cumsum([0, *map(len, patterns)]),
            detectors=np.array([detector for pattern in patterns for detector in pattern], np.int64),
            edge_starts=np.cumsum([0, *(len(added[pattern]) for pattern in patterns)]),
            edges=np.array([edge for pattern in patterns for edge in added[pattern]], np.int64),
            odds=np.array([odds for pattern in patterns for odds in added[pattern].values()], np.float32),
        )

    def __call__(self, detectors: np.ndarray) -> np.ndarray:
        """Return minus the logarithm of each primary edge's odds, as float32 (shots, edges)."""
        weights = self._plain(detectors)
        _lower(weights, np.ascontiguousarray(detectors, np.uint8), self._patterns)
        return weights


@inner_kernel
def _lower(weights: np.ndarray, fired: np.ndarray, patterns: _Patterns) -> None:
    for shot in range(len(fired)):
        for first in range(len(patterns.starts) - 1):
            if not fired[shot, first]:
                continue
            for pattern in range(patterns.starts[first], patterns.starts[first + 1]):
                shown = 1
                for k in range(patterns.detector_starts[pattern], patterns.detector_starts[pattern + 1]):
                    shown &= fired[shot, patterns.detectors[k]]
                for k in range(patterns.edge_starts[pattern], patterns.edge_starts[pattern + 1] if shown else 0):
                    edge = patterns.edges[k]
                    weights[shot, edge] = -np.log(np.exp(-weights[shot, edge]) + patterns.odds[k])
