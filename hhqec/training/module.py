"""The LightningModule around a network."""

import copy
import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import lightning
import torch
from torch import Tensor

from hhqec.base.errors import InputError
from hhqec.base.memory import shots_that_fit
from hhqec.base.precision import has_float64
from hhqec.decoders.calibration import VALIDATIONS_IN_CALIBRATION, own_shots
from hhqec.decoders.file import Provenance, problem_from, problem_header
from hhqec.decoders.trained import TrainedDecoder
from hhqec.models.catalogue import family, rebuild
from hhqec.models.config import CUSTOM, ModelConfig
from hhqec.models.custom import NetworkSource
from hhqec.models.network import DEFAULT_RECIPE, Network
from hhqec.models.start import make_start
from hhqec.problems.batches import Batch, TaughtBatch, TrainingBatch
from hhqec.problems.problem import ProblemSource, as_problem, once_per_problem
from hhqec.training.config import TrainerConfig
from hhqec.training.data import ShotDataModule
from hhqec.training.micro_batches import accumulated_loss, gradients_of
from hhqec.training.plan import check_measured
from hhqec.training.presets import named_config
from hhqec.training.soap import Soap

_WARM_UP_SHARE, _DECAY_SHARE, _OPEN_ENDED_WARM_UP = 0.03, 0.7, 50
_CALIBRATION_BLOCK = 1 << 12


class DecoderModule(lightning.LightningModule):
    """Trains a network to decode `problem`, with any Trainer.

    It logs `train/loss`, and `loss` and `logical_error_rate` under `val/` and `test/`.

    Args:
        network: any `nn.Module` from float (shots, detectors) to logits (shots, observables), or its class. A
            `ModelConfig` or a name such as "recurrent" gives one of ours. By default, the problem's default network.
        lr: the peak learning rate. By default it follows the network.
        optimizer: "soap", "adam" or "sgd". For any other, override `configure_optimizers`.
        schedule: "decay" warms up, and falls to zero at the Trainer's last step, if it has one. Or "constant".
    """

    def __init__(
        self,
        problem: ProblemSource,
        network: NetworkSource | ModelConfig | None = None,
        *,
        lr: float | None = None,
        optimizer: str = TrainerConfig.optimizer,
        schedule: str = TrainerConfig.schedule,
    ) -> None:
        super().__init__()
        self.problem = as_problem(problem)
        self.network = self._built(network)
        lr = (DEFAULT_RECIPE | self.network.recipe(taught=False, measured=None))["lr"] if lr is None else lr
        checked = TrainerConfig(lr=lr, optimizer=optimizer, schedule=schedule)
        self.save_hyperparameters({"lr": checked.lr, "optimizer": checked.optimizer, "schedule": checked.schedule})
        self.provenance = Provenance(tags={"model": family(self.network.model["kind"])})
        # The figures of the latest validation or test.
        self.figures: dict[str, float] = {}
        self._data: ShotDataModule | None = None
        self._scheduled: torch.optim.Optimizer | None = None
        self._shots_trained = 0
        # For each purpose, the most shots that the GPU takes at once.
        self._most_shots: dict[str, int] = {}

    @classmethod
    def load_from_checkpoint(cls, checkpoint_path: Any, map_location: Any = None, *more: Any, **arguments: Any) -> Any:
        """Load a module as Lightning does.

        The checkpoint holds the problem and any network of ours. Give your own as `network=`.
        """
        stored = torch.load(checkpoint_path, map_location="cpu", weights_only=True) if _lacks(arguments) else {}
        if hasattr(checkpoint_path, "seek"):
            checkpoint_path.seek(0)
        own = stored.get("hhqec_network")
        if "problem" not in arguments:
            if own is None:
                raise InputError("This checkpoint does not hold its problem. Give problem=, and network= as before.")
            arguments["problem"] = problem_from(own["problem"])
        if "network" not in arguments and own is not None:
            if own["model"]["kind"] == CUSTOM:
                raise InputError(
                    f"The checkpoint holds the weights of {own['model']['target']}, and never imports code. "
                    "Give that network as network=."
                )
            arguments["network"] = rebuild(problem_from(own["problem"]), own["model"])
        return super().load_from_checkpoint(checkpoint_path, map_location, *more, **arguments)

    def forward(self, detectors: Tensor) -> Tensor:
        """Map (shots, detectors) to the log-odds of each observable's flip, before calibration."""
        return self.network.logits(detectors)

    def decoder(self) -> TrainedDecoder:
        """Return a decoder with a copy of the present weights, calibrated on shots of its own.

        After training on measured shots, those are the validation shots.
        """
        return self.finished(self.network.decoder())

    def finished(self, decoder: TrainedDecoder) -> TrainedDecoder:
        """Give a decoder of this training its history, and calibrate it."""
        own, made = copy.deepcopy(self.provenance), decoder.provenance
        decoder.provenance = replace(own, fitted=own.fitted or made.fitted, kept_start=made.kept_start)
        decoder.provenance.reasons += made.reasons
        if self._data and self._data.measured:
            validation = self._data.source.validation
            decoder.calibrate(validation.split(_CALIBRATION_BLOCK) if validation.observables.shape[1] else [])
        elif self._data and not self.provenance.measured:
            # In proportion to the rest of the run, so that a quick trial stays quick.
            validated = VALIDATIONS_IN_CALIBRATION * len(self._data.source.validation.detectors)
            decoder.calibrate(own_shots(self.problem, self._data.seed), max(validated, self._shots_trained))
        elif not self.provenance.measured:
            decoder.calibrate(own_shots(self.problem))
        return decoder

    def configure_optimizers(self) -> torch.optim.Optimizer:
        name, lr = self.hparams["optimizer"], self.hparams["lr"]
        if name == "adam":
            # Lightning cannot clip the gradients of a fused optimiser.
            clips = self._trainer is not None and self.trainer.gradient_clip_val
            self._scheduled = torch.optim.Adam(self.parameters(), lr, fused=not clips)
        else:
            self._scheduled = (Soap if name == "soap" else torch.optim.SGD)(self.parameters(), lr)
        return self._scheduled

    def setup(self, stage: str) -> None:
        self._most_shots = {}
        data = getattr(self.trainer, "datamodule", None)
        if not isinstance(data, ShotDataModule):
            return
        ours, theirs = ((each.num_inputs, each.num_observables) for each in (self.problem, data.problem))
        if ours != theirs:
            raise InputError(
                f"The module is for {self.problem}, and the data for {data.problem}. Give both one problem."
            )
        targets, validation = self.network.targets, data.source.validation
        if data.measured:
            check_measured(self.network, has_observables=bool(validation.observables.shape[1]))
        elif targets.errors and not validation.labels.shape[1]:
            raise InputError("These shots do not tell the errors that model.head=bits learns. Give them labels=.")
        if stage == "fit":
            if targets.labels:
                data.source.label_training(targets.labels)
            if data.measured:
                self.network = self.network.adapted_to(data.measured.batch)
            self._data = data
            self._remember([data.measured.record] if data.measured else [])

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint["hhqec_measured"] = self.provenance.measured
        checkpoint["hhqec_network"] = {"problem": _header_of(self.network.problem), "model": self.network.model}

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        self._remember(checkpoint.get("hhqec_measured", []))

    def on_train_start(self) -> None:
        self._log_interval = max(1, getattr(self.trainer, "log_every_n_steps", 1))
        self._last_step = float(self.trainer.estimated_stepping_batches)
        self._count_shots()

    def on_train_batch_start(self, batch: Any, batch_idx: int) -> None:
        """Set the learning rate.

        It is a function of the step alone, so a resumed Trainer may have another number of steps.
        """
        if self._scheduled is not None and self.hparams["schedule"] == "decay" and not self.lr_schedulers():
            for group in self._scheduled.param_groups:
                group["lr"] = self.hparams["lr"] * _decay(self.global_step, self._last_step)

    def loss(self, batch: Any) -> Tensor:
        return self.network.loss(_as_batch(batch))

    def step_loss(self, batch: Any) -> Tensor:
        """Return `loss(batch)`. On a GPU that cannot hold the whole batch, it is computed in micro-batches."""
        parts = self._fitting_parts(batch, "training", lambda part: gradients_of(self, self.loss(part)))
        return self.loss(batch) if len(parts) == 1 else accumulated_loss(self, self.loss, parts)

    def training_step(self, batch: Any, batch_idx: int) -> Tensor:
        loss = self.step_loss(batch)
        # Logging costs as much as a small network's step, so it happens only when a logger will write.
        if batch_idx == 0 or (self.global_step + 1) % self._log_interval == 0:
            self.log("train/loss", loss, batch_size=len(batch[0]))
        return loss

    def on_train_batch_end(self, *_: Any) -> None:
        self._count_shots()

    def on_validation_epoch_start(self) -> None:
        self._sums = torch.zeros(3, dtype=torch.float64, device=self.device if has_float64(self.device) else "cpu")

    def validation_step(self, batch: Batch, batch_idx: int) -> None:
        for part in self._fitting_parts(_as_batch(batch), "validation", self.network.validate):
            flips, loss = self.network.validate(part)
            wrong = (flips != part.observables).any(1)
            self._has_observables = bool(part.observables.shape[1])
            loss, errors = (each.to(self._sums.device).double() for each in (loss, wrong.sum()))
            self._sums += torch.stack([loss.new_tensor(len(wrong)), loss * len(wrong), errors])

    def on_validation_epoch_end(self) -> None:
        self._log_figures("val")

    def on_test_epoch_start(self) -> None:
        self.on_validation_epoch_start()

    def test_step(self, batch: Batch, batch_idx: int) -> None:
        self.validation_step(batch, batch_idx)

    def on_test_epoch_end(self) -> None:
        self._log_figures("test")

    def predict_step(self, batch: Batch, batch_idx: int) -> Tensor:
        parts = self._fitting_parts(batch, "prediction", lambda part: self.network.predict(part[0]))
        return torch.cat([self.network.predict(part[0]).flips for part in parts])

    def _fitting_parts(self, batch: Any, purpose: str, work: Callable[[Any], object]) -> list[Any]:
        """Split a batch into parts on which `work` fits the GPU. A CPU takes it whole, as does another loader's."""
        if batch[0].is_cpu or not isinstance(batch, Batch | TaughtBatch):
            return [batch]
        if purpose not in self._most_shots:

            def on_rows(rows: Tensor) -> object:
                return work(type(batch)(*(tensor[rows] for tensor in batch)))

            self._most_shots[purpose] = shots_that_fit(self, on_rows, batch.detectors)
        return batch.split(self._most_shots[purpose])

    def _log_figures(self, stage: str) -> None:
        shots, loss, errors = self.trainer.strategy.reduce(self._sums, reduce_op="sum").tolist()
        self.figures = {f"{stage}/loss": loss / shots}
        if self._has_observables:
            self.figures[f"{stage}/logical_error_rate"] = errors / shots
        self.log_dict(self.figures, prog_bar=True, sync_dist=True)

    def _count_shots(self) -> None:
        self._shots_trained = self.global_step * self._data.batch_size if self._data else 0

    def _remember(self, measured: list[dict[str, str]]) -> None:
        self.provenance.measured += [record for record in measured if record not in self.provenance.measured]

    def _built(self, network: NetworkSource | ModelConfig | None) -> Network:
        if isinstance(network, Network):
            return network
        if isinstance(network, str):
            network = named_config(model=network)[0]
        if not (network is None or callable(network) or isinstance(network, ModelConfig)):
            raise InputError(f"network cannot be of type {type(network).__name__}. Give a torch.nn.Module.")
        config, source = (network, None) if isinstance(network, ModelConfig) else (ModelConfig(), network)
        start = make_start(self.problem, config, source=source, needs_network=True)
        if not isinstance(start.model, Network):
            raise InputError(f"model={start.kind} has nothing to train. Use hhqec.fit, or give a network.")
        start.say_what_is_ignored()
        return start.model


_header_of = once_per_problem(problem_header)


def _lacks(arguments: dict[str, Any]) -> bool:
    return not {"problem", "network"} <= arguments.keys()


def _decay(step: int, last_step: float) -> float:
    """Return the learning rate as a share of its peak.

    Where a training has no last step, Lightning gives -1 or infinity for it.
    """
    if not 0 < last_step < math.inf:
        return min((step + 1) / _OPEN_ENDED_WARM_UP, 1)
    return max(0, min((step + 1) / (_WARM_UP_SHARE * last_step), 1, (1 - step / last_step) / _DECAY_SHARE))


def _as_batch(batch: Any) -> Any:
    """Return a batch of ours. A user's own loader may give just the detectors and the observables."""
    if isinstance(batch, TrainingBatch):
        return batch
    return Batch(batch[0], batch[1], batch[2] if len(batch) > 2 else batch[0][:, :0])
