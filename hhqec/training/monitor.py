"""A run's progress bar, its history of validations, and its early stopping."""

import time
from collections.abc import Callable
from typing import Any

import lightning
import torch
from torch import Tensor, nn

from hhqec.base.errors import InputError
from hhqec.base.progress import counted, progress_bar
from hhqec.decoders.protocol import Decoder
from hhqec.stats.counting import block_shots, count_all
from hhqec.training.data import ShotDataModule
from hhqec.training.plateau import rate_share, stale_counts

Metrics = dict[str, float]
_LOSSES_AVERAGED = 100


class Monitor(lightning.Callback):
    """Records the validations, and shows the progress.

    With `patience`, it stops after that many validations that have not lowered the loss by the share `least_gain`,
    and keeps the best weights.

    With `peak_rate`, it also sets the learning rate, as in `plateau.py`.
    """

    def __init__(
        self,
        data: ShotDataModule,
        baseline_rates: Callable[[], dict[str, float]],
        on_metrics: Callable[[list[Metrics]], None],
        *,
        patience: int | None,
        least_gain: float,
        peak_rate: float | None,
        progress: bool,
    ) -> None:
        self._data, self._baseline_rates, self._on_metrics = data, baseline_rates, on_metrics
        self._patience, self._peak_rate, self._progress = patience, peak_rate, progress
        self._least_gain = least_gain
        self.history: list[Metrics] = []
        self._stale: list[int] = []
        self.seconds = 0.0
        self._best_weights: dict[str, Tensor] = {}
        self._stopped = False
        self._losses: list[Tensor] = []
        self._bar = progress_bar("training", "step", disable=True)

    def state_dict(self) -> dict[str, Any]:
        return {
            "history": self.history,
            "best_weights": self._best_weights,
            "seconds": self.seconds,
            "stopped": self._stopped,
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.history, self._best_weights, self.seconds = state["history"], state["best_weights"], state["seconds"]
        self._count_stale()
        self._stopped = state.get("stopped", False) or self._out_of_patience()

    def restore_best(self, network: nn.Module, last_step: int) -> int:
        """Give the network the best weights, if any were kept, and return the step that its weights now come from."""
        if not self._best_weights:
            return last_step
        network.load_state_dict(self._best_weights)
        return int(self.history[self._best_index()]["step"])

    def on_train_start(self, trainer: lightning.Trainer, _: Any) -> None:
        hidden = not (self._progress and trainer.is_global_zero)
        self._bar = progress_bar(
            "training", "step", total=trainer.max_steps, initial=trainer.global_step, disable=hidden
        )
        trainer.should_stop = self._stopped
        self._clock = time.perf_counter()

    def on_train_batch_start(self, trainer: lightning.Trainer, *_: Any) -> None:
        if self._peak_rate is not None:
            for group in trainer.optimizers[0].param_groups:
                group["lr"] = self._peak_rate * rate_share(trainer.global_step, self._stale)

    def on_train_batch_end(self, trainer: lightning.Trainer, _: Any, outputs: Any, *__: Any) -> None:
        self.seconds += time.perf_counter() - self._clock
        self._bar.update(trainer.global_step - self._bar.n)
        self._losses = [*self._losses[1 - _LOSSES_AVERAGED :], outputs["loss"]]
        # Lightning validates before it stops on request, but not after a last step that is off its interval.
        trainer.should_stop |= trainer.global_step == trainer.max_steps
        self._clock = time.perf_counter()

    def on_validation_start(self, *_: Any) -> None:
        self._validating = counted("validating", self._data.val_dataloader(), shown=not self._bar.disable)

    def on_validation_batch_end(self, *_: Any) -> None:
        self._validating.update()

    def on_validation_end(self, trainer: lightning.Trainer, module: Any) -> None:
        self._validating.close()
        if not all(parameter.isfinite().all() for parameter in module.parameters()):
            raise InputError("Training diverged: the weights are no longer finite. Lower trainer.lr.")
        logged = {key: float(value) for key, value in trainer.callback_metrics.items()}
        metrics = {"step": trainer.global_step, **logged, **module.figures}
        if (rate := metrics.get("val/logical_error_rate")) is not None:
            metrics |= {f"val/ratio_to_{name}": rate / r for name, r in self._baseline_rates().items() if r}
            self._bar.set_postfix_str(f"validation error rate {rate:.4g}", refresh=False)
        if self._losses:
            shots = trainer.global_step * trainer.accumulate_grad_batches * self._data.batch_size
            metrics["train/loss"] = float(torch.stack(self._losses).mean()) * trainer.accumulate_grad_batches
            metrics["train/shots_per_second"] = shots / self.seconds
            self._losses = []
        self.history.append(metrics)
        self._count_stale()
        if self._patience and self._best_index() == len(self.history) - 1:
            self._best_weights = {name: tensor.cpu().clone() for name, tensor in module.network.state_dict().items()}
        self._stopped = trainer.should_stop = trainer.should_stop or self._out_of_patience()
        if trainer.is_global_zero:
            self._on_metrics(self.history)
        self._clock = time.perf_counter()

    def on_train_end(self, *_: Any) -> None:
        self._bar.close()

    def on_exception(self, *_: Any) -> None:
        self._bar.close()

    def _best_index(self) -> int:
        losses = [metrics["val/loss"] for metrics in self.history]
        return losses.index(min(losses))

    def _count_stale(self) -> None:
        # The first release recorded a loss only where it could stop early.
        losses = [metrics["val/loss"] for metrics in self.history] if self._patience else []
        self._stale = stale_counts(losses, self._least_gain)

    def _out_of_patience(self) -> bool:
        return self._patience is not None and bool(self._stale) and self._stale[-1] >= self._patience


def baseline_rates(data: ShotDataModule, baselines: Callable[[], list[Decoder]], *, progress: bool) -> dict[str, float]:
    """Return the baselines' error rates on the validation shots."""
    decoders, blocks = baselines(), data.validated.split(block_shots(data.problem))
    tallies = count_all(data.problem, decoders, counted("baselines", blocks, shown=progress))
    return {decoder.name: tally.rate for decoder, tally in zip(decoders, tallies, strict=True)}
