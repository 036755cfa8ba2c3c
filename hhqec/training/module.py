"""The LightningModule around a network."""

from collections.abc import Iterable
from typing import Any

import lightning
import torch
from torch import Tensor

from hhqec.config import TrainerConfig
from hhqec.models.network import Network
from hhqec.problems.sampler import Batch
from hhqec.training.soap import Soap

_WARM_UP_SHARE, _DECAY_SHARE = 0.03, 0.7


def make_optimizer(parameters: Iterable[Tensor], config: TrainerConfig) -> torch.optim.Optimizer:
    assert config.lr is not None
    if config.optimizer == "adam":
        return torch.optim.Adam(parameters, config.lr, fused=True)
    return (Soap if config.optimizer == "soap" else torch.optim.SGD)(parameters, config.lr)


def learning_rate(config: TrainerConfig, step: int) -> float:
    """A function of the step alone, so a checkpoint needs no scheduler."""
    assert config.lr is not None and config.steps
    if config.schedule == "constant":
        return config.lr
    return config.lr * min((step + 1) / (_WARM_UP_SHARE * config.steps), 1, (1 - step / config.steps) / _DECAY_SHARE)


class DecoderModule(lightning.LightningModule):
    def __init__(self, network: Network, config: TrainerConfig) -> None:
        super().__init__()
        self.network, self.config = network, config

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return make_optimizer(self.parameters(), self.config)

    def on_train_batch_start(self, batch: Any, batch_idx: int) -> None:
        self.trainer.optimizers[0].param_groups[0]["lr"] = learning_rate(self.config, self.global_step)

    def training_step(self, batch: Batch) -> Tensor:
        return self.network.loss(batch)
