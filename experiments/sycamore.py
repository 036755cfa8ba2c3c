"""Pre-train on a fitted model of Google's Sycamore surface-code experiments, and fine-tune on the even shots.

usage: python -m experiments.sycamore FOLDER     (the folder that holds the surface_code_* experiments)
"""

import json
import sys
from pathlib import Path

import numpy as np
import stim

from experiments.common import RESULTS, hhqec, write_table
from hhqec.decoders.loading import load_decoder
from hhqec.problems.problem import Problem
from hhqec.stats.intervals import interval

_RUNS: dict[str, dict[str, list[str]]] = {
    "surface_code_bX_d3_r05_center_3_5": {"recurrent": ["trainer.steps=6000", "trainer.boost=1.2"], "hybrid": []},
    "surface_code_bX_d5_r05_center_5_5": {"hybrid": []},
}


def main(data: Path) -> None:
    rows = []
    for name, models in _RUNS.items():
        source = data / name
        dem, dets, obs = (
            source / file for file in ("pij_from_even_for_odd.dem", "detection_events.b8", "obs_flips_actual.01")
        )
        problem = Problem.from_dem(dem)
        decoders: dict[str, tuple[str | Path, float]] = {key: (key, 0) for key in ("correlated", "belief_matching")}
        for model, settings in models.items():
            first, second = (Path("runs/sycamore", name, f"{model}_{stage}") for stage in ("pre", "tuned"))
            hhqec("train", f"dem={dem}", f"model={model}", *settings, "shots=20000", f"out={first}")
            hhqec("train", f"init={first}", f"dets={dets}", f"obs={obs}", "select=even", f"out={second}")
            seconds = [
                json.loads((folder / "result.json").read_text())["seconds"]["training"] for folder in (first, second)
            ]
            decoders |= {f"{model}, pre-trained": (first, seconds[0]), f"{model}, fine-tuned": (second, sum(seconds))}
        odd = stim.read_shot_data_file(path=dets, format="b8", num_detectors=problem.num_detectors)[1::2]
        predictions = {
            key: load_decoder(decoder, problem).decode_batch(odd)[:, 0] for key, (decoder, _) in decoders.items()
        }
        for path in sorted(source.glob("obs_flips_predicted_by_*.01")):
            predictions["Google: " + path.stem.partition("_by_")[2]] = np.loadtxt(path, dtype=np.uint8)[1::2]
        actual = np.loadtxt(obs, dtype=np.uint8)[1::2]
        reference = predictions["Google: belief_matching"] != actual
        for key, predicted in predictions.items():
            wrong = predicted != actual
            low, high = interval(wrong.sum(), len(wrong))
            paired = wrong.astype(float) - reference
            rows.append(
                {
                    "experiment": name,
                    "decoder": key,
                    "errors": wrong.sum(),
                    "rate": wrong.mean(),
                    "low": low,
                    "high": high,
                }
            )
            rows[-1] |= {"minus_google_belief": paired.mean(), "paired_error": 1.96 * paired.std() / len(paired) ** 0.5}
            rows[-1] |= {"training_seconds": round(decoders.get(key, ("", 0))[1])}
    write_table(RESULTS / "sycamore.csv", rows)


if __name__ == "__main__":
    main(Path(sys.argv[1]))
