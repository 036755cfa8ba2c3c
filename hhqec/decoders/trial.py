"""Choosing how to decode a problem with no network, by a short, seeded trial on shots of its own.

The choice is the method of least work that is not measurably worse than the best. Counts of errors could tell methods
apart only after millions of shots. So where a sum over faults is to be trusted, it is the *judge*: on each shot where
a method answers otherwise, the method is charged the probability that it gives away. Without a judge, the counts
decide. Where errors are too rare to learn from, the trial's shots are drawn at raised rates.
"""

from collections.abc import Iterable, Iterator
from contextlib import suppress
from functools import cached_property
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy.special import expit

from hhqec.base.errors import UnsupportedProblemError
from hhqec.base.progress import say, working
from hhqec.base.significance import lead
from hhqec.decoders.baselines import exact
from hhqec.decoders.baselines.trellis import is_in_range, pruned_sum_of
from hhqec.decoders.methods import MATCHERS, Method, screen_of
from hhqec.decoders.protocol import Decoder
from hhqec.decoders.work import exact_work, margin_work, matcher_work, pruned_work
from hhqec.problems.problem import Problem
from hhqec.problems.sampler import stream_seed
from hhqec.sums.exact import narrow_sum_of
from hhqec.sums.prediction import Prediction
from hhqec.sums.pruned import DEFAULT_EFFORT, Posterior, Search

# An exact sum of no more work than this decodes a million shots in 20 s, and needs no trial.
_LITTLE_WORK = 20_000
# The work of the costliest method over the whole trial, and the least shots that are worth it.
_BUDGET, _LEAST_SHOTS, _MOST_SHOTS, _MOST_BITS = 1 << 33, 256, 1 << 16, 1 << 25
_PILOT_SHOTS, _JUDGED_PILOT_SHOTS = 256, 32
# The rates are raised in steps until the trial can expect this many errors, or errors on that share of its shots.
_WANTED_ERRORS, _HIGHEST_ERROR_RATE, _BOOST_STEP, _MOST_BOOST = 300, 0.05, 1.3, 1000
_ENOUGH_ERRORS = 2000
# On a large problem, most of a trial's time goes on building the matchers.
_FAULTS_IN_A_MINUTE = 80_000
# The share of the best method's errors that another may add, by the exact judge and by the pruned one.
_EXACT_TOLERANCE, _PRUNED_TOLERANCE = 0.0003, 0.002
# By counts: the standard deviations at which a method is passed over, and at which a matcher unseats the judge.
_SIGMAS, _SIGMAS_AGAINST_JUDGE = 1.0, 3.0
_FIRST_STATES, _SECOND_PASS, _DOUBTS = (16, 64, 256), (4, 16), (1.0, 2.0, 3.0)
_MARGINS = np.arange(2, 9, 0.5).tolist()
# Measured shots get the widest sum up to this work, which is about 2 ms.
_WORK_OF_WIDEST = 3_000_000
# Past that, a smaller pruned sum may take this much work, or else this multiple of belief matching's.
_AFFORDABLE_WORK, _AFFORDABLE_FACTOR = 400_000, 12


class Choice(NamedTuple):
    method: Method
    reason: str


class _Entry(NamedTuple):
    """A method's answers on the trial's shots, and the work that each shot took."""

    method: Method
    flips: np.ndarray
    work: np.ndarray | float


class _Judge(NamedTuple):
    estimate: Prediction
    work: np.ndarray | float
    had_room: bool


def choose_method(problem: Problem, *, thrifty: bool = True, affordable: bool = False) -> Choice:
    """Choose the cheapest method that is as good as the best, or the best itself if `thrifty` is false.

    With `affordable`, a best method that is slow gives way to the best that takes at most about ten times as long as
    belief matching.
    No rate may be above one half.
    """
    layer = narrow_sum_of(problem)
    if layer is not None and (exact_work(layer.cost) <= _LITTLE_WORK or not thrifty):
        return Choice(Method("exact"), "it is the optimum, and fast here")
    if not problem.faults:
        return Choice(Method("pruned", Search.of()), "there is no noise")
    if (minutes := round(len(problem.faults) / _FAULTS_IN_A_MINUTE)) > 1:
        say(f"A trial of decoders takes roughly {minutes} minutes on this problem. model.method= names one at once.")
    with working("choosing a decoder"):
        return _Trial(problem).choice(thrifty, affordable)


class _Trial:
    def __init__(self, problem: Problem) -> None:
        self._problem, self._exact = problem, narrow_sum_of(problem)
        self._matchers: dict[str, Decoder] = {}
        for name in MATCHERS:
            with suppress(UnsupportedProblemError):
                self._matchers[name] = Method(name).decoder(problem)
        self._best_sum = Method("exact") if self._exact is not None else Method("pruned", Search.of())
        self._passes: dict[int, Posterior] = {}
        self._boost, self._shots, self._actual, self._has_sum = self._drawn()

    def choice(self, thrifty: bool, affordable: bool) -> Choice:
        entries = [
            _Entry(Method(name), matcher.decode_batch(self._shots), matcher_work(name, self._problem))
            for name, matcher in self._matchers.items()
        ]
        if self._has_sum:
            entries.append(_Entry(self._best_sum, self._judge.estimate.flips, self._judge.work))
        wrong = [(entry.flips != self._actual).any(1) for entry in entries]
        is_beaten = any(lead(other, wrong[-1]) > _SIGMAS_AGAINST_JUDGE for other in wrong)
        if self._has_sum and self._judge.had_room and not is_beaten:
            tolerance = _PRUNED_TOLERANCE if self._exact is None else _EXACT_TOLERANCE
            best, good = entries[-1], self._near_the_judge(entries, tolerance * wrong[-1].sum()) if thrifty else []
            standard = f"within {tolerance:.2%} of {'the widest sum' if self._exact is None else 'the optimum'}"
        elif self._matchers:
            fewest = min(range(len(entries)), key=lambda k: wrong[k].sum())
            good = [entry for entry, own in zip(entries, wrong, strict=True) if lead(wrong[fewest], own) <= _SIGMAS]
            best, standard = entries[fewest], "that is not measurably worse than the best"
        elif affordable:
            best, good, standard = entries[-1], [], ""
        else:
            return Choice(self._best_sum, "nothing else takes these faults, though they are beyond its range")
        shots = f"{len(self._shots):,} shots" + (f" at {self._boost:.2g} times the rates" if self._boost > 1 else "")
        if affordable and best.method.search and np.mean(best.work) > _WORK_OF_WIDEST:
            method = min(self._affordable_entries(entries), key=self._given_away).method
            return Choice(method, f"it came closest to the widest sum at a fraction of its cost, in a trial on {shots}")
        if not thrifty:
            return Choice(best.method, f"it did best in a trial on {shots}")
        cheapest = min(good, key=lambda entry: np.mean(entry.work))
        return Choice(cheapest.method, f"it is the cheapest method {standard}, in a trial on {shots}")

    def _near_the_judge(self, entries: list[_Entry], most_errors: float) -> list[_Entry]:
        """Return the methods that add at most `most_errors` to the errors of the judge, which is the last entry.

        Ever larger pruned sums are tried, until some are good enough.
        """

        def good_of(tried: Iterable[_Entry]) -> list[_Entry]:
            return [entry for entry in tried if self._given_away(entry) <= most_errors]

        judge, smaller = entries[-1], []
        for first in _FIRST_STATES:
            sums = self._pruned_sums(first, judge)
            if smaller := good_of([*sums, *self._screened(sums)]):
                break
        return good_of([*entries, *self._screened([judge])]) + smaller

    def _pruned_sums(self, first: int, judge: _Entry) -> list[_Entry]:
        """Return the pruned sums that keep `first` states in their first pass."""
        searches = [Search(first, factor * first, doubt) for factor, doubt in product(_SECOND_PASS, _DOUBTS)]
        return [self._two_passes(each, judge) for each in searches if each.second_states <= DEFAULT_EFFORT]

    @property
    def _most_work(self) -> float:
        matching_work = max(matcher_work(name, self._problem) for name in self._matchers) if self._matchers else 0
        return max(_AFFORDABLE_WORK, _AFFORDABLE_FACTOR * matching_work)

    def _affordable_entries(self, entries: list[_Entry]) -> list[_Entry]:
        """Return the matchers, and the pruned sums within the limit of work. The judge is the last entry.

        None of them relies on the quick matcher's margin, which a device's shots may not bear out.
        """
        *found, judge = entries
        for first in _FIRST_STATES:
            if not (sums := [e for e in self._pruned_sums(first, judge) if np.mean(e.work) <= self._most_work]):
                break
            found += sums
        return found or self._pruned_sums(_FIRST_STATES[0], judge)[:1]

    def _drawn(self) -> tuple[float, np.ndarray, np.ndarray, bool]:
        """Draw the trial's shots.

        Return the boost of their rates, the shots, their flips, and whether the best sum is cheap enough to take part.
        """
        problem = self._problem
        matching_work = max((matcher_work(name, problem) for name in self._matchers), default=0)
        sum_work = self._sum_work(1)
        has_sum = sum_work * _LEAST_SHOTS <= _BUDGET or not self._matchers
        boost, error_rate = self._boost_for(self._affordable(max(matching_work, sum_work * has_sum)))
        if has_sum and boost > 1:
            sum_work = self._sum_work(boost)
            has_sum = sum_work * _LEAST_SHOTS <= _BUDGET or not self._matchers
        count = self._affordable(max(matching_work, sum_work * has_sum))
        return boost, *self._sample(boost, min(count, round(_ENOUGH_ERRORS / error_rate)), "trial"), has_sum

    def _affordable(self, work: float) -> int:
        most = min(_MOST_SHOTS, _MOST_BITS // self._problem.num_detectors, int(_BUDGET / max(work, 1)))
        return max(_JUDGED_PILOT_SHOTS, most)

    def _sample(self, boost: float, shots: int, purpose: str) -> tuple[np.ndarray, np.ndarray]:
        batch = self._problem.sampler(boost=boost).sample(shots, stream_seed("choice", purpose))
        return np.ascontiguousarray(batch.detectors.numpy()), batch.observables.numpy()

    def _sum_work(self, boost: float) -> float:
        if self._exact is not None:
            return exact_work(self._exact.cost)
        shots = self._sample(boost, _JUDGED_PILOT_SHOTS, "work")[0]
        return float(pruned_work(self._problem, pruned_sum_of(self._problem)(shots, Search.of())).mean())

    def _boost_for(self, count: int) -> tuple[float, float]:
        """Return the boost of the rates for a trial on so many shots, and the best quick decoder's error rate at that
        boost.
        """
        quick = [self._matchers[name] for name in ("correlated", "flag_matching") if name in self._matchers]
        quick = quick or [*self._matchers.values()] or [Method("pruned", Search.of(128)).decoder(self._problem)]
        wanted, boost = min(_WANTED_ERRORS / count, _HIGHEST_ERROR_RATE), 1.0
        while True:
            shots, actual = self._sample(boost, max(_PILOT_SHOTS, min(count, round(20 / wanted))), "pilot")
            rate = min(float((each.decode_batch(shots) != actual).any(1).mean()) for each in quick)
            if rate >= wanted or boost >= _MOST_BOOST:
                return boost, max(rate, wanted)
            boost *= _BOOST_STEP if rate else _BOOST_STEP**2

    @cached_property
    def _judge(self) -> _Judge:
        if self._exact is not None:
            return _Judge(exact.build(self._problem)._estimate(self._shots), exact_work(self._exact.cost), True)
        found = pruned_sum_of(self._problem)(self._shots, Search.of())
        return _Judge(found.prediction, pruned_work(self._problem, found), is_in_range(found))

    @cached_property
    def _gaps(self) -> np.ndarray:
        return screen_of(self._problem).gaps(self._shots)

    def _given_away(self, entry: _Entry) -> float:
        """Return the errors that a method adds, by the judge's probabilities.

        With several observables, a differing answer is taken to be the judge's second choice.
        """
        differs = (entry.flips != self._judge.estimate.flips).any(1)
        judged = Prediction(*(part[differs] for part in self._judge.estimate))
        return float((judged.confidence - judged.with_flips(entry.flips[differs]).confidence).clip(min=0).sum())

    def _one_pass(self, states: int, chosen: np.ndarray) -> Posterior:
        """Return the result of one pass with so many states, on at least the `chosen` shots.

        All searches share these passes.
        """
        known = self._passes.setdefault(states, Posterior.unknown(*self._actual.shape))
        if (new := chosen & (known.work == 0)).any():
            for part, found in zip(known, pruned_sum_of(self._problem).one_pass(self._shots[new], states), strict=True):
                part[new] = found
            known.work[new] += 1
        return known

    def _two_passes(self, search: Search, last_resort: _Entry) -> _Entry:
        first = self._one_pass(search.first_states, np.ones(len(self._shots), bool))
        in_doubt = first.confidence < expit(search.doubt)
        second = self._one_pass(search.second_states, in_doubt)
        is_answered = in_doubt & (second.confidence > 0)
        is_dead = (first.confidence == 0) & ~is_answered
        flips = np.where(is_dead[:, None], last_resort.flips, np.where(is_answered[:, None], second.flips, first.flips))
        work = pruned_work(self._problem, first) + in_doubt * pruned_work(self._problem, second)
        return _Entry(Method("pruned", search), flips, work + is_dead * last_resort.work)

    def _screened(self, sums: list[_Entry]) -> Iterator[_Entry]:
        if "flag_matching" not in self._matchers:
            return
        own_work = margin_work(self._problem)
        for margin, (method, flips, work) in product(_MARGINS, sums):
            doubtful = np.abs(self._gaps).min(1) < margin
            answers = np.where(doubtful[:, None], flips, self._gaps > 0)
            yield _Entry(Method(method.name, method.search, margin), answers, own_work + doubtful * work)
