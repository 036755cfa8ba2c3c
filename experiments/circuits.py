"""Every decoder's accuracy and time on the shared flag circuits, as ratios to the reference shots' own sum.

usage: python -m experiments.circuits FOLDER     (the folder that holds heavy-hex-demo/ and reference/)
"""

import sys
from pathlib import Path
from typing import Any

import numpy as np
import torch
from matplotlib.figure import Figure

from experiments.common import PICTURES, RESULTS, paired_ratio, timed_decoding, timed_training, write_table
from hhqec.allocator import keep_freed_memory
from hhqec.decoders.loading import load_decoder, load_trained
from hhqec.decoders.protocol import Decoder
from hhqec.problems.problem import Problem
from hhqec.reports.plots import COLOURS, MARKERS, save_figure

_BASELINES = ("correlated", "matching", "flag_matching", "belief_matching", "trellis")
# Tesseract is only timed, on this many shots.
_TESSERACT_SHOTS = {3: 500, 5: 100, 7: 16}
# On these circuits the hybrid also runs at these multiples of its effort, for the picture.
_SWEPT, _EFFORTS = ("d=5,p=0.001,b=Z,g=cx,r=15", "d=7,p=0.001,b=X,g=cx,r=21"), (0.5, 2)
_ALL_CORES = torch.get_num_threads()


def decoders_of(problem: Problem, folder: Path, swept: bool) -> dict[str, Decoder]:
    decoders = {name: load_decoder(name, problem) for name in _BASELINES}
    for factor in (1, *_EFFORTS) if swept else (1,):
        hybrid = load_trained(folder)
        for name, decoder in (("hybrid", hybrid), ("network off", hybrid.without_network())):
            if decoder and factor != 1:
                pipeline: Any = decoder.network.pipeline
                pipeline.effort = round(factor * pipeline.effort)
            if decoder:
                decoders[name + f", effort x{factor}" * (factor != 1)] = decoder
    return decoders


def compare(file: Path, reference: Path) -> list[dict[str, Any]]:
    problem, folder, arrays = Problem.from_circuit(file), Path("runs/circuits", file.stem), np.load(reference)
    training_seconds = timed_training(folder, f"circuit={file}", "baselines=[]", "shots=1000")
    shots = np.unpackbits(arrays["detectors"], axis=1, count=problem.num_detectors, bitorder="little")
    doubt, decoders = 1 / (1 + np.exp(np.abs(arrays["logit"]))), decoders_of(problem, folder, file.stem in _SWEPT)
    torch.set_num_threads(1)
    flips, times = timed_decoding(decoders, shots)
    few = {"tesseract": load_decoder("tesseract", problem)}
    times |= timed_decoding(few, shots[: _TESSERACT_SHOTS[problem.metadata["d"]]])[1]
    torch.set_num_threads(_ALL_CORES)
    together = timed_decoding({name: decoders[name] for name in ("hybrid", "correlated")}, shots[:10_000])[1]

    costs = {name: np.where(each[:, 0] == (arrays["logit"] > 0), doubt, 1 - doubt) for name, each in flips.items()}
    rows = []
    for name, time in times.items():
        row: dict[str, Any] = {"circuit": file.stem, "decoder": name, "us_per_shot": time * 1e6}
        row["over_correlated_time"] = time / times["correlated"]
        if name in costs:
            row["shots"], row["errors"] = len(shots), int((flips[name][:, 0] != arrays["observable"]).sum())
            row["ratio"], row["ratio_error"] = paired_ratio(costs[name], doubt)
            row["over_hybrid"], row["over_hybrid_error"] = paired_ratio(costs[name], costs["hybrid"])
        if name == "hybrid":
            row |= {"all_cores_time": together["hybrid"] / together["correlated"], "training_seconds": training_seconds}
        rows.append(row)
    print(*rows, sep="\n", flush=True)
    return rows


def draw(rows: list[dict[str, Any]]) -> Figure:
    figure = Figure(figsize=(11, 4.4), layout="constrained")
    names = ("hybrid", "network off", "trellis", "belief_matching")
    for axes, circuit in zip(figure.subplots(1, len(_SWEPT)), _SWEPT, strict=True):
        for name, colour, marker in zip(names, COLOURS, MARKERS, strict=False):
            chosen = [row for row in rows if row["circuit"] == circuit and row["decoder"].partition(",")[0] == name]
            points = sorted((row["over_correlated_time"], row["ratio"], row["ratio_error"]) for row in chosen)
            times, ratios, errors = zip(*points, strict=True)
            axes.errorbar(times, ratios, errors, marker=marker, color=colour, capsize=3, label=name)
        axes.set(xlabel="time over correlated PyMatching's, one core", ylabel="ratio to the reference", title=circuit)
        axes.set_xlim(left=0)
        axes.grid(color="0.92")
    figure.legend(*axes.get_legend_handles_labels(), loc="outside lower center", ncols=len(names), frameon=False)
    return figure


def main(data: Path) -> None:
    keep_freed_memory()
    files = sorted(data.glob("heavy-hex-demo/*.stim"))
    rows = [row for file in files for row in compare(file, data / "reference" / f"{file.stem}.npz")]
    write_table(RESULTS / "circuits.csv", rows)
    save_figure(draw(rows), PICTURES / "tradeoff.png")


if __name__ == "__main__":
    main(Path(sys.argv[1]))
