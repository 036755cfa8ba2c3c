"""The pruned sum over faults, a beam search that is near the optimum within its range.

`trellis:N` keeps at most N states.
"""

import numpy as np

from hhqec.base import tuned
from hhqec.base.arrays import distinct_rows
from hhqec.base.errors import InputError
from hhqec.base.progress import SaidOnce
from hhqec.decoders.protocol import Baseline
from hhqec.problems.problem import Problem, once_per_problem
from hhqec.problems.readouts import ShotRates
from hhqec.sums.prediction import Prediction
from hhqec.sums.pruned import DEFAULT_EFFORT, MOST_EFFORT, Posterior, PrunedSum, Search

# It is out of its range where it may have lost the explanation of more than this share of the shots.
_MOST_LOST = 0.02
_BLOCK_SHOTS = 256


def build(problem: Problem, effort: int = DEFAULT_EFFORT) -> "Trellis":
    if not 1 <= effort <= MOST_EFFORT:
        raise InputError(f"trellis:{effort} is out of range. Give 1 to {MOST_EFFORT} states.")
    return Trellis(problem, "trellis" if effort == DEFAULT_EFFORT else f"trellis:{effort}", Search.of(effort))


@once_per_problem
def pruned_sum_of(problem: Problem) -> PrunedSum:
    return PrunedSum(problem.faults, problem.num_detectors, problem.num_observables)


def chance_lost(posterior: Posterior) -> np.ndarray:
    """Return, for each shot, a rough chance that its true explanation was dropped for lack of room."""
    return -np.expm1(-tuned.LOSS_PER_CUT * posterior.cuts)


def is_in_range(posterior: Posterior) -> bool:
    return bool(chance_lost(posterior).sum() <= _MOST_LOST * len(posterior.cuts) + 1)


class Trellis(Baseline):
    """The pruned sum as a decoder.

    Where it may have lost a shot's explanation, it moves that shot's probabilities towards a guess.
    """

    def __init__(self, problem: Problem, name: str, search: Search, *, warns: bool = True) -> None:
        super().__init__(problem)
        self.name, self._search, self._warns, self._say = name, search, warns, SaidOnce()
        self._sum = pruned_sum_of(problem)
        self.width, self.open_events = self._sum.width, self._sum.open_events
        if problem.readouts:
            self.num_inputs, faults = problem.num_inputs, {s: min(p, 1 - p) for s, p in problem.faults.items() if p < 1}
            self._rates = ShotRates(list(faults), list(faults.values()), self.num_detectors, problem.readouts)

    def _decode(self, shots: np.ndarray) -> np.ndarray:
        return self._posterior(shots).flips

    def _estimate(self, shots: np.ndarray) -> Prediction:
        found = self._posterior(shots)
        lost = chance_lost(found)
        probabilities = found.probabilities + lost[:, None] * (0.5 - found.probabilities)
        confidence = found.confidence + lost * (0.5**self.num_observables - found.confidence)
        return Prediction(found.flips, probabilities, confidence)

    def _posterior(self, shots: np.ndarray) -> Posterior:
        if self.problem.readouts:
            blocks = np.split(shots, range(_BLOCK_SHOTS, len(shots), _BLOCK_SHOTS))
            found = Posterior(*map(np.concatenate, zip(*map(self._with_own_rates, blocks), strict=True)))
        else:
            first, inverse = distinct_rows(shots)
            found = Posterior(*(part[inverse] for part in self._sum(shots[first], self._search)))
        if self._warns and not is_in_range(found):
            self._say(
                f"Warning: {self.problem} is beyond the range of {self.name}. Too many events are open at once for "
                f"{self._search.second_states:,} states, so it may be far from the optimum, and behind matching."
            )
        return found

    def _with_own_rates(self, shots: np.ndarray) -> Posterior:
        rates = self._rates.of(shots)
        return self._sum(shots[:, : self.num_detectors], self._search, odds=rates / (1 - rates))
