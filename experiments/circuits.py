"""Train on flag circuits given as files, and compare all decoders on the same Stim-sampled shots.

usage: python -m experiments.circuits FOLDER     (a folder of .stim files, such as heavy-hex-demo's)
"""

import json
import sys
import time
from pathlib import Path
from typing import Any

import numpy as np
import stim

from experiments.common import RESULTS, hhqec, write_table
from hhqec.allocator import keep_freed_memory
from hhqec.decoders.loading import load_decoder
from hhqec.errors import UnsupportedProblemError
from hhqec.problems.problem import Problem
from hhqec.stats.intervals import interval, per_round

_BASELINES = ("matching", "correlated", "flag_matching", "belief_matching")
_SHOTS = {3: 400_000, 5: 200_000, 7: 100_000}
_GENERATED = ("surface_code:rotated_memory_x", "repetition_code:memory", "color_code:memory_xyz")


def compare(file: Path, d: int, rounds: int) -> list[dict[str, Any]]:
    """`neural_minus_this` is the paired difference of the error rates, and `paired_error` its 95% half-width."""
    folder = Path("runs/circuits", file.stem)
    hhqec("train", f"circuit={file}", "baselines=[]", "shots=1000", f"out={folder}")
    result = json.loads((folder / "result.json").read_text())
    problem = Problem.from_circuit(file)
    sampler = stim.Circuit.from_file(file).compile_detector_sampler(seed=1)
    detectors, observables = sampler.sample(_SHOTS[d], separate_observables=True)
    rows, failures = [], []
    for source in (folder, *_BASELINES):
        try:
            decoder = load_decoder(source, problem)
        except UnsupportedProblemError:
            continue
        decoder.decode_batch(np.zeros((1, problem.num_detectors), np.uint8))
        start = time.perf_counter()
        failures.append((decoder.decode_batch(detectors) != observables).any(1))
        seconds, wrong = time.perf_counter() - start, failures[-1]
        paired = failures[0].astype(float) - wrong
        low, high = interval(wrong.sum(), len(wrong))
        name = result["model"]["kind"] if source == folder else decoder.name
        row = {"circuit": file.stem, "decoder": name, "shots": len(wrong), "errors": wrong.sum(), "rate": wrong.mean()}
        row |= {"low": low, "high": high, "per_round": per_round(wrong.mean(), rounds)}
        row |= {"neural_minus_this": paired.mean(), "paired_error": 1.96 * paired.std() / len(paired) ** 0.5}
        row |= {"us_per_shot": seconds / len(wrong) * 1e6}
        rows.append(row | {"training_seconds": round(result["seconds"]["training"]) if source == folder else ""})
    print(*rows, sep="\n", flush=True)
    return rows


def main(folder: Path) -> None:
    keep_freed_memory()
    rows = []
    for file in sorted(folder.glob("*.stim")):
        metadata = Problem.from_circuit(file).metadata
        rows += compare(file, metadata["d"], metadata["r"])
    noise = ("after_clifford_depolarization", "before_round_data_depolarization", "before_measure_flip_probability")
    for task in _GENERATED:
        file = Path("runs/circuits", task.partition(":")[0] + ".stim")
        stim.Circuit.generated(task, distance=3, rounds=3, **dict.fromkeys(noise, 0.005)).to_file(file)
        rows += compare(file, 3, 3)
    write_table(RESULTS / "circuits.csv", rows)


if __name__ == "__main__":
    main(Path(sys.argv[1]))
