"""hhqec check."""

from dataclasses import dataclass, field

import torch

from hhqec.base.errors import InputError, check_at_least, check_choice
from hhqec.base.hardware import checked_device, hardware, unusable_gpu
from hhqec.base.text_table import aligned, tabulated
from hhqec.commands.application import Application
from hhqec.node.benchmark import EXPLANATION, PARTS, Benchmark
from hhqec.node.checks import run_checks
from hhqec.runs.settings import Invocation


@dataclass(frozen=True)
class CheckSettings:
    device: str = "auto"
    devices: int | None = None
    benchmark: list[str] = field(default_factory=lambda: ["sampling", "decoding", "training"])

    def __post_init__(self) -> None:
        check_choice("device", self.device, ("auto", "cuda", "cpu"))
        check_at_least(1, devices=self.devices)
        for part in self.benchmark:
            check_choice("benchmark", part, PARTS)


def main(words: list[str]) -> None:
    Application("check", CheckSettings, words).run(_check)


def _check(settings: CheckSettings, _: Invocation) -> None:
    has_gpu = torch.cuda.is_available() or unusable_gpu()
    device = settings.device if settings.device != "auto" else "cuda" if has_gpu else "cpu"
    checked_device(device)
    print(f"Checking {device} with torch {torch.__version__}: {hardware()}\n", flush=True)
    ranks = settings.devices or (torch.cuda.device_count() if device == "cuda" else 2)
    outcomes = run_checks(device, ranks)
    lines = [
        [each.model, each.precision, each.check, "ok" if each.passed else "FAILED", each.detail] for each in outcomes
    ]
    print(aligned([["model", "precision", "check", "result", "detail"], *lines]), flush=True)
    if failures := sum(not each.passed for each in outcomes):
        raise InputError(f"{failures} of {len(outcomes)} checks failed. Do not rely on those models on this node.")
    print(f"\nAll {len(outcomes)} checks passed.")
    torch.set_num_threads(1)  # As Stim and PyMatching have.
    benchmark = Benchmark(device)
    for part in settings.benchmark:
        print(f"\n{part}: {EXPLANATION}\n{aligned(tabulated(list(getattr(benchmark, part)())))}", flush=True)
