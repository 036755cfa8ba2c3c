"""Edge weights conditioned on the flags that fired."""

import math
from collections import defaultdict
from functools import cache

import numpy as np

from hhqec.base.jit import inner_kernel
from hhqec.matching.graph import MatchingGraph

MAX_FLAGS_IN_GROUP = 4
LEAST_ODDS = 1e-12


class FlagWeights:
    """Gives each shot the edge weights that its flags imply.

    A group of flags is a sector of a few detectors with no observable.

    If Z(s) sums the odds of the ways in which a group shows pattern s, a fault that flips the flags m has its
    odds multiplied by Z(s ^ m) / Z(s). The changes to the edges are tabulated for every group and pattern.
    """

    def __init__(self, graph: MatchingGraph) -> None:
        primary = graph.num_primary
        sector = np.append(graph.sector, -1).tolist()
        members: dict[int, list[int]] = defaultdict(list)
        for detector in np.setdiff1d(graph.ends[primary:], [*graph.ends[:primary].ravel(), graph.num_detectors]):
            members[sector[detector]].append(int(detector))
        groups = {key: flags for key, flags in members.items() if len(flags) <= MAX_FLAGS_IN_GROUP}
        bit = {flag: 1 << k for flags in groups.values() for k, flag in enumerate(flags)}
        self.num_flags = len(bit)

        ends = graph.ends.tolist()
        faults = []
        # These tables are so small that plain lists are far quicker than arrays.
        sums = {key: [1.0] + [0.0] * ((1 << len(flags)) - 1) for key, flags in groups.items()}
        for edges, odds in graph.faults:
            masks: dict[int, int] = defaultdict(int)
            for flag in (end for edge in edges for end in ends[edge] if end in bit):
                masks[sector[flag]] ^= bit[flag]
            for key, mask in masks.items():
                sums[key] = [own + odds * sums[key][pattern ^ mask] for pattern, own in enumerate(sums[key])]
            faults.append(([edge for edge in edges if edge < primary], odds, masks))

        @cache
        def factors_of(key: int, mask: int) -> list[float]:
            return [
                (sums[key][pattern ^ mask] + LEAST_ODDS) / (own + LEAST_ODDS) for pattern, own in enumerate(sums[key])
            ]

        quiet = [LEAST_ODDS] * primary
        changes: dict[tuple[int, int], dict[int, float]] = defaultdict(lambda: defaultdict(float))
        for edges, odds, masks in faults:
            factors = {key: factors_of(key, mask) for key, mask in masks.items()}
            at_rest = odds * math.prod([factor[0] for factor in factors.values()])
            for edge in edges:
                quiet[edge] += at_rest
                for key, factor in factors.items():
                    for pattern in range(1, len(factor)):
                        changes[key, pattern][edge] += at_rest * (factor[pattern] / factor[0] - 1)

        rows = [changes[key, pattern] for key in groups for pattern in range(1 << MAX_FLAGS_IN_GROUP)]
        flags = [(flag, group, bit[flag]) for group, flags in enumerate(groups.values()) for flag in flags]
        self._quiet_weights = -np.log(quiet).astype(np.float32)
        self._tables = (
            np.array(quiet),
            np.array(flags, np.uint32).reshape(-1, 3),
            np.cumsum([0, *map(len, rows)]).astype(np.uint32),
            np.array([edge for row in rows for edge in row], np.uint32),
            np.array([change for row in rows for change in row.values()], np.float64),
        )

    def __call__(self, detectors: np.ndarray) -> np.ndarray:
        """Return minus the logarithm of each primary edge's odds, as float32 (shots, edges)."""
        quiet, flags, starts, edges, changes = self._tables
        weights = np.tile(self._quiet_weights, (len(detectors), 1))
        patterns, touched = np.zeros(len(starts) >> MAX_FLAGS_IN_GROUP, np.int64), np.empty_like(edges)
        shots = np.ascontiguousarray(detectors, np.uint8)
        _reweigh(weights, shots, quiet, flags, starts, edges, changes, quiet.copy(), patterns, touched)
        return weights


@inner_kernel
def _reweigh(
    weights: np.ndarray,
    detectors: np.ndarray,
    quiet: np.ndarray,
    flags: np.ndarray,
    starts: np.ndarray,
    edges: np.ndarray,
    changes: np.ndarray,
    odds: np.ndarray,
    patterns: np.ndarray,
    touched: np.ndarray,
) -> None:
    """Change the weights of the edges that each shot's fired flags bear on.

    The last three arguments are working memory.
    """
    for shot in range(len(detectors)):
        for k in range(len(flags)):
            patterns[flags[k, 1]] |= detectors[shot, flags[k, 0]] * flags[k, 2]
        count = 0
        for group in range(len(patterns)):
            if patterns[group]:
                row = (group << MAX_FLAGS_IN_GROUP) + patterns[group]
                patterns[group] = 0
                for k in range(starts[row], starts[row + 1]):
                    odds[edges[k]] += changes[k]
                    touched[count] = edges[k]
                    count += 1
        for edge in touched[:count]:
            weights[shot, edge] = -np.log(np.float32(max(odds[edge], LEAST_ODDS)))
        for edge in touched[:count]:
            odds[edge] = quiet[edge]
