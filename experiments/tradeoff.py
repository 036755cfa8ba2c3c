"""Accuracy against time for every decoder, on the same Stim-sampled shots of one circuit.

usage: python -m experiments.tradeoff FILE.stim
"""

import sys
import time
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from experiments.common import PICTURES, RESULTS, hhqec, write_table
from hhqec.allocator import keep_freed_memory
from hhqec.decoders.loading import load_decoder
from hhqec.problems.problem import Problem
from hhqec.reports.plots import COLOURS, save_figure
from hhqec.stats.intervals import interval, per_round

_BLOCK, _BLOCKS = 5000, 200
# These are too slow for all the shots, and get the first block.
_SLOW = ("union_find", "tesseract")
_FAST = ["model.doubt=4", "trainer.steps=2500", "trainer.batch_size=2048", "trainer.boost=1.2", "trainer.lr=0.002"]


def measure(file: Path) -> list[dict[str, Any]]:
    sources: dict[str, str | Path] = {
        name: name for name in ("matching", "correlated", "flag_matching", "belief_matching")
    }
    for name, folder, settings in (("hybrid", file.stem, []), ("hybrid, doubt=4", "fast", _FAST)):
        sources[name] = Path("runs/circuits", folder)
        hhqec("train", f"circuit={file}", *settings, "baselines=[]", "shots=1000", f"out={sources[name]}")
    problem = Problem.from_circuit(file)
    decoders = {
        name: load_decoder(source, problem) for name, source in (sources | {name: name for name in _SLOW}).items()
    }
    assert problem.circuit is not None
    sampler = problem.circuit.compile_detector_sampler(seed=2)
    failures: dict[str, list[np.ndarray]] = {name: [] for name in decoders}
    seconds: dict[str, list[float]] = {name: [] for name in decoders}
    for block in range(_BLOCKS):
        detectors, observables = sampler.sample(_BLOCK, separate_observables=True)
        for name in sources if block else decoders:
            start = time.perf_counter()
            failures[name].append((decoders[name].decode_batch(detectors) != observables).any(1))
            seconds[name].append(time.perf_counter() - start)
    wrong, rows = {name: np.concatenate(blocks) for name, blocks in failures.items()}, []
    for name, own in wrong.items():
        low, high = interval(own.sum(), len(own))
        row = {"decoder": name, "shots": len(own), "errors": own.sum(), "rate": own.mean(), "low": low, "high": high}
        row |= {"per_round": per_round(own.mean(), problem.metadata["r"])}
        for other in ("flag_matching", "belief_matching", "hybrid"):
            peer = wrong[other][: len(own)]
            ratio = own.sum() / peer.sum()
            row |= {
                f"over_{other}": ratio,
                f"over_{other}_error": 1.96 * np.linalg.norm(own - ratio * peer) / peer.sum(),
            }
        rows.append(row | {"us_per_shot": np.median(seconds[name]) / _BLOCK * 1e6})
    return rows


def draw(rows: list[dict[str, Any]], title: str) -> Figure:
    figure = Figure(figsize=(7.5, 4.4), layout="constrained")
    axes = figure.subplots()
    for row, colour in zip(rows, COLOURS, strict=True):
        errors = [[row["rate"] - row["low"]], [row["high"] - row["rate"]]]
        marker = "s" if "hybrid" in row["decoder"] else "o"
        axes.errorbar(
            row["us_per_shot"], row["rate"], errors, fmt=marker, color=colour, capsize=3, label=row["decoder"]
        )
    for row in (row for row in rows if row["decoder"] == "tesseract"):
        label = f"hybrid on tesseract's\n{row['shots']:,} shots"
        axes.plot(row["us_per_shot"], row["rate"] / row["over_hybrid"], "x", color="black", label=label, zorder=3)
    axes.set(
        xscale="log", yscale="log", xlabel="microseconds per shot, one core", ylabel="errors per shot", title=title
    )
    axes.set_yticks(ticks := [0.01, 0.015, 0.02, 0.03, 0.05, 0.1, 0.2], list(map(str, ticks)))
    axes.tick_params(which="minor", labelleft=False)
    axes.grid(which="both", color="0.92")
    figure.legend(loc="outside right center", frameon=False)
    return figure


if __name__ == "__main__":
    keep_freed_memory()
    circuit = Path(sys.argv[1])
    table = measure(circuit)
    write_table(RESULTS / "tradeoff.csv", table)
    save_figure(draw(table, circuit.stem), PICTURES / "tradeoff.png")
