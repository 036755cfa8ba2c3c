"""The pruned sum over faults, which is a beam search. It takes problems of any width, and uses all cores."""

from typing import Any, NamedTuple

import numpy as np
from scipy.special import expit

from hhqec.base import tuned
from hhqec.base.errors import InputError
from hhqec.base.jit import in_threads, inner_kernel, inner_routine
from hhqec.problems.faults import Faults
from hhqec.problems.inversions import certain_flips
from hhqec.sums.beam import Beam, sum_shot
from hhqec.sums.frontier import Frontier, make_frontier
from hhqec.sums.order import narrow_order
from hhqec.sums.outlook import Potentials, Prior, look_ahead, set_odds
from hhqec.sums.prediction import Prediction

DEFAULT_EFFORT, MOST_EFFORT = 2048, 1 << 18
_LEAST_GAP = 1e-25
# Faults times states times shots in one call of the kernel, which no signal can interrupt.
_CHUNK_WORK = 1 << 29


class Posterior(NamedTuple):
    """The pruned sum's answers. The first three fields are those of a `Prediction`.

    `cuts` is the best score that was dropped for lack of room, as a share of the leader's. `work` is counted as in
    `beam.py`.
    """

    flips: np.ndarray
    probabilities: np.ndarray
    confidence: np.ndarray
    cuts: np.ndarray
    work: np.ndarray

    @property
    def prediction(self) -> Prediction:
        return Prediction(self.flips, self.probabilities, self.confidence)

    @staticmethod
    def unknown(shots: int, observables: int) -> "Posterior":
        shape = shots, observables
        return Posterior(np.zeros(shape, np.uint8), np.full(shape, 0.5), *np.zeros((3, shots)))


class Effort(NamedTuple):
    """The limits of one pass. It keeps at most `states`, and none with less than `gap` times the best score.

    `sum_shot` explains `brink`.
    """

    states: int
    gap: float
    brink: float


class _Shots(NamedTuple):
    """The detection events of some shots, and any odds that they have of their own, in the frontier's order."""

    events: np.ndarray
    odds: np.ndarray | None


class Search(NamedTuple):
    """The number of states in a first pass, and in a second one over the shots whose log-odds are below `doubt`."""

    first_states: int
    second_states: int
    doubt: float

    @staticmethod
    def of(effort: int = DEFAULT_EFFORT) -> "Search":
        return Search(max(1, effort // tuned.SECOND_PASS_FACTOR), effort, tuned.SECOND_PASS_DOUBT)


class PrunedSum:
    """The pruned sum over independent faults.

    A fault that is more likely than not is taken as given, and its absence is summed over.
    """

    def __init__(self, faults: Faults, detectors: int, observables: int) -> None:
        self._given_events, self._given_flips = np.split(certain_flips(faults, detectors + observables), [detectors])
        rates = {symptom: min(p, 1 - p) for symptom, p in faults.items() if 0 < p < 1}
        order = narrow_order(list(rates), detectors)
        self.width = order.most_open + observables
        self._frontier = make_frontier(list(rates), order, observables)
        self._prior = Prior.make(self._frontier, np.array([p / (1 - p) for p in rates.values()]))
        rate = float(np.mean(-np.expm1(-2 * np.exp(self._prior.log_totals)) / 2))
        # How many of the open detectors have fired, on average. The states needed multiply with each.
        self.open_events = order.most_open * rate
        self._gap_scale = min(1.0, rate / tuned.USUAL_FIRING_RATE) ** 1.5

    def __call__(
        self, shots: np.ndarray, search: Search, skip: np.ndarray | None = None, odds: np.ndarray | None = None
    ) -> Posterior:
        """Decode the shots. One whose states all die is tried again with more.

        Those marked in `skip` are left out, and get probabilities of 1/2.

        `odds` is (shots, faults), and stands in for the faults' own. None of those may then be certain.
        """
        events, result = self._events(shots, odds), Posterior.unknown(len(shots), len(self._given_flips))
        wanted = np.ones(len(shots), bool) if skip is None else ~skip
        self._pass(events, result, wanted, self._effort(search.first_states, retries=bool(search.doubt)))
        effort = self._effort(search.second_states, retries=bool(search.doubt))
        doubtful = result.confidence < (expit(search.doubt) if search.doubt else 1e-300)
        self._pass(events, result, wanted & doubtful, effort)
        while (dead := wanted & (result.confidence == 0)).any():
            if effort == Effort(MOST_EFFORT, _LEAST_GAP, 0.0):
                raise InputError(
                    f"The pruned sum finds no faults that explain one of the shots, among {effort.states:,} states. "
                    "Check that the shots belong to this model."
                )
            effort = Effort(min(4 * effort.states, MOST_EFFORT), max(effort.gap**1.5, _LEAST_GAP), 0.0)
            self._pass(events, result, dead, effort)
        return self._with_given(result)

    def one_pass(self, shots: np.ndarray, states: int) -> Posterior:
        """Run a single pass, as a search with two would. A shot whose states all die gets a confidence of 0."""
        result = Posterior.unknown(len(shots), len(self._given_flips))
        self._pass(self._events(shots), result, np.ones(len(shots), bool), self._effort(states, retries=True))
        return self._with_given(result)

    def _effort(self, states: int, *, retries: bool) -> Effort:
        """Return the limits of a pass.

        If a later pass `retries`, this one gives up on a shot that it has nearly lost.
        """
        gap = max(min(0.01, tuned.PRUNING_SCALE * states**-1.5) * self._gap_scale, _LEAST_GAP)
        return Effort(min(states, MOST_EFFORT), gap, tuned.BRINK * gap if retries else 0.0)

    def _events(self, shots: np.ndarray, odds: np.ndarray | None = None) -> _Shots:
        own = None if odds is None else np.ascontiguousarray(odds[:, self._frontier.faults].clip(min=1e-30), np.float32)
        return _Shots(np.ascontiguousarray(shots ^ self._given_events), own)

    def _with_given(self, result: Posterior) -> Posterior:
        return Posterior._make([*result.prediction.flipped(self._given_flips), result.cuts, result.work])

    def _pass(self, shots: _Shots, result: Posterior, chosen: np.ndarray, effort: Effort) -> None:
        rows = np.flatnonzero(chosen)

        def work(part: slice) -> None:
            beliefs, beam = Potentials.make(self._frontier), Beam.make(self._frontier, effort.states)
            prior = self._prior if shots.odds is None else Prior(*map(np.copy, self._prior))
            # Shots with odds of their own are summed one at a time.
            for some in [rows[part]] if shots.odds is None else rows[part, None]:
                if shots.odds is not None:
                    set_odds(self._frontier, shots.odds[some[0]], np.empty(shots.events.shape[1]), prior)
                self._kernel(self._frontier, prior, beliefs, beam, shots.events, some, effort, result)

        if len(rows):
            chunk = max(1, _CHUNK_WORK // ((len(self._frontier.faults) + 1) * effort.states))
            in_threads(work, len(rows), least=min(chunk, 16), most=-(-chunk // 16) * 16 if chunk > 2 else chunk)

    def _kernel(self, *arguments: Any) -> None:
        _sum_shots(*arguments)


@inner_kernel
def _sum_shots(
    frontier: Frontier,
    prior: Prior,
    beliefs: Potentials,
    beam: Beam,
    events: np.ndarray,
    rows: np.ndarray,
    effort: Effort,
    result: Posterior,
) -> None:
    lanes = beliefs.fired.shape[1]
    for first in range(0, len(rows), lanes):
        fill_lanes(beliefs, events, rows[first : first + lanes])
        look_ahead(frontier, prior, beliefs)
        sum_lanes(frontier, prior, beliefs, beam, events, rows[first : first + lanes], effort, result)


@inner_routine
def fill_lanes(beliefs: Potentials, events: np.ndarray, rows: np.ndarray) -> None:
    """Load the shots `rows` into the lanes. Lanes past the last shot repeat it."""
    for lane in range(beliefs.fired.shape[1]):
        shot = rows[min(lane, len(rows) - 1)]
        for detector in range(events.shape[1]):
            beliefs.fired[detector, lane] = events[shot, detector]


@inner_routine
def sum_lanes(
    frontier: Frontier,
    prior: Prior,
    beliefs: Potentials,
    beam: Beam,
    events: np.ndarray,
    rows: np.ndarray,
    effort: Effort,
    result: Posterior,
) -> None:
    """Sum each shot in the lanes. One whose states all die keeps the result that it had."""
    gap, brink = np.float32(effort.gap), np.float32(effort.brink)
    for lane, shot in enumerate(rows):
        count = sum_shot(frontier, prior, beam, events[shot], beliefs.by_shot[lane], effort.states, gap, brink)
        result.work[shot] += beam.tally[0]
        if count:
            result.cuts[shot] = beam.tally[1]
            _read_off(beam, np.int64(count), effort.gap, result, shot)


@inner_routine
def _read_off(beam: Beam, count: Any, gap: float, result: Posterior, shot: int) -> None:
    """Turn a shot's last states, whose keys hold only observables, into its result.

    What was pruned cannot be ruled out, so no probability is below `gap`.
    """
    total, best, likeliest = 0.0, 0.0, (0, 0)
    for state in range(count):
        for first in range(2):
            total += beam.scores[first, state]
            if beam.scores[first, state] > best:
                best, likeliest = beam.scores[first, state], (state, first)
    result.confidence[shot] = min(best / total, 1 - gap)
    for observable in range(result.flips.shape[1]):
        flipped = 0.0
        for state in range(count):
            for first in range(2):
                flipped += beam.scores[first, state] * _flip(beam, state, first, observable)
        result.probabilities[shot, observable] = min(max(flipped / total, gap), 1 - gap)
        result.flips[shot, observable] = _flip(beam, likeliest[0], likeliest[1], observable)
    for state in range(count):
        beam.scores[0, state] = beam.scores[1, state] = 0


@inner_routine
def _flip(beam: Beam, state: int, first: int, observable: int) -> Any:
    slot = observable - 1
    return np.int64(beam.keys[slot >> 6, state] >> np.uint64(slot & 63)) & 1 if observable else first
