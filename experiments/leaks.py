"""The network that finds leaks: trained at d=5, and decoding at larger distances and at other rates of leakage.

usage: python -m experiments.leaks [distances] [rates] [sizes]
"""

import json
import shutil
import sys
from pathlib import Path
from typing import Any

import numpy as np
import torch
from matplotlib.figure import Figure

from experiments.common import PICTURES, RESULTS, paired_ratio, timed_decoding, timed_training, write_table
from hhqec.base.allocator import keep_freed_memory
from hhqec.decoders.baselines.leak_matching import LeakMatching
from hhqec.decoders.protocol import Decoder
from hhqec.loading.by_name import load_decoder, load_trained
from hhqec.models.config import ModelConfig
from hhqec.node.step_counts import count_step
from hhqec.problems.builtin import make_problem
from hhqec.problems.problem import LEAKS, Problem
from hhqec.reports.plots import COLOURS, save_figure
from hhqec.runs.making import DecoderMaker
from hhqec.stats.intervals import interval, per_round
from hhqec.training.config import TrainerConfig
from hhqec.training.loop import train
from hhqec.training.presets import named_config
from hhqec.transmons.leakage import Leakage
from hhqec.transmons.problem import on_transmons

LEAKAGE = Leakage(gate=0.0001, measure=0.0005, lifetime=12.5)
CIRCUITS: dict[str, dict[str, Any]] = {
    "flags": {"rounds": "2d", "basis": "Z"},
    "dynamic": {"rounds": "4d", "basis": "X", "schedule": "dynamic", "resets": False},
}
_SHOTS = {"flags": {5: 40_000, 7: 16_000, 9: 6000, 11: 5000}, "dynamic": {5: 20_000, 7: 8000, 9: 3000}}
_RATES = {0.0: 20_000, 1 / 3: 20_000, 3.0: 6000}
# The width, the depth, the steps and the read-out.
_SIZES = [(16, 3, 200, "bits"), (16, 3, 800, "bits"), (32, 6, 200, "bits"), (32, 6, 800, "bits"), (16, 3, 800, "raw")]
# A site that is known to be leaked flips its faults at this rate.
_TOLD_RATE = 0.5
_RUNS = Path("runs/leaks")
Rows = list[dict[str, Any]]


def problem_of(circuit: str, d: int, factor: float = 1.0, readout: str = "bits") -> Problem:
    plain = make_problem("circuit", d=d, p=0.001, **CIRCUITS[circuit])
    return on_transmons(plain, leakage=LEAKAGE.times(factor), readout=readout)


def trained(circuit: str) -> Path:
    """Train with the default settings. The command's own test is kept short."""
    keys = [f"{key}={str(value).lower() if value is False else value}" for key, value in CIRCUITS[circuit].items()]
    leakage = [f"leakage.{key}={getattr(LEAKAGE, key)}" for key in ("gate", "measure", "lifetime")]
    folder = _RUNS / circuit
    timed_training(folder, "noise=circuit", "d=5", "p=0.001", *keys, *leakage, "baselines=[]", "shots=13000")
    return folder


def compared(folder: Path, problem: Problem, shots: int) -> Rows:
    """Decode the same shots with the network, with the two baselines, and with the leaks told."""
    decoders: dict[str, Decoder] = {"network": load_trained(folder).for_problem(problem)}
    decoders |= {name: load_decoder(name, problem) for name in ("leak_matching", "belief_matching")}
    fair = decoders["leak_matching"]
    batch = problem.sampler(labels=LEAKS if isinstance(fair, LeakMatching) else None).sample(shots, seed=31)
    flips, seconds = timed_decoding(decoders, batch.detectors.numpy())
    if isinstance(fair, LeakMatching):
        told = [fair.flips_given(part.detectors.numpy(), _TOLD_RATE * part.labels.numpy()) for part in batch.split(256)]
        flips["told"] = np.concatenate(told)
    wrong = {name: (each != batch.observables.numpy()).any(1) for name, each in flips.items()}
    training, rows = json.loads((folder / "result.json").read_text())["seconds"]["training"], []
    for name, own in wrong.items():
        row = {"d": problem.metadata["d"], "rounds": problem.metadata["rounds"], "decoder": name, "shots": shots}
        row |= {"errors": int(own.sum())}
        for peer in ("belief_matching", "leak_matching"):
            row[f"over_{peer}"], row[f"error_over_{peer}"] = paired_ratio(own, wrong[peer])
        row["time_over_belief_matching"] = seconds[name] / seconds["belief_matching"] if name in seconds else ""
        rows.append(row | {"training_seconds": round(training) if name == "network" else ""})
    return rows


def distances() -> Rows:
    rows = []
    for circuit, counts in _SHOTS.items():
        folder = trained(circuit)
        for d, shots in counts.items():
            rows += [{"circuit": circuit} | row for row in compared(folder, problem_of(circuit, d), shots)]
    save_figure(_figure(rows), PICTURES / "leaks_by_distance.png")
    shutil.copy(trained("flags") / "leaks.png", PICTURES / "leaks.png")
    return rows


def rates() -> Rows:
    """Use the decoder of the flag circuit on other rates of leakage, and on the dynamic schedule."""
    cases = [("flags", factor, shots) for factor, shots in _RATES.items()] + [("dynamic", 1.0, 10_000)]
    return [
        {"circuit": circuit, "leakage": factor} | row
        for circuit, factor, shots in cases
        for row in compared(trained("flags"), problem_of(circuit, 5, factor), shots)
    ]


def sizes() -> Rows:
    """Measure the loss of the leak chances against the network's size, and count a step of each and of the preset."""
    cases = [(ModelConfig("steered", width=w, depth=k), TrainerConfig(steps=n), each) for w, k, n, each in _SIZES]
    rows = []
    for model, trainer, readout in [*cases, (*named_config("steered_a100"), "bits")]:
        problem = problem_of("flags", 5, readout=readout)
        trainer.validations, trainer.validation_shots = 1, 64
        plan, counted = (DecoderMaker(problem, model, trainer, labels="reduce", seed=0).plan for _ in range(2))
        assert plan and counted
        row = {"width": plan.network.keys.width, "depth": plan.network.keys.depth, "steps": trainer.steps}
        row |= {"batch_size": plan.config.batch_size, "weights": sum(x.numel() for x in plan.network.parameters())}
        row |= {"readout": readout} | count_step(counted, 2)
        if (model, trainer, readout) in cases:
            training = train(plan, progress=False)
            row |= {"loss": _loss(training.network, problem), "training_seconds": round(training.seconds)}
        rows.append(row)
    network = load_trained("leakage_flags").network
    return [*rows, {"width": 16, "depth": 3, "steps": 2500, "loss": _loss(network, problem_of("flags", 5))}]


def _loss(network: Any, problem: Problem) -> float:
    """Return the cross-entropy of a site's calibrated leak chance, on the same shots for every network."""
    network.calibrate_chances()
    batch = problem.sampler(labels=LEAKS).sample(10_000, seed=31)
    with torch.no_grad():
        chances = network.leak_chances(batch.detectors)
    return float(torch.nn.functional.binary_cross_entropy(chances, batch.labels.float()))


def _figure(rows: Rows) -> Figure:
    figure = Figure(figsize=(10, 4.2), layout="constrained")
    names = {"belief_matching": "belief_matching", "leak_matching": "leak_matching, with no network"}
    names |= {"network": "the network, trained at d=5", "told": "told the leaks, which no decoder is"}
    titles = "the flag circuit, Z basis, 2d rounds", "the dynamic schedule, X basis, 4d rounds"
    for axes, circuit, title in zip(figure.subplots(1, 2, sharey=True), CIRCUITS, titles, strict=True):
        for (name, label), colour in zip(names.items(), COLOURS, strict=False):
            own = [row for row in rows if (row["circuit"], row["decoder"]) == (circuit, name)]
            rate, low, high = np.array([_per_round(row) for row in own]).T
            style = "o--" if name == "told" else "o-"
            axes.errorbar(
                [row["d"] for row in own], rate, [rate - low, high - rate], fmt=style, color=colour, label=label
            )
        axes.set(title=title, xlabel="distance", yscale="log", xticks=list(_SHOTS[circuit]))
    figure.axes[0].set_ylabel("logical error per round, with 95% intervals")
    figure.axes[0].legend(loc="lower left")
    return figure


def _per_round(row: dict[str, Any]) -> list[float]:
    rates = row["errors"] / row["shots"], *interval(row["errors"], row["shots"])
    return [per_round(rate, row["rounds"], 1) for rate in rates]


if __name__ == "__main__":
    keep_freed_memory()
    for part in sys.argv[1:] or ("distances", "rates", "sizes"):
        write_table(RESULTS / f"leaks_{part}.csv", globals()[part]())
