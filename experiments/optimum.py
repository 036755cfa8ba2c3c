"""Train the default decoders on the paper's noise, and measure how far they are from the exact optimum."""

from pathlib import Path

import numpy as np
import torch

from experiments.common import RESULTS, paired_ratio, timed_training, write_table
from hhqec.codes import gf2
from hhqec.decoders.lookup import syndrome_indices
from hhqec.decoders.trained import TrainedDecoder
from hhqec.loading.by_name import load_trained
from hhqec.problems.sampler import stream_seed
from hhqec.sums.exact import ExactSum
from hhqec.sums.table import joint_table

_SHOTS = 500_000
_NOISES = ("bitflip", "phaseflip", "depolarizing")
SETTINGS = [(noise, d, 0.005, 0.0) for d in (3, 5, 7) for noise in _NOISES]
SETTINGS += [
    (noise, d, p, flips)
    for d in (5, 3)
    for noise in _NOISES
    for p, flips in ((0.001, 0.0), (0.015, 0.0), (0.001, 0.001), (0.015, 0.015))
]
SETTINGS += [(noise, d, 0.005, 0.0) for d in (9, 11, 15) for noise in _NOISES]


def ratio_to_optimum(decoder: TrainedDecoder) -> tuple[float, float, float]:
    """The optimum's error rate, the decoder's as a multiple of it, and the half-width of that ratio's 95% interval.

    A small problem is summed over every syndrome. A large one averages exact posteriors over sampled syndromes.
    """
    problem = decoder.problem
    if summed := problem.num_detectors <= 16:
        syndromes = gf2.to_bits(torch.arange(2**problem.num_detectors), problem.num_detectors).numpy()
        joint = joint_table(problem)
    else:
        shots = _SHOTS if problem.metadata["d"] <= 7 else _SHOTS // 25
        syndromes = problem.sampler().sample(shots, stream_seed("optimum")).detectors.numpy()
        joint = ExactSum(problem)(torch.from_numpy(syndromes)).softmax(1).numpy() / shots
    best = joint.sum(1) - joint.max(1)
    own = joint.sum(1) - joint[np.arange(len(joint)), syndrome_indices(decoder.decode_batch(syndromes))]
    ratio, error = paired_ratio(own, best)
    return best.sum(), ratio, 0.0 if summed else error


def main() -> None:
    rows = []
    for noise, d, p, flips in SETTINGS:
        folder = Path(f"runs/optimum/{noise}_d{d}_p{p}_flips{flips}")
        syndrome_noise = [f"noise.p_stabilizer={flips}", f"noise.p_measure={flips}"] if flips else []
        seconds = timed_training(folder, f"noise={noise}", f"d={d}", f"p={p}", *syndrome_noise)
        optimum, ratio, error = ratio_to_optimum(load_trained(folder))
        rows.append({"noise": noise, "d": d, "p": p, "p_syndrome": flips, "optimum": optimum, "ratio": ratio})
        rows[-1] |= {"ratio_error": error, "seconds": seconds}
        print(rows[-1], flush=True)
    write_table(RESULTS / "optimum.csv", rows)


if __name__ == "__main__":
    main()
