"""Compile the CPU's kernels, so that a sweep's tasks or an image's containers find them on disk.

usage: python -m hhqec.node.warm
"""

from functools import cache

import numpy as np
import torch

from hhqec.base.progress import working
from hhqec.decoders.methods import screen_of
from hhqec.loading.by_name import load_decoder
from hhqec.matching.clusters import ClusterMatcher
from hhqec.matching.matcher import MOST_EXACT_EVENTS
from hhqec.models.leak_graph import LeakGraph
from hhqec.models.leak_graph_cpu import LANES
from hhqec.problems.builtin import make_problem
from hhqec.problems.problem import Problem
from hhqec.sums.exact import ExactSum
from hhqec.transmons.leakage import Leakage
from hhqec.transmons.problem import on_transmons


@cache
def warm_up() -> None:
    """Run each kernel once. Numba keeps one for each kind of processor, so one compiled elsewhere does no harm."""
    with working("compiling"):
        circuit = make_problem("circuit", d=3, p=0.003, rounds=4)
        _decode(circuit, "exact", "trellis", "flag_matching", "belief_matching")
        leaky = on_transmons(circuit, leakage=Leakage(gate=0.01), readout="analog")
        _decode(leaky, "trellis", "belief_matching")
        with torch.no_grad():
            LeakGraph(leaky, LANES, 1, torch.nn.ReLU())(leaky.sampler().sample(2, seed=0).detectors)
        code = make_problem("bitflip", d=3, p=0.01)
        _decode(code, "exact")
        load_decoder("exact", code).correction(np.zeros((1, code.num_detectors), np.uint8))

        # The matcher weighs a shot with many events in another way than one with few.
        long = make_problem("circuit", d=3, p=0.003, rounds=MOST_EXACT_EVENTS // 2)
        screen_of(long).gaps(np.array([[0], [1]], np.uint8).repeat(long.num_detectors, axis=1))

        # A still longer one is matched in clusters, and the largest of those are cut up.
        longer = make_problem("circuit", d=3, p=0.003, rounds=MOST_EXACT_EVENTS)
        (graph,), shots = screen_of(longer).matcher.graphs, np.ones((1, longer.num_detectors), np.uint8)
        weights = np.ones((1, screen_of(longer).num_edges), np.float32)
        ClusterMatcher(graph, weights[0], 1.0)(shots, weights)

        layer = ExactSum(long)
        for precision in (torch.float32, torch.float64):
            rates = layer.rates.to(precision, copy=True).requires_grad_()
            layer.unchecked(torch.zeros(2, long.num_detectors), rates).sum().backward()


def _decode(problem: Problem, *baselines: str) -> None:
    shots = problem.sampler().sample(64, seed=0).detectors
    for name in baselines:
        load_decoder(name, problem).decode_batch(shots)


if __name__ == "__main__":
    warm_up()
