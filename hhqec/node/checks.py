"""Short trainings that show whether a device gives the CPU's results."""

import json
import os
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager, redirect_stderr, suppress
from dataclasses import dataclass
from functools import cached_property, partial
from io import StringIO
from pathlib import Path
from typing import Any, NamedTuple

import lightning
import numpy as np
import torch
from lightning.pytorch.callbacks import LambdaCallback

from hhqec.base.errors import first_line
from hhqec.base.progress import progress_bar
from hhqec.decoders.file import hash_weights
from hhqec.models.config import ModelConfig
from hhqec.models.network import Network, frozen_copy
from hhqec.problems.builtin import make_problem
from hhqec.problems.problem import LEAKS, Problem
from hhqec.problems.structure import with_rates
from hhqec.runs.making import DecoderMaker
from hhqec.shots.measured import as_measured
from hhqec.sums.exact import ExactSum
from hhqec.training.config import TrainerConfig
from hhqec.training.loop import products_as_in_training, train
from hhqec.training.plan import Plan
from hhqec.transmons.leakage import Leakage
from hhqec.transmons.problem import on_transmons

_PRECISIONS = ("32-true", "bf16-mixed")
_STEPS, _SHOTS, _SAMPLED_SHOTS, _DDP_SECONDS = 40, 2000, 50_000, 600
_STOPPED_STEP = 30
# Rounding differs between devices, so their trainings part ways. What they have gained must agree to this share.
_GAIN_TOLERANCE = 0.25
_MOST_SIGMAS, _DDP_EXCESS = 5.5, 1.05
# A network's products are rounded to TF32 or to bfloat16, and these allow for that.
_LOSS_TOLERANCE = {"32-true": 2e-3, "bf16-mixed": 2e-2}
_LEAST_AGREEMENT = {"32-true": 0.995, "bf16-mixed": 0.98}
# The sum must keep float32 under either. Rounding its factors to TF32 would miss this limit a hundred times over.
_SUM_TOLERANCE = 1e-4


class CheckResult(NamedTuple):
    model: str
    precision: str
    check: str
    passed: bool
    detail: str


Verdict = tuple[bool, str]


@dataclass
class _Case:
    """A default model on a small problem of its kind. If it is `measured`, it starts from rates that are too high."""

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
        plan = DecoderMaker(start, self.model, config, labels="reduce", seed=0, measured=shots).plan
        assert plan is not None
        return plan

    def loss(self, network: Network) -> float:
        """Return the network's loss on shots that no training has seen."""
        batch = self.problem.sampler(labels=network.targets.labels).sample(_SHOTS, seed=2)
        batch = batch.to(next(network.parameters()).device)
        with torch.no_grad():
            return float(network.loss(batch) if network.targets.labels == LEAKS else network.validate(batch)[1])

    @cached_property
    def first_loss(self) -> float:
        return self.loss(self.plan("cpu", _PRECISIONS[0]).network)

    @cached_property
    def cpu_gain(self) -> float:
        return self.gain(train(self.plan("cpu", _PRECISIONS[0]), progress=False).network)

    def gain(self, network: Network) -> float:
        return self.first_loss - self.loss(network)


def run_checks(device: str, ranks: int) -> list[CheckResult]:
    small, wide = (make_problem("circuit", d=d, p=0.002, rounds=2) for d in (3, 5))
    # Without leakage, the steered model starts at the optimum, and has nothing to learn.
    leaky = on_transmons(small, leakage=Leakage(gate=0.01, measure=0.03), readout="analog")
    cases = [
        _Case("ffnn", make_problem("depolarizing", d=5, p=0.005), ModelConfig()),
        _Case("likelihood", small, ModelConfig(kind="likelihood", new_faults=False), measured=True),
        _Case("steered", leaky, ModelConfig(kind="steered", width=16)),
        _Case("leak finder", leaky, ModelConfig(kind="steered", learns_from=LEAKS)),
        _Case("recurrent", small, ModelConfig(kind="recurrent", width=32)),
    ]
    checks: dict[tuple[str, str, str], Callable[[], Verdict]] = {("", "", "sampling"): partial(_samples, wide, device)}
    checks |= {("", precision, "exact sum"): partial(_sums, small, device, precision) for precision in _PRECISIONS}
    for case in cases:
        for precision in _PRECISIONS:
            trial = _Training(case, device, precision)
            steps = {"training": trial.trains, "decoding": trial.decodes, "resuming": trial.resumes}
            checks |= {(case.name, precision, name): step for name, step in steps.items()}
    if ranks > 1:
        checks["ffnn", _PRECISIONS[0], f"DDP, {ranks} ranks"] = partial(_distributes, device, ranks)
    bar = progress_bar("checking", "check", iterable=checks.items(), leave=False)
    return [CheckResult._make((*names, *_verdict(check))) for names, check in bar]


def _verdict(check: Callable[[], Verdict]) -> Verdict:
    try:
        with redirect_stderr(StringIO()):
            return check()
    except Exception as error:  # A broken node fails in any way, and the other checks are still of use.
        return False, f"{type(error).__name__}: {first_line(error)}"


@dataclass
class _Training:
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
        """Compare the device, under the precision of its training, with the CPU in float32, on the same weights."""
        shots = self.case.problem.sampler().sample(_SHOTS, seed=3).detectors
        on_cpu = frozen_copy(self._network).cpu()
        with torch.no_grad():
            expected_flips, expected_loss = on_cpu.predict(shots).flips, self.case.loss(on_cpu)
            with _as_in_training(self.device, self.precision):
                flips, loss = self._network.predict(shots.to(self.device)).flips.cpu(), self.case.loss(self._network)
        agreement = float((flips == expected_flips).all(1).float().mean())
        difference = abs(loss / expected_loss - 1)
        passed = agreement >= _LEAST_AGREEMENT[self.precision] and difference < _LOSS_TOLERANCE[self.precision]
        return bool(passed), f"{agreement:.2%} of predictions are the CPU's, and the loss is within {difference:.0e}"

    def resumes(self) -> Verdict:
        steps: list[int] = []

        def count_and_stop_once(trainer: lightning.Trainer, *_: Any) -> None:
            steps.append(trainer.global_step)
            if len(steps) == _STOPPED_STEP:
                raise InterruptedError

        callbacks = [LambdaCallback(on_train_batch_start=count_and_stop_once)]
        with tempfile.TemporaryDirectory() as folder:
            with suppress(InterruptedError):
                self._trained(folder=Path(folder), callbacks=callbacks)
            resumed = self._trained(folder=Path(folder), callbacks=callbacks)
        if not 0 < (again := len(steps) - _STOPPED_STEP) < _STEPS:
            return False, f"it ran {again} of {_STEPS} steps again"
        if hash_weights(resumed.state_dict()) == hash_weights(self._network.state_dict()):
            return True, "the weights of an unbroken run"
        # A GPU adds numbers in no fixed order.
        gain, expected = self.case.gain(resumed), self.case.gain(self._network)
        passed = self.device != "cpu" and abs(gain - expected) < _GAIN_TOLERANCE * expected
        return passed, f"the loss falls by {gain:.3g}, and in an unbroken run by {expected:.3g}"

    def _trained(self, **options: Any) -> Network:
        return train(self.case.plan(self.device, self.precision), progress=False, **options).network.eval()


@contextmanager
def _as_in_training(device: str, precision: str) -> Iterator[None]:
    autocast = torch.autocast(device, torch.bfloat16, enabled=precision == "bf16-mixed")
    with products_as_in_training(TrainerConfig(accelerator=device)), autocast:
        yield


def _sums(problem: Problem, device: str, precision: str) -> Verdict:
    """Compare the shots' log-likelihoods and their gradient, as a fit on the device gets them, with float64's."""
    layer, shots = ExactSum(problem), problem.sampler().sample(_SHOTS, seed=4).detectors

    def figures(total: Callable[[torch.Tensor], torch.Tensor], rates: torch.Tensor) -> list[torch.Tensor]:
        likelihoods = total(rates.requires_grad_()).logsumexp(1)
        (gradient,) = torch.autograd.grad(likelihoods.mean(), rates)
        return [each.detach().cpu().double() for each in (likelihoods, gradient * rates)]

    expected = figures(partial(layer, shots), layer.rates.clone())
    form = layer.in_torch(torch.device(device))
    with _as_in_training(device, precision):
        found = figures(partial(form, shots.to(device)), layer.rates.to(device, torch.float32)[None])
    worst = max(float((ours - theirs).abs().max()) for ours, theirs in zip(found, expected, strict=True))
    return worst < _SUM_TOLERANCE, f"log-likelihoods and their gradient are within {worst:.0e} of float64's"


def _samples(problem: Problem, device: str) -> Verdict:
    batch = problem.sampler(device).sample(_SAMPLED_SHOTS, seed=0)
    rates, expected = torch.cat(batch[:2], dim=1).float().mean(0).cpu().numpy(), problem.flip_rates
    sigmas = np.abs(rates - expected) / np.sqrt(expected * (1 - expected) / _SAMPLED_SHOTS)
    worst = float(sigmas.max())
    return worst < _MOST_SIGMAS, f"{len(rates)} flip rates, the worst {worst:.1f} sigma from the exact one"


def _distributes(device: str, ranks: int) -> Verdict:
    """Check a run with DDP, started as a user would.

    Slurm's variables are left out, so that it starts its own ranks on this node.
    """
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
