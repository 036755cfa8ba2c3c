"""Compile the kernels that most runs need, so that a sweep's tasks or an image's containers find them on disk.

usage: python -m hhqec.node.warm
"""

from functools import cache

from hhqec.base.progress import working
from hhqec.decoders.methods import screen_of
from hhqec.loading.by_name import load_decoder
from hhqec.problems.builtin import make_problem


@cache
def warm_up() -> None:
    """Numba keeps a kernel for each kind of processor, so one that is compiled elsewhere does no harm."""
    with working("compiling"):
        problem = make_problem("circuit", d=3, p=0.003, rounds=4)
        shots = problem.sampler().sample(64, seed=0).detectors
        for name in ("exact", "trellis", "flag_matching", "belief_matching"):
            load_decoder(name, problem).decode_batch(shots)
        screen_of(problem).gaps(shots.numpy())


if __name__ == "__main__":
    warm_up()
