"""Matching with each edge weighted by belief propagation over the flags and the other sectors."""

from hhqec.decoders.baselines.flag_matching import ReweightedMatching, reweighted
from hhqec.matching.reweighted import belief_weights
from hhqec.problems.problem import Problem, once_per_problem


@once_per_problem
def build(problem: Problem) -> ReweightedMatching:
    return reweighted("belief_matching", problem, belief_weights)
