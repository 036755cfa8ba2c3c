"""Short trainings that show whether a device gives the CPU's results."""

import json
import os
import subprocess
import sys
import tempfile
from collections.abc import Callable
from contextlib import redirect_stderr, suppress
from dataclasses import dataclass
from functools import cached_property, partial
from io import StringIO
from pathlib import Path
from typing import Any, NamedTuple

import lightning
import numpy as np
import torch

from hhqec.base.errors import first_line
from hhqec.base.progress import progress_bar
from hhqec.decoders.file import hash_weights
from hhqec.models.config import ModelConfig
from hhqec.models.network import Network, frozen_copy
from hhqec.problems.builtin import make_problem
from hhqec.problems.problem import Problem
from hhqec.problems.structure import with_rates
from hhqec.runs.job import Job
from hhqec.shots.measured import as_measured
from hhqec.training.config import TrainerConfig
from hhqec.training.loop import train
from hhqec.training.plan import Plan
from hhqec.transmons.leakage import Leakage
from hhqec.transmons.problem import on_transmons

_PRECISIONS = ("32-true", "bf16-mixed")
_STEPS, _SHOTS, _SAMPLED_SHOTS, _DDP_SECONDS = 40, 2000, 50_000, 600
# Rounding differs between devices, so their trainings part ways. What they have gained must agree to this share.
_GAIN_TOLERANCE = 0.25
_LOSS_TOLERANCE, _LEAST_AGREEMENT, _MOST_SIGMAS, _DDP_EXCESS = 1e-3, 0.995, 5.5, 1.05


class Outcome(NamedTuple):
    model: str
    precision: str
    check: str
    passed: bool
    detail: str


Verdict = tuple[bool, str]


@dataclass
class _Case:
    """A default model on a small problem of its kind. One that is `measured` starts from rates that are too high."""

    name: str
    problem: Problem
    model: ModelConfig
    measured: bool = False

    def plan(self, device: str, precision: str) -> Plan:
        config = TrainerConfig(
            steps=_STEPS, batch_size=128, validations=2, validation_shots=64, accelerator=device, precision=precision
        )
        start, shots = self.problem, None
        if self.measured:
            start = with_rates(start, {symptom: 3 * p for symptom, p in start.faults.items()})
            shots = as_measured(self.problem.sampler().sample(_SHOTS, seed=1)[:2], start)
        plan = Job(start, self.model, config, labels="reduce", seed=0, measured=shots).plan
        assert plan is not None
        return plan

    def loss(self, network: Network) -> float:
        """On shots that no training has seen."""
        batch = self.problem.sampler(labels=network.targets.faults).sample(_SHOTS, seed=2)
        with torch.no_grad():
            return float(network.validate(batch.to(next(network.parameters()).device))[1])

    @cached_property
    def first_loss(self) -> float:
        return self.loss(self.plan("cpu", _PRECISIONS[0]).network)

    @cached_property
    def cpu_gain(self) -> float:
        return self.gain(train(self.plan("cpu", _PRECISIONS[0]), progress=False).network)

    def gain(self, network: Network) -> float:
        return self.first_loss - self.loss(network)


def run_checks(device: str, ranks: int) -> list[Outcome]:
    small, wide = (make_problem("circuit", d=d, p=0.002, rounds=2) for d in (3, 5))
    # Without leakage, the steered model starts at the optimum, and has nothing to learn.
    leaky = on_transmons(small, leakage=Leakage(gate=0.01, measure=0.03), readout="analog")
    cases = [
        _Case("ffnn", make_problem("depolarizing", d=5, p=0.005), ModelConfig()),
        _Case("likelihood", small, ModelConfig(kind="likelihood", new_faults=False), measured=True),
        _Case("steered", leaky, ModelConfig(kind="steered", width=16)),
        _Case("recurrent", small, ModelConfig(kind="recurrent", width=32)),
    ]
    checks: dict[tuple[str, str, str], Callable[[], Verdict]] = {("", "", "sampling"): partial(_samples, wide, device)}
    for case in cases:
        for precision in _PRECISIONS:
            trial = _Trial(case, device, precision)
            steps = {"training": trial.trains, "decoding": trial.decodes, "resuming": trial.resumes}
            checks |= {(case.name, precision, name): step for name, step in steps.items()}
    if ranks > 1:
        checks["ffnn", _PRECISIONS[0], f"DDP, {ranks} ranks"] = partial(_distributes, device, ranks)
    bar = progress_bar("checking", "check", iterable=checks.items(), leave=False)
    return [Outcome._make((*names, *_verdict(check))) for names, check in bar]


def _verdict(check: Callable[[], Verdict]) -> Verdict:
    try:
        with redirect_stderr(StringIO()):
            return check()
    except Exception as error:  # A broken node fails in any way, and the other checks are still of use.
        return False, f"{type(error).__name__}: {first_line(error)}"


@dataclass
class _Trial:
    case: _Case
    device: str
    precision: str

    @cached_property
    def _network(self) -> Network:
        return self._trained()

    def trains(self) -> Verdict:
        gain, expected = self.case.gain(self._network), self.case.cpu_gain
        passed = abs(gain - expected) < _GAIN_TOLERANCE * expected
        return passed, f"the loss falls by {gain:.3g}, and on the CPU by {expected:.3g}"

    def decodes(self) -> Verdict:
        """The same weights and the same shots on both devices."""
        here, shots = self._network, self.case.problem.sampler().sample(_SHOTS, seed=3).detectors
        there = frozen_copy(here).cpu()
        with torch.no_grad():
            flips = here.predict(shots.to(self.device)).flips.cpu(), there.predict(shots).flips
        agreement = float((flips[0] == flips[1]).all(1).float().mean())
        difference = abs(self.case.loss(here) / self.case.loss(there) - 1)
        passed = agreement >= _LEAST_AGREEMENT and difference < _LOSS_TOLERANCE
        return bool(passed), f"{agreement:.2%} of predictions are the CPU's, and the loss is within {difference:.0e}"

    def resumes(self) -> Verdict:
        with tempfile.TemporaryDirectory() as folder:
            with suppress(_HalfwayError):
                self._trained(folder=Path(folder), callbacks=[_StopLate()])
            count = _CountSteps()
            resumed = self._trained(folder=Path(folder), callbacks=[count])
        if not 0 < count.steps < _STEPS:
            return False, f"it ran {count.steps} of {_STEPS} steps again"
        if hash_weights(resumed.state_dict()) == hash_weights(self._network.state_dict()):
            return True, "the weights of an unbroken run"
        # A GPU adds numbers in no fixed order.
        gain, expected = self.case.gain(resumed), self.case.gain(self._network)
        passed = self.device != "cpu" and abs(gain - expected) < _GAIN_TOLERANCE * expected
        return passed, f"the loss falls by {gain:.3g}, and in an unbroken run by {expected:.3g}"

    def _trained(self, **options: Any) -> Network:
        return train(self.case.plan(self.device, self.precision), progress=False, **options).network.eval()


class _HalfwayError(Exception):
    pass


class _StopLate(lightning.Callback):
    def on_train_batch_start(self, trainer: lightning.Trainer, *_: Any) -> None:
        if trainer.global_step == 3 * _STEPS // 4:
            raise _HalfwayError


class _CountSteps(lightning.Callback):
    steps = 0

    def on_train_batch_end(self, *_: Any) -> None:
        self.steps += 1


def _samples(problem: Problem, device: str) -> Verdict:
    batch = problem.sampler(device).sample(_SAMPLED_SHOTS, seed=0)
    rates, expected = torch.cat(batch[:2], dim=1).float().mean(0).cpu().numpy(), problem.flip_rates
    sigmas = np.abs(rates - expected) / np.sqrt(expected * (1 - expected) / _SAMPLED_SHOTS)
    return bool(
        sigmas.max() < _MOST_SIGMAS
    ), f"{len(rates)} flip rates, the worst {sigmas.max():.1f} sigma from the exact one"


def _distributes(device: str, ranks: int) -> Verdict:
    """As a user would start it. Slurm's variables are left out, so that it starts its own ranks on this node."""
    keys = (
        f"noise=bitflip d=3 trainer.steps=150 shots=50000 trainer.accelerator={device} trainer.devices={ranks} out=run"
    )
    environment = {name: value for name, value in os.environ.items() if not name.startswith("SLURM_")}
    with tempfile.TemporaryDirectory() as folder:
        command = [sys.executable, "-m", "hhqec.train", *keys.split()]
        done = subprocess.run(
            command, cwd=folder, env=environment, capture_output=True, text=True, timeout=_DDP_SECONDS, check=False
        )
        if done.returncode:
            return False, (done.stderr.strip().splitlines() or [f"exit code {done.returncode}"])[-1][:200]
        neural, *_, exact = json.loads(Path(folder, "run/result.json").read_text())["results"]
    return neural["errors"] <= _DDP_EXCESS * exact["errors"], f"{neural['errors']} errors, and exact {exact['errors']}"
