"""Matching with each edge weighted by belief propagation over the other sectors: the hybrid without its network."""

import numpy as np

from hhqec.decoders.baselines.flag_matching import Weights, reweighted
from hhqec.decoders.protocol import Decoder
from hhqec.matching.beliefs import Beliefs
from hhqec.matching.graph import MatchingGraph
from hhqec.problems.problem import Problem


def build(problem: Problem) -> Decoder:
    return reweighted("belief_matching", problem, _belief_weights)


def _belief_weights(graph: MatchingGraph) -> Weights:
    beliefs = Beliefs(graph)
    return lambda shots: -np.log(beliefs(shots)[0].T)
