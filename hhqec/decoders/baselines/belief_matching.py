"""Matching with each edge weighted by belief propagation over the other sectors: the hybrid without its network."""

import numpy as np

from hhqec.decoders.baselines.flag_matching import ReweightedMatching
from hhqec.decoders.protocol import Decoder
from hhqec.matching.beliefs import Beliefs
from hhqec.matching.graph import MatchingGraph
from hhqec.problems.problem import Problem


def build(problem: Problem) -> Decoder:
    graph = MatchingGraph.of(problem)
    beliefs = Beliefs(graph)
    return ReweightedMatching("belief_matching", problem, graph, lambda shots: -np.log(beliefs(shots)[0].T))
