"""What the paper leaves for later: the error rate against bias, damping, and thresholds on large lattices."""

import json
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from experiments.common import PICTURES, RESULTS, hhqec, timed_training, write_table
from experiments.optimum import ratio_to_optimum
from hhqec.loading.by_name import load_trained
from hhqec.reports.plots import COLOURS, MARKERS, save_figure
from hhqec.reports.series import Reading, build_series
from hhqec.reports.thresholds import thresholds_of
from hhqec.stats.stats_file import find_stats, read_stats

_RUNS = Path("runs/future_work")
_BIASES = (10, 100)
# The distances of each sweep, and its decoder beside matching. From d=9 on, the default decoder is the exact sum.
_SWEEPS = {"3,5,7": "bitflip_d${d},matching,exact", "9,11,13,15": "runs/future_work/bitflip_d${d},matching,exact"}
_PS, _SHOTS = "0.0085,0.0092,0.0099,0.0106", 300_000


def at_d5(name: str, *keys: str) -> dict[str, Any]:
    """The optimum's rate and the network's are summed over every syndrome. The baselines' are counted."""
    timed_training(folder := _RUNS / name, "d=5", "p=0.005", *keys)
    optimum, ratio, _ = ratio_to_optimum(load_trained(folder))
    counts = {row["decoder"]: row["errors"] for row in json.loads((folder / "result.json").read_text())["results"]}
    over_exact = {f"{key}_over_exact": counts[key] / counts["exact"] for key in ("matching", "correlated")}
    return {"noise": name, "optimum": optimum, "network_over_optimum": ratio} | over_exact


def noises() -> list[dict[str, Any]]:
    rows = [at_d5("unbiased", "noise=pauli")]
    rows += [at_d5(f"{k.upper()} x{bias}", "noise=pauli", f"noise.bias_{k}={bias}") for k in "xyz" for bias in _BIASES]
    return [*rows, at_d5("damping", "noise=damping"), at_d5("amplitude damping", "noise=damping", "noise.p_phase=0")]


def bias_figure(rows: list[dict[str, Any]]) -> Figure:
    figure, by_name = Figure(figsize=(6, 4), layout="constrained"), {row["noise"]: row for row in rows}
    axes = figure.subplots()
    for pauli, colour, marker in zip("XYZ", COLOURS, MARKERS, strict=False):
        chosen = [by_name["unbiased"], *(by_name[f"{pauli} x{bias}"] for bias in _BIASES)]
        optimum, ratio = (np.array([row[key] for row in chosen]) for key in ("optimum", "network_over_optimum"))
        axes.plot((1, *_BIASES), optimum, color=colour, label=f"the optimum, biased to {pauli}")
        axes.plot((1, *_BIASES), optimum * ratio, marker, color=colour, label=f"the network, biased to {pauli}")
    axes.set(xscale="log", yscale="log", title="noise=pauli d=5 p=0.005", ylabel="logical errors per shot")
    axes.set_xlabel("the favoured error's rate over each other one's")
    axes.grid(which="both", color="0.92")
    axes.legend(fontsize=8)
    return figure


def crossings() -> list[dict[str, Any]]:
    for d in (9, 11, 13, 15):
        timed_training(_RUNS / f"bitflip_d{d}", f"d={d}", "p=0.0095", "shots=1000")
    for distances, decoders in _SWEEPS.items():
        keys = [f"d={distances}", f"p={_PS}", f"decoders=[{decoders}]", f"shots={_SHOTS}"]
        hhqec("evaluate", "-m", *keys, f"out={_RUNS / 'crossings'}")
    rows = [row for path in find_stats(_RUNS / "crossings")[0] for row in read_stats(path)]
    table = []
    for series in build_series(rows, Reading(ignore=["model", "trained_p"]))[0]:
        name = "default" if series.decoder == "neural" else series.decoder
        for found in (each for each in thresholds_of(series) if each.kind == "crossing"):
            numbers = {key: getattr(found, key) or "" for key in ("d_low", "d_high", "p", "p_low", "p_high")}
            table.append({"decoder": name} | numbers | {"note": found.note})
    return table


if __name__ == "__main__":
    write_table(RESULTS / "noises.csv", found := noises())
    save_figure(bias_figure(found), PICTURES / "bias.png")
    write_table(RESULTS / "crossings.csv", crossings())
