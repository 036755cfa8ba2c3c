"""Decoding a long experiment in a time that is linear in its rounds.

A quick matcher splits each shot into clusters of events, and its answer stands for each cluster of which it is sure.
A cluster that is in doubt is summed, together with all those within a margin of rounds on each side. The sum goes over
a *stretch* of the experiment, from which the remaining clusters' events are left out. The flags and the other sector
stay, and are open at both ends.
"""

from collections import defaultdict
from collections.abc import Callable, Hashable
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.special import expit

from hhqec.base import tuned
from hhqec.base.jit import in_threads
from hhqec.decoders.protocol import Baseline, Decoder
from hhqec.matching.clusters import ClusterMatcher, Clusters
from hhqec.matching.reweighted import Reweighted
from hhqec.problems.faults import Faults, either, to_dem
from hhqec.problems.problem import Problem
from hhqec.problems.stretches import Timeline
from hhqec.sums.prediction import Prediction

# The lengths of stretches are these times a power of two, and their starts are multiples of that power of two.
_LENGTHS = (6, 9)
_BLOCK_WEIGHTS, _BLOCK_BITS = 1 << 21, 1 << 25


class _Stretch(NamedTuple):
    """Rounds from `first` up to `last`."""

    first: int
    last: int


class _Groups(NamedTuple):
    """The groups of clusters that are summed together."""

    of_clusters: np.ndarray  # the group of each cluster, or -1
    leaders: np.ndarray  # for each group: its first cluster
    firsts: np.ndarray  # the round of its first event
    lasts: np.ndarray


class Stretched(Baseline):
    """`thorough` makes the decoder of a stretch, and takes the clusters whose gap under `quick` is below `margin`."""

    def __init__(
        self,
        problem: Problem,
        timeline: Timeline,
        quick: Reweighted,
        thorough: Callable[[Problem], Decoder],
        margin: float,
    ) -> None:
        super().__init__(problem)
        self._quick, self._margin = quick, margin
        assert quick.weights is not None
        usual = quick.weights(np.zeros((1, problem.num_detectors), np.uint8))[0]
        self._observables = [
            _Observable(timeline, problem.num_detectors + k, ClusterMatcher(graph, usual, margin), thorough)
            for k, graph in enumerate(quick.matcher.graphs)
        ]

    def takes_its_problem(self) -> bool:
        return all(each.matcher.has_both_boundaries_throughout() for each in self._observables)

    def _decode(self, shots: np.ndarray) -> np.ndarray:
        return self._estimate(shots).flips

    def _estimate(self, shots: np.ndarray) -> Prediction:
        """The probabilities take the gaps of the clusters that were not summed as their log-odds."""
        biases, size = np.ones((len(shots), self.num_observables)), max(1, _BLOCK_BITS // self.num_detectors)
        flips = np.zeros(biases.shape, np.uint8)
        for start in range(0, len(shots), size):
            block = np.ascontiguousarray(shots[start : start + size])
            for k, (observable, clusters) in enumerate(zip(self._observables, self._clusters(block), strict=True)):
                chances = observable.chances(block, clusters, np.abs(clusters.gaps) < self._margin)
                np.multiply.at(biases[:, k], start + clusters.shots, np.abs(1 - 2 * chances))
                flips[start : start + size, k] = np.bincount(clusters.shots[chances > 0.5], minlength=len(block)) % 2
        return Prediction.of(flips, 0.5 + (flips - 0.5) * biases)

    def _clusters(self, shots: np.ndarray) -> list[Clusters]:
        """Return the clusters of each observable."""
        found: dict[int, list[Clusters]] = {}

        def work(rows: slice) -> None:
            assert self._quick.weights is not None
            weights = self._quick.weights(shots[rows])
            found[rows.start] = [each.matcher(shots[rows], weights) for each in self._observables]

        in_threads(work, len(shots), least=1, most=max(1, _BLOCK_WEIGHTS // self._quick.num_edges))
        return [_joined({start: own[k] for start, own in found.items()}) for k in range(self.num_observables)]


def _joined(by_first_shot: dict[int, Clusters]) -> Clusters:
    parts = sorted(by_first_shot.items())
    shots = np.concatenate([start + each.shots for start, each in parts])
    sizes = np.concatenate([[0], *(np.diff(each.starts) for _, each in parts)])
    gaps, detectors = (np.concatenate([getattr(each, name) for _, each in parts]) for name in ("gaps", "detectors"))
    return Clusters(shots, gaps, np.cumsum(sizes), detectors)


class _Observable:
    """One observable's matcher, and the decoders of its stretches. Stretches that are alike share one."""

    def __init__(
        self, timeline: Timeline, number: int, matcher: ClusterMatcher, thorough: Callable[[Problem], Decoder]
    ) -> None:
        self._timeline, self._number, self.matcher, self._thorough = timeline, number, matcher, thorough
        self._is_matched = np.zeros(timeline.starts[-1], bool)
        self._is_matched[matcher.detectors] = True
        self._decoders: dict[Hashable, Decoder] = {}
        self._lengths = np.array(
            [(each << k, 1 << k) for k in range(1, timeline.rounds.bit_length()) for each in _LENGTHS]
        )

    def chances(self, shots: np.ndarray, clusters: Clusters, doubtful: np.ndarray) -> np.ndarray:
        """Return the chance that each cluster flips the observable. The first of a summed group has the group's."""
        chances = expit(clusters.gaps)
        if not doubtful.any():
            return chances
        groups = self._around_doubts(clusters, doubtful)
        stretches = zip(*(each.tolist() for each in self._holding(groups.firsts, groups.lasts)), strict=True)
        alike = defaultdict(list)
        for group, stretch in enumerate(map(_Stretch._make, stretches)):
            alike[self._decoder(stretch)].append((group, self._timeline.starts[stretch.first]))
        group_of_event, summed = (
            np.repeat(groups.of_clusters, np.diff(clusters.starts)),
            np.full(len(groups.firsts), np.nan),
        )
        for decoder, places in alike.items():
            (own, offsets), size = np.array(places).T, decoder.num_detectors
            rows = sliding_window_view(shots, size, axis=1)[clusters.shots[groups.leaders[own]], offsets]
            rows[sliding_window_view(self._is_matched, size)[offsets]] = 0
            events = np.flatnonzero(np.isin(group_of_event, own))
            row_of_event = np.searchsorted(own, group_of_event[events])
            rows[row_of_event, clusters.detectors[events] - offsets[row_of_event]] = 1
            possible = ~decoder.problem.impossible(rows)
            summed[own[possible]] = decoder._estimate(rows[possible]).probabilities[:, 0]
        has_answer = ~np.isnan(summed)
        chances[np.isin(groups.of_clusters, np.flatnonzero(has_answer))] = 0
        chances[groups.leaders[has_answer]] = summed[has_answer]
        return chances

    def _around_doubts(self, clusters: Clusters, doubtful: np.ndarray) -> _Groups:
        """Group the clusters that are summed together. Doubts whose margins overlap share a group."""
        timeline, margin = self._timeline, tuned.STRETCH_MARGIN
        # The shots are laid end to end in time, with room between them.
        spacing = timeline.rounds + 2 * margin + 1
        ends = clusters.starts[:-1], clusters.starts[1:] - 1
        firsts, lasts = (clusters.shots * spacing + timeline.round_of[clusters.detectors[each]] for each in ends)
        order = np.argsort(firsts[doubtful])
        opens, closes = firsts[doubtful][order] - margin, np.maximum.accumulate(lasts[doubtful][order]) + margin
        is_new = np.append(True, opens[1:] > closes[:-1])
        opens, closes = opens[is_new], closes[np.append(is_new[1:], True)]

        groups = np.searchsorted(closes, firsts).clip(max=len(opens) - 1)
        groups[(firsts > closes[groups]) | (lasts < opens[groups])] = -1
        members = np.argsort(groups, kind="stable")[np.count_nonzero(groups < 0) :]
        starts = np.flatnonzero(np.diff(groups[members], prepend=-1))
        first, last = np.minimum.reduceat(firsts[members], starts), np.maximum.reduceat(lasts[members], starts)
        return _Groups(groups, members[starts], first % spacing, last % spacing)

    def _holding(self, firsts: np.ndarray, lasts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the ends of the shortest stretches that hold these rounds, and a margin on each side."""
        rounds, margin, (lengths, strides) = self._timeline.rounds, tuned.STRETCH_MARGIN, self._lengths.T
        firsts, lasts = (firsts - margin).clip(min=0)[:, None], (lasts + 1 + margin).clip(max=rounds)[:, None]
        shortest = (firsts - firsts % strides + lengths >= lasts).argmax(1)
        starts = firsts[:, 0] - firsts[:, 0] % strides[shortest]
        # At the end of the experiment, all stretches of one length are the same one.
        stops = (starts + lengths[shortest]).clip(max=rounds)
        return (stops - lengths[shortest]).clip(min=0), stops

    def _decoder(self, stretch: _Stretch) -> Decoder:
        timeline = self._timeline
        before = min(stretch.first, timeline.reach)
        key = before, *timeline.kinds[stretch.first - before : stretch.last]
        if key not in self._decoders:
            self._decoders[key] = self._thorough(self._problem_of(stretch))
        return self._decoders[key]

    def _problem_of(self, stretch: _Stretch) -> Problem:
        """Return the faults as the stretch sees them.

        One whose matched detectors are not all inside belongs to another cluster, and keeps only its other detectors.
        """
        start, stop = self._timeline.starts[[stretch.first, stretch.last]].tolist()
        is_matched = self._is_matched
        faults: Faults = {}
        for symptom, p in self._timeline.faults_on(*stretch):
            inside = [k for k in symptom if start <= k < stop]
            if any(k < len(is_matched) and is_matched[k] and not start <= k < stop for k in symptom):
                seen = tuple(k - start for k in inside if not is_matched[k])
            else:
                seen = (*(k - start for k in inside), *[stop - start] * (self._number in symptom and bool(inside)))
            if seen:
                faults[seen] = either(faults.get(seen, 0.0), p)
        return Problem(to_dem([(p, [symptom]) for symptom, p in faults.items()], stop - start, 1), {})
