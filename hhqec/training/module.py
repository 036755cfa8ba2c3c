"""The LightningModule around a network."""

import copy
import math
from typing import Any

import lightning
import torch
from torch import Tensor
from torch.nn import functional

from hhqec.config import ModelConfig, TrainerConfig
from hhqec.decoders.calibration import own_shots
from hhqec.decoders.file import Provenance
from hhqec.decoders.neural import NeuralDecoder
from hhqec.errors import InputError
from hhqec.models.choice import build_network
from hhqec.models.custom import NetworkSource
from hhqec.models.network import Network
from hhqec.problems.problem import ProblemSource, as_problem
from hhqec.problems.sampler import Batch
from hhqec.training.data import ShotDataModule
from hhqec.training.presets import named_config
from hhqec.training.soap import Soap
from hhqec.training.sources import FixedSet, MergedBatch
from hhqec.training.teacher import TaughtBatch

_WARM_UP_SHARE, _DECAY_SHARE, _OPEN_ENDED_WARM_UP = 0.03, 0.7, 50
_VALIDATIONS_IN_CALIBRATION, _CALIBRATION_BLOCK = 10, 1 << 15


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
        lr = self.network.recipe()["lr"] if lr is None else lr
        checked = TrainerConfig(lr=lr, optimizer=optimizer, schedule=schedule)
        self.save_hyperparameters({"lr": checked.lr, "optimizer": checked.optimizer, "schedule": checked.schedule})
        self.provenance = Provenance(tags={"model": self.network.family})
        # The figures of the latest validation or test.
        self.figures: dict[str, float] = {}
        self._data: ShotDataModule | None = None
        self._scheduled: torch.optim.Optimizer | None = None
        self._shots_trained = 0
        self._adapted_to: list[dict[str, str]] = []

    def forward(self, detectors: Tensor) -> Tensor:
        """(shots, detectors) to the log-odds of each observable's flip, before calibration."""
        return self.network.logits(detectors)

    def decoder(self) -> NeuralDecoder:
        """A decoder with a copy of the present weights, and probabilities calibrated on shots of its own.

        After training on measured shots, those are the validation shots.
        """
        decoder = NeuralDecoder(self.network.finished(), copy.deepcopy(self.provenance))
        if self._data and self._data.measured:
            validation = self._data.source.validation
            if isinstance(self._data.source, FixedSet) and validation.observables.shape[1]:
                decoder.network.refine(self._data.source.shots, validation)
            decoder.calibrate(validation.split(_CALIBRATION_BLOCK) if validation.observables.shape[1] else [])
        elif self._data and not self.provenance.measured:
            # In proportion to the rest of the run, so that a quick trial stays quick.
            validated = _VALIDATIONS_IN_CALIBRATION * len(self._data.source.validation.detectors)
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
        data = getattr(self.trainer, "datamodule", None)
        if not isinstance(data, ShotDataModule):
            return
        ours, theirs = ((each.num_detectors, each.num_observables) for each in (self.problem, data.problem))
        if ours != theirs:
            raise InputError(
                f"The module is for {self.problem}, and the data for {data.problem}. Give both one problem."
            )
        if self.network.needs_labels and not data.source.validation.labels.shape[1]:
            raise InputError("These shots do not tell the errors that model.head=bits learns. Use model.head=class.")
        if not self.network.learns_rates and not data.source.validation.observables.shape[1]:
            raise InputError("Only model=likelihood learns without the true observable flips. Add them to the shots.")
        if stage == "fit":
            if self.network.training_labels:
                data.source.label_training(self.network.training_labels)
            if data.measured and data.measured.record not in self._adapted_to:
                self.network = self.network.adapted_to(data.measured.batch)
                self._adapted_to.append(data.measured.record)
            self._data = data
            self._remember([data.measured.record] if data.measured else [])

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint["hhqec_measured"] = self.provenance.measured

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        self._remember(checkpoint.get("hhqec_measured", []))

    def on_train_start(self) -> None:
        self._log_interval = max(1, getattr(self.trainer, "log_every_n_steps", 1))
        self._last_step = float(self.trainer.estimated_stepping_batches)
        self._count_shots()

    def on_train_batch_start(self, batch: Any, batch_idx: int) -> None:
        """The rate is a function of the step alone, so a resumed Trainer may have another number of steps."""
        if self._scheduled is not None and self.hparams["schedule"] == "decay" and not self.lr_schedulers():
            for group in self._scheduled.param_groups:
                group["lr"] = self.hparams["lr"] * _decay(self.global_step, self._last_step)

    def loss(self, batch: Any) -> Tensor:
        if isinstance(batch, TaughtBatch) and self.network.takes_teacher:
            return self.network.taught_loss(batch.detectors, batch.posterior)
        if isinstance(batch, MergedBatch):
            losses = functional.binary_cross_entropy_with_logits(
                self.network(batch.detectors), batch.labels, batch.shares
            )
            return losses * len(batch.shares)
        return self.network.loss(_as_batch(batch))

    def training_step(self, batch: Any, batch_idx: int) -> Tensor:
        loss = self.loss(batch)
        # Logging costs as much as a small network's step, so it happens only when a logger will write.
        if batch_idx == 0 or (self.global_step + 1) % self._log_interval == 0:
            self.log("train/loss", loss, batch_size=len(batch[0]))
        return loss

    def on_train_batch_end(self, *_: Any) -> None:
        self._count_shots()

    def on_validation_epoch_start(self) -> None:
        self._sums = torch.zeros(3, dtype=torch.float64, device=self.device)

    def validation_step(self, batch: Batch, batch_idx: int) -> None:
        batch = _as_batch(batch)
        flips, loss = self.network.validate(batch)
        wrong = (flips != batch.observables).any(1)
        self._has_observables = bool(batch.observables.shape[1])
        self._sums += torch.stack([loss.new_tensor(len(wrong)), loss * len(wrong), wrong.sum()])

    def on_validation_epoch_end(self) -> None:
        self._log_figures("val")

    def on_test_epoch_start(self) -> None:
        self.on_validation_epoch_start()

    def test_step(self, batch: Batch, batch_idx: int) -> None:
        self.validation_step(batch, batch_idx)

    def on_test_epoch_end(self) -> None:
        self._log_figures("test")

    def predict_step(self, batch: Batch, batch_idx: int) -> Tensor:
        return self.network.predict(batch[0])[0]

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
        if network is None or isinstance(network, ModelConfig):
            config = network or ModelConfig()
            return build_network(self.problem, config, config.target)
        if not callable(network):
            raise InputError(f"network cannot be of type {type(network).__name__}. Give a torch.nn.Module.")
        return build_network(self.problem, ModelConfig(), network)


def _decay(step: int, last_step: float) -> float:
    """The learning rate as a share of its peak. Lightning gives -1 or infinity where training has no last step."""
    if not 0 < last_step < math.inf:
        return min((step + 1) / _OPEN_ENDED_WARM_UP, 1)
    return max(0, min((step + 1) / (_WARM_UP_SHARE * last_step), 1, (1 - step / last_step) / _DECAY_SHARE))


def _as_batch(batch: Any) -> Batch:
    """Another loader may give just detectors and observables."""
    return Batch(batch[0], batch[1], batch[2] if len(batch) > 2 else batch[0][:, :0])
