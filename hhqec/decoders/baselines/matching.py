"""Minimum-weight perfect matching, by PyMatching."""

import numpy as np
import pymatching

from hhqec.decoders.protocol import Decoder
from hhqec.errors import InputError, UnsupportedProblemError, first_line
from hhqec.matching.decomposition import Decomposition, as_written, split
from hhqec.problems.faults import to_dem
from hhqec.problems.problem import Problem


def build(problem: Problem) -> Decoder:
    """On the model's own decomposition, as sinter runs it. One that is not decomposed is split first."""
    try:
        decomposition = as_written(problem)
    except UnsupportedProblemError:
        decomposition = split(problem)
    return Matching(problem, decomposition, correlated=False)


class Matching(Decoder):
    def __init__(self, problem: Problem, decomposition: Decomposition, *, correlated: bool) -> None:
        super().__init__(problem)
        self.name, self._correlated = "correlated" if correlated else "matching", correlated
        # A certain fault would have an infinite weight.
        errors = [(min(p, 1 - 1e-9), edges) for p, edges in decomposition.errors()]
        dem = to_dem(errors, self.num_detectors, self.num_observables)
        try:
            self._graph = pymatching.Matching.from_detector_error_model(dem, enable_correlations=correlated)
        except ValueError as error:
            raise UnsupportedProblemError(f"PyMatching refuses {problem}: {first_line(error)}.") from None

    def _decode(self, shots: np.ndarray) -> np.ndarray:
        try:
            return self._graph.decode_batch(shots, enable_correlations=self._correlated)
        except ValueError:
            raise impossible_shot(self.problem) from None


def impossible_shot(problem: Problem) -> InputError:
    return InputError(f"No faults of {problem} explain one of the shots. Check that the shots belong to this model.")
