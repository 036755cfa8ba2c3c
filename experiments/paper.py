"""Gather the paper's experiments into the tables and plots of docs/paper.md.

usage: python -m experiments.paper [--full]

It first runs whatever is unfinished: the converged grids, or with --full the whole protocol.
"""

import json
import sys
import timeit
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import sinter
from scipy.optimize import brentq

from experiments.common import PICTURES, RESULTS, hhqec, write_table
from hhqec.loading.by_name import load_decoder, load_trained
from hhqec.problems.builtin import make_problem
from hhqec.reports.plots import save_figure, threshold_figure
from hhqec.reports.series import Reading, Series, build_series
from hhqec.reports.thresholds import thresholds_of
from hhqec.stats.stats_file import find_stats, read_stats, write_stats
from hhqec.sums.table import joint_table

_RUNS = Path("runs/paper")
_COUNTS = ("errors", "strict", "lenient")
_STUDIES = {
    "paper": _COUNTS,
    "paper_bitflip": _COUNTS,
    "paper_labels": _COUNTS,
    "paper_phaseflip": _COUNTS,
    "paper_depolarizing": tuple(f"{count}_{pauli}" for pauli in "xz" for count in ("logical", "strict", "lenient")),
}
_SYNDROME_NOISE = ("noise.p_stabilizer=${p}", "noise.p_measure=${p}")
# For each study, the keys of its problem. Our default network is trained once for each d, at this p.
_OURS = {
    "paper_bitflip": ("noise=bitflip",),
    "paper_labels": ("noise=bitflip", *_SYNDROME_NOISE),
    "paper_phaseflip": ("noise=phaseflip", *_SYNDROME_NOISE),
    "paper_depolarizing": ("noise=depolarizing",),
}
_OUR_P, _OUR_SHOTS = 0.003, 300_000
_TRAINED_AT = ["trained_p", "trained_p_stabilizer", "trained_p_measure"]


def run_ours(study: str, folder: Path) -> None:
    """Our default network on the study's grid, beside the baselines on the same shots. Some are ready-made."""
    keys, trained = _OURS[study], _RUNS / "ours" / study
    decoder = f"{keys[0].partition('=')[2]}_d${{d}}"
    if len(keys) > 1:
        decoder = f"{trained}_d${{d}}"
        for d in (3, 5, 7):
            hhqec("train", *keys, f"d={d}", f"p={_OUR_P}", "shots=1000", f"out={trained}_d{d}")
    ps = sorted({row.json_metadata["p"] for path in find_stats(folder)[0] for row in read_stats(path)})
    grid = ["d=3,5,7", f"p={','.join(map(str, ps))}", f"decoders=[{decoder},matching,exact]", f"shots={_OUR_SHOTS}"]
    hhqec("evaluate", "-m", *keys, *grid, f"out={folder / 'ours'}")


def name_of(series: Series) -> str:
    settings = dict(series.settings)
    if series.decoder != "neural":
        return series.decoder
    if settings["head"] == "class":
        return "our network"
    return f"{settings['labels']} labels, {'as written' if settings.get('optimizer') == 'sgd' else 'converged'}"


def collect(study: str, folder: Path) -> list[sinter.TaskStats]:
    """The study's counts, which are also kept as one file."""
    rows = [row for path in find_stats(folder)[0] for row in read_stats(path)]
    write_stats(RESULTS / "paper" / f"{study}.csv", rows)
    return rows


def curves(study: str, folder: Path) -> tuple[list[dict[str, Any]], list[dict[str, Any]]]:
    """Every threshold and every point, under every count."""
    rows = collect(study, folder)
    for row in rows:
        if row.json_metadata.get("labels") == "reduce" and study == "paper_labels":
            row.json_metadata["labels"] = "search"  # At d=7 it stands in, with the same labels.
    thresholds, points, panels = [], [], []
    for count in _STUDIES[study]:
        for series in build_series(rows, Reading(count=count, ignore=_TRAINED_AT))[0]:
            place, found = {"study": study, "decoder": name_of(series), "count": count}, thresholds_of(series)
            if count == "errors" or "labels" in place["decoder"]:
                panels.append((f"{place['decoder']}: {'logical' if count == 'errors' else count}", series, found))
            for each in found:
                numbers = {key: getattr(each, key) or "" for key in ("d_low", "d_high", "p", "p_low", "p_high")}
                thresholds.append(place | {"kind": each.kind} | numbers | {"note": each.note})
            for d, curve in series.curves.items():
                points += [place | {"d": d, "p": each.p, "rate": each.rate, "spread": each.spread} for each in curve]
    if study == "paper_bitflip" and (figure := threshold_figure(f"experiment={folder.name}", panels, Reading())):
        save_figure(figure, PICTURES / f"{study}.png")
    return thresholds, points


def optimum() -> list[dict[str, Any]]:
    """The optimal decoder's thresholds, as roots of its exact error rate. Depolarizing noise counts logical X."""

    def rate(noise: str, d: int, p: float, flips: bool) -> float:
        joint = joint_table(make_problem(noise, d=d, p=p, p_stabilizer=p * flips, p_measure=p * flips))
        joint = joint if joint.shape[1] == 2 else joint[:, :2] + joint[:, 2:]
        return float(np.minimum(joint[:, 0], joint[:, 1]).sum())

    def root(noise: str, flips: bool, kind: str, low: int, high: int) -> float | str:
        def excess(log_p: float) -> float:
            p = float(np.exp(log_p))
            line = (
                rate(noise, low, p, flips) if kind == "crossing" else p if kind == "pseudo_step" else 1 - (1 - p) ** 11
            )
            return np.log(rate(noise, high, p, flips) / line)

        ends = np.log([1e-5, 0.025])
        return float(np.exp(brentq(excess, *ends, xtol=1e-4))) if excess(ends[0]) < 0 < excess(ends[1]) else "none"

    table = []
    for noise, flips in (("bitflip", False), ("bitflip", True), ("phaseflip", True), ("depolarizing", False)):
        distances = (3, 5) if noise == "depolarizing" else (3, 5, 7)
        places = [("crossing", d - 2, d) for d in distances[1:]]
        for kind, low, high in places + [(kind, d, d) for kind in ("pseudo_step", "pseudo_cycle") for d in distances]:
            place = {"noise": noise, "syndrome_noise": flips, "kind": kind, "d_low": low, "d_high": high}
            table.append(place | {"p": root(noise, flips, kind, low, high)})
    return table


def timings(folder: Path) -> list[dict[str, Any]]:
    """Decoding is timed here, so that the plain network and its table stand apart."""
    table = []
    for path in sorted(folder.glob("*/result.json")):
        result, decoder = json.loads(path.read_text()), load_trained(path.parent)
        row = {key: result["settings"][key] for key in ("d", "labels", "seed")} | {
            "epochs": result["trainer"]["epochs"]
        }
        row |= {f"{stage}_seconds": seconds for stage, seconds in result["seconds"].items()}
        shots = decoder.problem.sampler().sample(100_000, seed=0).detectors.contiguous().numpy()
        matching = load_decoder("matching", decoder.problem)
        decoder.compile()
        for name, decode in {
            "network": decoder.probabilities,
            "table": decoder.decode_batch,
            "matching": matching.decode_batch,
        }.items():
            row[f"{name}_us_per_shot"] = (
                min(timeit.repeat(partial(decode, shots), number=1, repeat=3)) / len(shots) * 1e6
            )
        table.append(row)
    return sorted(table, key=lambda row: (row["d"], row["labels"]))


def main(full: bool) -> None:
    folders = {}
    for study in (*_STUDIES, "paper_timing"):
        experiment = study + ("" if full else "_converged" if study in _OURS else "_reduced")
        folders[study] = _RUNS / experiment
        hhqec("train", "-m", f"experiment={experiment}", f"out={folders[study]}")
        if study in _OURS:
            run_ours(study, folders[study])
    thresholds, points = zip(*(curves(study, folders[study]) for study in _STUDIES), strict=True)
    write_table(RESULTS / "paper" / "thresholds.csv", [row for rows in thresholds for row in rows])
    write_table(RESULTS / "paper" / "points.csv", [row for rows in points for row in rows])
    write_table(RESULTS / "paper" / "timing.csv", timings(folders["paper_timing"]))
    write_table(RESULTS / "paper" / "optimum.csv", optimum())


if __name__ == "__main__":
    main("--full" in sys.argv)
