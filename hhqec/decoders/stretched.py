"""Decoding a long experiment in a time that is linear in its rounds.

A quick matcher finds the *doubts* of each shot: the few events that the two logical classes match differently, at
nearly the same cost. A doubt is summed together with the events within a margin of rounds on each side, and their
mates. The matcher's answer stands for the others. The sum goes over a *stretch* of the experiment, from which those
others are left out. The flags and the other sector stay, and are open at both ends.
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
from hhqec.matching.clusters import ClusterMatcher, Matched
from hhqec.matching.reweighted import Reweighted
from hhqec.problems.faults import Faults, either, to_dem
from hhqec.problems.problem import Problem
from hhqec.problems.stretches import Timeline
from hhqec.sums.prediction import Prediction

# The lengths of stretches are these times a power of two, and their starts are multiples of that power of two.
_LENGTHS = (6, 8, 10)
_BLOCK_WEIGHTS, _BLOCK_BITS = 1 << 19, 1 << 25


class _Stretch(NamedTuple):
    """Rounds from `first` up to `last`."""

    first: int
    last: int


class _Groups(NamedTuple):
    """The groups of events that are summed together."""

    events: np.ndarray  # those of all groups
    of_events: np.ndarray  # the group of each of them
    leaders: np.ndarray  # for each group: its first event
    firsts: np.ndarray  # the round of its first event
    lasts: np.ndarray


class Stretched(Baseline):
    """`thorough` makes the decoder of a stretch, and takes the doubts whose gap under `quick` is below `margin`."""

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
        self._observables = []
        for k, graph in enumerate(quick.matcher.graphs):
            events_per_round = problem.flip_rates[graph.detectors].sum() / timeline.rounds
            matcher = ClusterMatcher(graph, usual, margin, part=tuned.PART_ROUNDS * events_per_round)
            self._observables.append(_Observable(timeline, problem.num_detectors + k, matcher, thorough))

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
            for k, (observable, matched) in enumerate(zip(self._observables, self._matched(block), strict=True)):
                chances = observable.chances(block, matched, np.abs(matched.gaps) < self._margin)
                np.multiply.at(biases[:, k], start + matched.shots, np.abs(1 - 2 * chances))
                flips[start : start + size, k] = np.bincount(matched.shots[chances > 0.5], minlength=len(block)) % 2
        return Prediction.of(flips, 0.5 + (flips - 0.5) * biases)

    def _matched(self, shots: np.ndarray) -> list[Matched]:
        """Return the matched events of each observable."""
        found: dict[int, list[Matched]] = {}

        def work(rows: slice) -> None:
            assert self._quick.weights is not None
            weights = self._quick.weights(shots[rows])
            parts = (each.matcher(shots[rows], weights) for each in self._observables)
            found[rows.start] = [part._replace(shots=rows.start + part.shots) for part in parts]

        in_threads(work, len(shots), least=1, most=max(1, _BLOCK_WEIGHTS // self._quick.num_edges))
        by_observable = zip(*(found[start] for start in sorted(found)), strict=True)
        return [Matched(*map(np.concatenate, zip(*parts, strict=True))) for parts in by_observable]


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

    def chances(self, shots: np.ndarray, matched: Matched, doubtful: np.ndarray) -> np.ndarray:
        """Return the chance that each event flips the observable. The first of a summed group has the group's."""
        chances = expit(matched.gaps)
        if not doubtful.any():
            return chances
        groups = self._around_doubts(matched, np.flatnonzero(doubtful))
        firsts, lasts = self._holding(groups.firsts, groups.lasts)
        alike = defaultdict(list)
        for group, stretch in enumerate(map(_Stretch, firsts.tolist(), lasts.tolist())):
            alike[self._decoder(stretch)].append(group)
        summed = np.full(len(firsts), np.nan)
        for decoder, listed in alike.items():
            own, size = np.array(listed), decoder.num_detectors
            offsets = self._timeline.starts[firsts[own]]
            rows = sliding_window_view(shots, size, axis=1)[matched.shots[groups.leaders[own]], offsets]
            rows[sliding_window_view(self._is_matched, size)[offsets]] = 0
            is_own = np.isin(groups.of_events, own)
            row_of_event = np.searchsorted(own, groups.of_events[is_own])
            rows[row_of_event, matched.detectors[groups.events[is_own]] - offsets[row_of_event]] = 1
            possible = ~decoder.problem.impossible(rows)
            summed[own[possible]] = decoder._estimate(rows[possible]).probabilities[:, 0]
        has_answer = ~np.isnan(summed)
        chances[groups.events[has_answer[groups.of_events]]] = 0
        chances[groups.leaders[has_answer]] = summed[has_answer]
        return chances

    def _around_doubts(self, matched: Matched, doubts: np.ndarray) -> _Groups:
        """Group the pieces within a margin of the doubts, which are given by their first events.

        Doubts whose margins overlap share a group.
        """
        timeline = self._timeline
        closeness = 1 - np.digitize(np.abs(matched.gaps[doubts]), tuned.CLOSE_AND_FAINT_DOUBT)
        margins = (tuned.STRETCH_MARGIN + closeness).clip(min=0)
        # The shots are laid end to end in time, with room between them.
        spacing = timeline.rounds + 2 * margins.max() + 1
        times, numbers = matched.shots * spacing + timeline.round_of[matched.detectors], np.arange(len(matched.shots))
        firsts, lasts = times[numbers - matched.before], times[numbers + matched.after]
        opens = np.minimum.accumulate((firsts[doubts] - margins)[::-1])[::-1]
        closes = np.maximum.accumulate(lasts[doubts] + margins)
        is_new = np.append(True, opens[1:] > closes[:-1])
        opens, closes = opens[is_new], closes[np.append(is_new[1:], True)]

        nearest = np.searchsorted(closes, firsts).clip(max=len(opens) - 1)
        events = np.flatnonzero((firsts <= closes[nearest]) & (lasts >= opens[nearest]))
        events = events[np.argsort(nearest[events], kind="stable")]
        starts = np.flatnonzero(np.diff(nearest[events], prepend=-1))
        first, last = times[events[starts]], np.maximum.reduceat(times[events], starts)
        return _Groups(events, nearest[events], events[starts], first % spacing, last % spacing)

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

        One whose matched detectors are not all inside belongs to another piece, and keeps only its other detectors.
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
