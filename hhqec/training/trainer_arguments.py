"""From a `TrainerConfig` to the arguments of Lightning's Trainer."""

import inspect
from dataclasses import fields
from typing import Any

import lightning
import torch

from hhqec.base.errors import InputError, unknown_key
from hhqec.base.hardware import unusable_gpu
from hhqec.training.config import TrainerConfig
from hhqec.training.ranks import environment

# Arguments that a run sets itself, with the key that takes their place.
_TAKEN = {
    "max_steps": "trainer.steps",
    "max_epochs": "trainer.steps or trainer.epochs",
    "min_epochs": "trainer.min_steps",
    "limit_train_batches": "trainer.steps",
    "fast_dev_run": "trainer.steps",
    "overfit_batches": "trainer.samples",
    "val_check_interval": "trainer.validations",
    "check_val_every_n_epoch": "trainer.validations",
    "num_sanity_val_steps": "trainer.validations",
    "limit_val_batches": "trainer.validation_shots",
    "enable_checkpointing": "trainer.checkpoint_seconds",
    "callbacks": "callbacks",
    "logger": "logger",
    "barebones": "logger",
    "default_root_dir": "out",
    "plugins": "a Trainer of your own",
}


def check_arguments(config: TrainerConfig) -> None:
    known = [*(each.name for each in fields(config)), *inspect.signature(lightning.Trainer).parameters]
    for key in config.arguments:
        if key in _TAKEN:
            raise InputError(f"trainer.{key} is set by hhqec. Use {_TAKEN[key]}.")
        if key not in known:
            raise unknown_key(f"trainer.{key}", [f"trainer.{name}" for name in known])


def check_hardware(config: TrainerConfig) -> None:
    if config.accelerator in ("cuda", "gpu") and (trouble := unusable_gpu()):
        raise InputError(trouble)
    if config.uses_gpu and not torch.cuda.is_available():
        raise InputError(
            f"trainer.accelerator={config.accelerator}, but torch sees no GPU. Use trainer.accelerator=cpu."
        )
    if config.uses_gpu and torch.cuda.device_count() < config.devices:
        raise InputError(
            f"The run needs {config.devices} GPUs and torch sees {torch.cuda.device_count()}. "
            "Lower trainer.devices, or use trainer.accelerator=cpu."
        )


def trainer_arguments(config: TrainerConfig) -> dict[str, Any]:
    return {
        "accelerator": "cuda" if config.uses_gpu else "cpu",
        "devices": config.devices,
        "num_nodes": config.num_nodes,
        "strategy": "ddp" if config.ranks > 1 else "auto",
        "plugins": [environment(config)],
        "precision": config.precision,
        "enable_progress_bar": False,
        "enable_model_summary": False,
    } | config.arguments
