"""The default decoder under leakage and analog read-out, on Kingston with six rounds.

usage: python -m experiments.leakage PROPERTIES.json [CASE ...]
"""

import json
import shutil
import sys
from pathlib import Path
from typing import Any

from experiments.common import PICTURES, RESULTS, hhqec, timed_training, write_table
from hhqec.stats.paired import Paired

_NOISE = ["leakage.gate=0.0002", "leakage.measure=0.002", "leakage.lifetime=12.5"]
_EXACT, _PRUNED = (f"baselines=[belief_matching,{name},{name}:bits]" for name in ("exact", "trellis"))
# At d=5 the pruned sum is beyond its range.
_MATCHING = "baselines=[belief_matching,belief_matching:bits]"
_GRAPH = "model.learns_from=leaks"
_CASES = {
    "gaussian": ["readout=gaussian", _EXACT, "shots=100000"],
    "file": [_EXACT],
    "tails": ["readout=analog", _EXACT, "shots=100000"],
    "x_basis": ["readout=gaussian", "basis=X", _EXACT, "shots=100000"],
    "tails_graph": ["readout=analog", _GRAPH, _EXACT, "shots=100000"],
    "no_resets": ["readout=gaussian", "resets=false", _PRUNED, "shots=100000"],
    "d5_x_basis": ["readout=gaussian", "d=5", "basis=X", "allow_dead=true", _MATCHING, "shots=20000"],
}
_RUNS = Path("runs/leakage")


def study(calibration: str, case: str) -> list[dict[str, Any]]:
    chip, noise, folder = [f"calibration={calibration}", "rounds=6"], _NOISE, _RUNS / case
    if case == "file":
        points, clouds = _RUNS / "points.npy", f"clouds={_RUNS / 'clouds.npy'}"
        if not points.exists():
            hhqec("sample", *chip, *noise, "readout=gaussian", "shots=200000", f"out={points}", clouds)
        noise = [f"measurements={points}", clouds]
    timed_training(folder, *chip, *noise, *_CASES[case])
    result = json.loads((folder / "result.json").read_text())
    ours, *others = ({"case": case, **each} for each in result["results"])
    ours |= {"method": result["method"], "training_seconds": round(result["seconds"]["training"])}
    for row, counts in zip(others, result["paired"], strict=True):
        row["default_over_it"], row["error"] = Paired(**counts).ratio, Paired(**counts).reach
    return [ours, *others]


if __name__ == "__main__":
    rows = [row for case in sys.argv[2:] or _CASES for row in study(sys.argv[1], case)]
    if not sys.argv[2:]:
        write_table(RESULTS / "leakage.csv", rows)
        for name in ("clouds.png", "discards.png"):
            shutil.copy(_RUNS / "file" / name, PICTURES / name)
