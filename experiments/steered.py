"""`model=steered` on the shared flag circuits, as ratios to the reference, and how its network scales at d=5.

usage: python -m experiments.steered FOLDER [circuits] [scale] [a100]

FOLDER holds heavy-hex-demo/ and reference/.
"""

import sys
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
from matplotlib.figure import Figure
from torch.utils.flop_counter import FlopCounterMode

import hhqec
from experiments.common import PICTURES, RESULTS, Reference, paired_ratio, timed_training, write_table
from hhqec.base.allocator import keep_freed_memory
from hhqec.node.step_counts import count_step
from hhqec.reports.plots import COLOURS, save_figure
from hhqec.runs.making import DecoderMaker
from hhqec.training.presets import named_config

_SCALED = "d=5,p=0.001,b=X,g=cx,r=15"
_NETWORK_ALONE = {"beliefs": False, "learns_from": "faults"}
_WIDTHS, _STEPS, _BATCH = (32, 64, 128), (200, 800, 3200), 256


def on_circuit(data: Path, name: str) -> list[dict[str, Any]]:
    file, folder, reference = data / f"heavy-hex-demo/{name}.stim", Path("runs/steered", name), Reference(data, name)
    seconds = timed_training(folder, f"circuit={file}", "model=steered", "baselines=[]", "shots=2000")
    steered = hhqec.load_decoder(folder)
    decoders = {"steered": steered, "network_off": steered.without_network()}
    decoders |= {each: hhqec.load_decoder(each, file) for each in ("correlated", "flag_matching", "belief_matching")}
    costs = {key: reference.costs(each.decode_batch(reference.shots)) for key, each in decoders.items() if each}
    rows = []
    for key, own in costs.items():
        row: dict[str, Any] = {"circuit": name, "decoder": key}
        row["ratio"], row["ratio_error"] = paired_ratio(own, reference.doubt)
        row["steered_over_it"], row["steered_over_it_error"] = paired_ratio(costs["steered"], own)
        rows.append(row)
    rows[0] |= {"method": steered.method, "trust": float(steered.network.trust), "training_seconds": seconds}
    print(*rows, sep="\n", flush=True)
    return rows


def scaled(data: Path, width: int, steps: int) -> dict[str, Any]:
    """With no beliefs in front of the sum, so that all the gain is the network's."""
    problem, reference = hhqec.Problem.from_circuit(data / f"heavy-hex-demo/{_SCALED}.stim"), Reference(data, _SCALED)
    model = hhqec.ModelConfig(kind="steered", width=width, arguments=_NETWORK_ALONE)
    trainer = hhqec.TrainerConfig(steps=steps, batch_size=_BATCH, validations=1, validation_shots=2000)
    decoder = hhqec.fit(problem, model=model, trainer=trainer, progress=False)
    with FlopCounterMode(display=False) as counter:
        decoder.network(torch.zeros(1, problem.num_detectors)).sum().backward()
    row = {"width": width, "weights": sum(each.numel() for each in decoder.network.parameters()), "steps": steps}
    row["flops"] = counter.get_total_flops() * steps * _BATCH
    row["ratio"], row["ratio_error"] = paired_ratio(
        reference.costs(decoder.decode_batch(reference.shots)), reference.doubt
    )
    print(row, flush=True)
    return row


def draw(rows: list[dict[str, Any]], beliefs: float) -> None:
    figure = Figure(figsize=(6.4, 4), layout="constrained")
    axes = figure.subplots()
    for width, colour in zip(_WIDTHS, COLOURS, strict=False):
        own = [row for row in rows if row["width"] == width]
        flops, ratios, errors = ([row[key] for row in own] for key in ("flops", "ratio", "ratio_error"))
        axes.errorbar(flops, ratios, errors, fmt="o-", color=colour, label=f"{own[0]['weights']:,} weights")
    axes.axhline(beliefs, color="0.4", linestyle=":", label="belief propagation in the network's place")
    axes.set(xscale="log", xlabel="the network's operations in training", ylabel="errors over the reference's")
    axes.set(title="The steered network without beliefs: d=5, X basis", ylim=(1, None))
    axes.legend()
    save_figure(figure, PICTURES / "steered_scale.png")


def scale(data: Path) -> None:
    rows = [scaled(data, width, steps) for width in _WIDTHS for steps in _STEPS]
    write_table(RESULTS / "steered_scale.csv", rows)
    untrained = hhqec.DecoderModule(data / f"heavy-hex-demo/{_SCALED}.stim", "steered").network.decoder()
    reference = Reference(data, _SCALED)
    draw(rows, paired_ratio(reference.costs(untrained.decode_batch(reference.shots)), reference.doubt)[0])
    slope, _ = np.polyfit(np.log([row["flops"] for row in rows]), np.log([row["ratio"] - 1 for row in rows]), 1)
    print(f"The excess over the reference goes as the operations to the power {slope:.2f}.")


def a100(data: Path) -> None:
    """What a step of `steered_a100` asks of a GPU, counted on meta tensors, with and without the beliefs."""
    problem, rows = hhqec.Problem.from_circuit(data / f"heavy-hex-demo/{_SCALED}.stim"), []
    model, trainer = named_config("steered_a100")
    for name, keys in {"default": {}, "as on the curve": _NETWORK_ALONE}.items():
        plan = DecoderMaker(problem, replace(model, arguments=keys), trainer, labels="reduce", seed=0).plan
        assert plan is not None
        rows.append({"keys": name} | count_step(plan, steps=2))
    write_table(RESULTS / "steered_a100.csv", rows)


def main(data: Path, parts: list[str]) -> None:
    keep_freed_memory()
    if "circuits" in parts:
        names = [file.stem for file in sorted(data.glob("heavy-hex-demo/*.stim"))]
        write_table(RESULTS / "steered.csv", [row for name in names for row in on_circuit(data, name)])
    if "scale" in parts:
        scale(data)
    if "a100" in parts:
        a100(data)


if __name__ == "__main__":
    main(Path(sys.argv[1]), sys.argv[2:] or ["circuits", "scale", "a100"])
