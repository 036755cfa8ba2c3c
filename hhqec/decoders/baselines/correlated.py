"""Correlated PyMatching, on the strongest of the model's decompositions."""

from hhqec.decoders.baselines.matching import Matching, as_if_short
from hhqec.decoders.forms import strongest
from hhqec.matching.decomposition import as_written, decompositions, split, whole_edges
from hhqec.problems.problem import Problem, once_per_problem

# A larger problem makes too few errors for a long trial to settle more than a short one.
_LARGE = 2000


@once_per_problem
def build(problem: Problem) -> Matching:
    if long := as_if_short(build, problem):
        return long
    candidates = decompositions(problem, (split, as_written, whole_edges))
    return strongest(
        [Matching(problem, each, correlated=True) for each in candidates],
        blocks=20 if problem.num_detectors <= _LARGE else 2,
    )
