"""Learn the noise of Google's Sycamore surface-code experiments from the even shots, and decode the odd ones.

usage: python -m experiments.sycamore FOLDER     (the folder that holds the surface_code_* experiments)
"""

import sys
from pathlib import Path
from typing import Any

import numpy as np
import pymatching
import stim

from experiments.common import RESULTS, timed_training, write_table
from hhqec.loading.by_name import load_decoder
from hhqec.stats.intervals import interval

_PIJ = "pij_from_even_for_odd.dem"
# Each run's start, and its other keys.
_RUNS = {
    "default": ("circuit_noisy.stim", []),
    "default from circuit_ideal": ("circuit_ideal.stim", []),
    "likelihood without observables": ("circuit_noisy.stim", ["model=likelihood", "model.observables=false"]),
}
_EXPERIMENTS = {"surface_code_bX_d3_r05_center_3_5": list(_RUNS), "surface_code_bX_d5_r05_center_5_5": ["default"]}


def study(source: Path, runs: list[str]) -> list[dict[str, Any]]:
    dets, obs = source / "detection_events.b8", source / "obs_flips_actual.01"
    detectors = stim.DetectorErrorModel.from_file(source / _PIJ).num_detectors
    odd = stim.read_shot_data_file(path=dets, format="b8", num_detectors=detectors)[1::2]
    predictions, seconds, methods = {}, {}, {}
    for name in runs:
        start, keys = _RUNS[name]
        folder = Path("runs/sycamore", source.name, name.replace(" ", "_"))
        seconds[name] = timed_training(
            folder, f"circuit={source / start}", f"dets={dets}", f"obs={obs}", "baselines=[]", *keys
        )
        decoder = load_decoder(folder)
        predictions[name], methods[name] = decoder.decode_batch(odd)[:, 0], decoder.method
        if name == runs[0]:
            fitted = stim.DetectorErrorModel.from_file(folder / "fitted.dem")
            graph = pymatching.Matching.from_detector_error_model(fitted, enable_correlations=True)
            predictions["correlated PyMatching on fitted.dem"] = graph.decode_batch(odd, enable_correlations=True)[:, 0]
    predictions["trellis on pij"] = load_decoder("trellis", source / _PIJ).decode_batch(odd)[:, 0]
    for path in sorted(source.glob("obs_flips_predicted_by_*.01")):
        predictions["Google: " + path.stem.partition("_by_")[2]] = np.loadtxt(path, dtype=np.uint8)[1::2]

    actual, rows = np.loadtxt(obs, dtype=np.uint8)[1::2], []
    reference = predictions["Google: tensor_network_contraction"] != actual
    for name, predicted in predictions.items():
        wrong = predicted != actual
        low, high = interval(wrong.sum(), len(wrong))
        paired = wrong.astype(float) - reference
        row = {
            "experiment": source.name,
            "decoder": name,
            "method": methods.get(name, ""),
            "errors": wrong.sum(),
            "rate": wrong.mean(),
        }
        row |= {"low": low, "high": high, "minus_tensor_network": paired.mean()}
        rows.append(row | {"paired_error": 1.96 * paired.std() / len(paired) ** 0.5, "seconds": seconds.get(name, "")})
    print(*rows, sep="\n", flush=True)
    return rows


if __name__ == "__main__":
    table = [row for name, runs in _EXPERIMENTS.items() for row in study(Path(sys.argv[1], name), runs)]
    write_table(RESULTS / "sycamore.csv", table)
