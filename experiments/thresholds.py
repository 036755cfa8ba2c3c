"""The error per round of the three schedules against p, and their thresholds, with PyMatching and with our default.

usage: python -m experiments.thresholds

The counts are kept in results/thresholds_stats.csv, and a second run only adds those that are missing.
"""

import csv
import time
from itertools import product
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import sinter
import torch
from matplotlib.figure import Figure

from experiments.common import PICTURES, RESULTS, hhqec, write_table
from hhqec.base.allocator import keep_freed_memory
from hhqec.base.files import digest
from hhqec.codes.memory import SCHEDULES
from hhqec.decoders.classical import ClassicalDecoder
from hhqec.decoders.protocol import Decoder
from hhqec.loading.by_name import load_decoder
from hhqec.problems.builtin import make_problem
from hhqec.problems.problem import Problem
from hhqec.problems.sampler import stream_seed
from hhqec.reports.plots import COLOURS, save_figure, set_p_axis
from hhqec.stats.intervals import interval, per_round
from hhqec.stats.stats_file import write_stats

_STATS = RESULTS / "thresholds_stats.csv"
_DISTANCES, _RATES = (3, 5, 7, 9, 11), (0.0005, 0.001, 0.0015, 0.002, 0.003, 0.004, 0.005)
# The default's trial runs once for each circuit, at this p. Its method then gets the priors of each other p.
_TRIAL_RATE = 0.003
# Counting stops at this many errors of the default or this many shots, or after so long.
_ERRORS, _SHOTS, _SECONDS = 3000, 200_000, 7


def counted(problem: Problem, decoders: dict[str, Decoder]) -> list[sinter.TaskStats]:
    sampler, errors, shots, start = problem.sampler(), dict.fromkeys(decoders, 0), 0, time.process_time()
    while errors["default"] < _ERRORS and shots < _SHOTS and time.process_time() - start < _SECONDS:
        size = max(256, shots // 4)
        detectors, observables, _ = sampler.sample(size, stream_seed("thresholds", problem.metadata, shots))
        for name, decoder in decoders.items():
            errors[name] += int((decoder.decode_batch(detectors) != observables.numpy()).sum())
        shots += size
    metadata = {"schedule": SCHEDULES[0]} | problem.metadata
    return [
        sinter.TaskStats(digest([name, metadata]), decoder=name, json_metadata=metadata, shots=shots, errors=count)
        for name, count in errors.items()
    ]


def collect() -> list[sinter.TaskStats]:
    rows = sinter.read_stats_from_csv_files(_STATS) if _STATS.exists() else []
    done = {tuple(row.json_metadata[key] for key in ("d", "schedule", "basis")) for row in rows}
    for d, schedule, basis in (case for case in product(_DISTANCES, SCHEDULES, "XZ") if case not in done):
        problems = {p: make_problem("circuit", d=d, p=p, rounds=d + 1, basis=basis, schedule=schedule) for p in _RATES}
        method = ClassicalDecoder(problems[_TRIAL_RATE]).choice.method
        print(d, schedule, basis, method, flush=True)
        for problem in problems.values():
            rivals = {"default": ClassicalDecoder(problem, method), "matching": load_decoder("matching", problem)}
            rows += counted(problem, rivals)
        write_stats(_STATS, rows)
    return rows


def figure_of(rows: list[sinter.TaskStats]) -> Figure:
    figure = Figure(figsize=(12, 8), layout="constrained")
    panels = figure.subplots(2, 3, sharex=True, sharey=True).flatten()
    for axes, (basis, schedule) in zip(panels, product("XZ", SCHEDULES), strict=True):
        for (colour, d), decoder in product(zip(COLOURS, _DISTANCES, strict=False), ("default", "matching")):
            wanted = {"d": d, "schedule": schedule, "basis": basis}.items()
            own = [row for row in rows if row.decoder == decoder and wanted <= row.json_metadata.items()]
            # A point at the rate of guessing has no meaningful rate per round.
            shown = [row for row in own if row.errors and interval(row.errors, row.shots)[1] < 0.5]
            bounds = [[row.errors / row.shots, *interval(row.errors, row.shots)] for row in shown]
            rates, low, high = np.array([[per_round(each, d + 1) for each in point] for point in bounds]).T
            ps, style = [row.json_metadata["p"] for row in shown], "o-" if decoder == "default" else ":"
            axes.plot(ps, rates, style, color=colour, markersize=3, label=f"d={d}, {decoder}")
            axes.fill_between(ps, low, high, color=colour, alpha=0.15, linewidth=0)
        axes.set(xscale="log", yscale="log", title=f"{schedule}, {basis} basis", ylim=(1e-6, 0.2))
        set_p_axis(axes, list(_RATES))
        axes.grid(color="0.92")
    figure.supxlabel("physical error rate p")
    figure.supylabel("logical errors per round")
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside upper center", ncols=5, frameon=False)
    return figure


def crossings() -> list[dict[str, str]]:
    columns = ("settings", "decoder", "d_low", "d_high", "p", "p_low", "p_high", "note")
    with TemporaryDirectory() as folder:
        hhqec("report", f"stats={_STATS}", "per=round", f"out={folder}")
        with Path(folder, "thresholds.csv").open() as file:
            return [{key: row[key] for key in columns} for row in csv.DictReader(file) if row["kind"] == "crossing"]


if __name__ == "__main__":
    keep_freed_memory()
    torch.set_num_threads(1)
    save_figure(figure_of(collect()), PICTURES / "schedules.png")
    write_table(RESULTS / "thresholds.csv", crossings())
