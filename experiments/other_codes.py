"""The pruned sum and Tesseract on Stim's generated circuits, on the same Stim-sampled shots."""

from contextlib import suppress
from typing import Any

import torch

from experiments.common import RESULTS, generated_circuit, paired_ratio, timed_decoding, write_table
from hhqec.base.errors import UnsupportedProblemError
from hhqec.loading.by_name import load_decoder

# Task, distance and rounds, noise, shots.
_CASES = (
    ("color_code:memory_xyz", 3, 0.005, 50_000),
    ("color_code:memory_xyz", 5, 0.003, 20_000),
    ("surface_code:rotated_memory_x", 3, 0.005, 50_000),
)


def compare(task: str, d: int, p: float, shots: int) -> list[dict[str, Any]]:
    name = f"{task.partition(':')[0]},d={d},p={p}"
    circuit = generated_circuit(task, d, d, p)
    decoders = {}
    for baseline in ("trellis", "tesseract", "correlated"):
        with suppress(UnsupportedProblemError):
            decoders[baseline] = load_decoder(baseline, circuit)
    detectors, observables = circuit.compile_detector_sampler(seed=1).sample(shots, separate_observables=True)
    flips, times = timed_decoding(decoders, detectors)
    wrong = {key: (each != observables).any(1).astype(float) for key, each in flips.items()}
    rows = []
    for key in decoders:
        row = {"circuit": name, "decoder": key, "shots": shots, "errors": int(wrong[key].sum())}
        row["over_tesseract"], row["over_tesseract_error"] = paired_ratio(wrong[key], wrong["tesseract"])
        rows.append(row | {"us_per_shot": times[key] * 1e6})
    return rows


if __name__ == "__main__":
    torch.set_num_threads(1)
    write_table(RESULTS / "other_codes.csv", [row for case in _CASES for row in compare(*case)])
