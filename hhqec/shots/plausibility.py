"""Whether a file's shots look like those of the model that decodes them."""

import numpy as np

from hhqec.problems.problem import Problem
from hhqec.shots.dataset import Block

_OTHER_RATE, _SIGMAS = 1.25, 6
# A model that expects this many flips all but rules out seeing none.
_MISSED_FLIPS = 30


class RateCheck:
    """Adds up blocks of shots, and then says what is odd about them."""

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self._shots = self._events = self._labelled = 0
        self._flipped = np.zeros(problem.num_observables, bool)

    def add(self, block: Block) -> None:
        self._shots += len(block.detectors)
        self._events += int(np.count_nonzero(block.detectors))
        if block.observables is not None:
            self._labelled += len(block.observables)
            self._flipped |= block.observables.any(0)

    def warnings(self) -> list[str]:
        problem, found = self._problem, []
        detector_rates, observable_rates = np.split(problem.flip_rates, [problem.num_detectors])
        expected = self._shots * detector_rates.sum()
        low, high = sorted((expected, self._events))
        if problem.faults and high > _OTHER_RATE * low and high - low > _SIGMAS * high**0.5:
            found.append(
                f"Warning: detectors fire {self._events / self._shots:.3g} times a shot, where {problem} gives "
                f"{detector_rates.sum():.3g}. The decoder is used at other rates than its own, so its probabilities "
                "do not hold."
            )
        for observable in np.flatnonzero(~self._flipped & (self._labelled * observable_rates > _MISSED_FLIPS))[:1]:
            found.append(
                f"Warning: observable {observable} never flips in these shots, where {problem} flips it in "
                f"{observable_rates[observable]:.2g} of them. Check that the files hold the true flips."
            )
        return found
