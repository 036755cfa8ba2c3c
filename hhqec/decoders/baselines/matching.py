"""Minimum-weight perfect matching, by PyMatching."""

from collections.abc import Callable
from contextlib import suppress
from functools import cached_property
from typing import Any

import numpy as np

from hhqec.base.errors import UnsupportedProblemError, first_line
from hhqec.decoders.forms import strongest
from hhqec.decoders.protocol import Baseline, impossible_shot
from hhqec.matching.decomposition import Decomposition, as_written, split, whole_edges
from hhqec.problems.faults import to_dem
from hhqec.problems.problem import Problem, once_per_problem
from hhqec.problems.stretches import shortened


@once_per_problem
def build(problem: Problem) -> "Matching":
    """Build PyMatching as sinter does, on the model's own decomposition.

    Where that cuts edges apart and does clear harm, they are kept whole.
    """
    if long := as_if_short(build, problem):
        return long
    try:
        written = as_written(problem)
    except UnsupportedProblemError:
        return Matching(problem, split(problem), correlated=False)
    whole = written.with_whole_edges()
    candidates = [whole] if whole.is_graph or whole == written else [written, whole]
    return strongest([Matching(problem, each, correlated=False) for each in candidates], blocks=1, sigmas=4)


def as_if_short(builder: Callable[[Problem], "Matching"], problem: Problem) -> "Matching | None":
    """Build a long problem's matcher on the decomposition that `builder` chooses for a short one of its kind."""
    if (short := shortened(problem)) is None:
        return None
    example = builder(short)
    for way in (as_written, whole_edges, split):
        with suppress(UnsupportedProblemError):
            if way(short).without_rival_edges() == example.decomposition:
                return Matching(problem, way(problem), correlated=example.correlated)
    return None


class Matching(Baseline):
    _made_again = ("_graph",)

    def __init__(self, problem: Problem, decomposition: Decomposition, *, correlated: bool) -> None:
        super().__init__(problem)
        self.name, self.correlated = "correlated" if correlated else "matching", correlated
        self.decomposition = decomposition.without_rival_edges()
        _ = self._graph

    @cached_property
    def _graph(self) -> Any:
        import pymatching  # It imports Matplotlib.

        # A certain fault would have an infinite weight.
        errors = [(min(p, 1 - 1e-9), edges) for p, edges in self.decomposition.errors()]
        dem = to_dem(errors, self.num_detectors, self.num_observables)
        try:
            return pymatching.Matching.from_detector_error_model(dem, enable_correlations=self.correlated)
        except ValueError as error:
            raise UnsupportedProblemError(f"PyMatching refuses {self.problem}: {first_line(error)}.") from None

    def _decode(self, shots: np.ndarray) -> np.ndarray:
        try:
            return self._graph.decode_batch(shots[:, : self.num_detectors], enable_correlations=self.correlated)
        except ValueError:
            raise impossible_shot(self.problem) from None
