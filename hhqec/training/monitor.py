"""Progress, validation and early stopping."""

import math
import time
from collections.abc import Callable
from typing import Any

import lightning
import torch
from torch import Tensor

from hhqec.decoders.protocol import Decoder
from hhqec.errors import InputError
from hhqec.models.network import Network
from hhqec.problems.sampler import Batch
from hhqec.progress import progress_bar
from hhqec.stats.counting import count_all
from hhqec.training.data import ShotData

Metrics = dict[str, float]
_VALIDATION_BLOCK = 2048


class Monitor(lightning.Callback):
    """Validates by the global step, which survives a restart where Lightning's batch counters need not."""

    def __init__(
        self,
        network: Network,
        data: ShotData,
        baselines: list[Decoder],
        on_metrics: Callable[[list[Metrics]], None],
        *,
        progress: bool,
    ) -> None:
        self._network, self._data, self._on_metrics, self._progress = network, data, on_metrics, progress
        self._baselines = baselines
        self.history: list[Metrics] = []
        self.best_weights: dict[str, Tensor] = {}
        self.seconds = 0.0

    @property
    def best_step(self) -> int | None:
        """The step whose weights are kept, if training stops early."""
        measured = [metrics for metrics in self.history if "val/loss" in metrics]
        return int(min(measured, key=lambda metrics: metrics["val/loss"])["step"]) if measured else None

    def state_dict(self) -> dict[str, Any]:
        return {"history": self.history, "best_weights": self.best_weights, "seconds": self.seconds}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.history, self.best_weights, self.seconds = state["history"], state["best_weights"], state["seconds"]

    def on_train_start(self, trainer: lightning.Trainer, _: lightning.LightningModule) -> None:
        hidden = not (self._progress and trainer.is_global_zero)
        self._bar = progress_bar(
            "training", "step", total=trainer.max_steps, initial=trainer.global_step, disable=hidden
        )
        tallies = count_all(self._baselines, [self._data.validation])
        self._baseline_rates = {
            decoder.name: tally.rate for decoder, tally in zip(self._baselines, tallies, strict=True)
        }
        self._losses: list[Tensor] = []
        if self._data.stops_early and not self.history:
            self._validate(trainer)
        trainer.should_stop = self._out_of_patience()
        self._clock = time.perf_counter()

    def on_train_batch_end(self, trainer: lightning.Trainer, _: Any, outputs: Any, *__: Any) -> None:
        self.seconds += time.perf_counter() - self._clock
        self._bar.update()
        self._losses = [*self._losses[-99:], outputs["loss"]]
        step, stages = trainer.global_step, self._data.config.validations
        if step * stages // trainer.max_steps > (step - 1) * stages // trainer.max_steps:
            self._validate(trainer)
            trainer.should_stop = self._out_of_patience()
        self._clock = time.perf_counter()

    def on_train_end(self, *_: Any) -> None:
        self._bar.close()

    def on_exception(self, *_: Any) -> None:
        if hasattr(self, "_bar"):
            self._bar.close()

    def _validate(self, trainer: lightning.Trainer) -> None:
        network, shots = self._network, self._data.validation.to(trainer.strategy.root_device)
        if not all(parameter.isfinite().all() for parameter in network.parameters()):
            raise InputError("Training diverged: the weights are no longer finite. Lower trainer.lr.")
        metrics = {"step": trainer.global_step, **_measure(network, shots, with_loss=self._data.stops_early)}
        rate = metrics["val/logical_error_rate"]
        metrics |= {f"val/ratio_to_{name}": rate / other for name, other in self._baseline_rates.items() if other}
        if self._losses:
            metrics["train/loss"] = float(torch.stack(self._losses).mean())
            metrics["train/shots_per_second"] = trainer.global_step * self._data.batch_size / self.seconds
            self._losses = []
        if self._data.stops_early and metrics["val/loss"] < min(
            (m["val/loss"] for m in self.history), default=math.inf
        ):
            self.best_weights = {name: tensor.cpu().clone() for name, tensor in network.state_dict().items()}
        self.history.append(metrics)
        self._bar.set_postfix_str(f"validation error rate {rate:.4g}", refresh=False)
        if trainer.is_global_zero:
            self._on_metrics(self.history)

    def _out_of_patience(self) -> bool:
        losses = [metrics["val/loss"] for metrics in self.history if "val/loss" in metrics]
        return bool(losses) and len(losses) - 1 - losses.index(min(losses)) >= self._data.config.patience


@torch.no_grad()
def _measure(network: Network, shots: Batch, *, with_loss: bool) -> Metrics:
    total = len(shots.detectors)
    blocks = [shots.take(slice(start, start + _VALIDATION_BLOCK)) for start in range(0, total, _VALIDATION_BLOCK)]
    errors = sum(int((network.predict(block.detectors)[0] != block.observables).any(1).sum()) for block in blocks)
    metrics = {"val/logical_error_rate": errors / total}
    if with_loss:
        metrics["val/loss"] = sum(float(network.loss(block)) * len(block.detectors) for block in blocks) / total
    return metrics
