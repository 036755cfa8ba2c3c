"""Carrying out a plan, with the public module and data module and a Lightning Trainer."""

import logging
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import lightning
import torch
from lightning.fabric.utilities.exceptions import MisconfigurationException
from lightning.pytorch.callbacks import ModelCheckpoint
from lightning.pytorch.loggers import Logger

from hhqec.allocator import keep_freed_memory
from hhqec.config import TrainerConfig
from hhqec.decoders.neural import NeuralDecoder
from hhqec.decoders.protocol import Decoder
from hhqec.errors import InputError, first_line
from hhqec.problems.sampler import stream_seed
from hhqec.progress import say
from hhqec.training.checkpoints import Checkpoints, newest_checkpoint
from hhqec.training.data import ShotDataModule
from hhqec.training.module import DecoderModule
from hhqec.training.monitor import Metrics, Monitor
from hhqec.training.plan import Plan
from hhqec.training.sources import Source
from hhqec.training.trainer_arguments import check_hardware, trainer_arguments

_EPOCHS = 10


@dataclass(frozen=True)
class Trained:
    """`config` is complete. `kept_step` is the step whose weights the decoder has."""

    decoder: NeuralDecoder
    config: TrainerConfig
    source: Source
    kept_step: int
    seconds: float
    rank: int


def train(
    plan: Plan,
    *,
    folder: Path | None = None,
    baselines: Callable[[], list[Decoder]] = list,
    callbacks: Sequence[lightning.Callback] = (),
    logger: Logger | Sequence[Logger] | bool = False,
    on_metrics: Callable[[list[Metrics]], None] = lambda history: None,
    progress: bool = True,
) -> Trained:
    """With a `folder`, it keeps checkpoints there, and continues from the newest.

    `baselines` is first called after a validation, so that training need not wait for them to be built.
    """
    check_hardware(plan.config)
    keep_freed_memory()
    data, config = data_and_steps(plan)
    assert config.steps
    module = DecoderModule(
        plan.problem,
        plan.network.train(),
        lr=config.lr,
        optimizer=config.optimizer,
        schedule="constant" if config.converge else config.schedule,
    )
    module.provenance = plan.provenance
    patience = config.patience if plan.stops_early else None
    monitor = Monitor(
        data,
        baselines,
        on_metrics,
        patience=patience,
        peak_rate=config.lr if config.converge else None,
        progress=progress,
    )
    callbacks = [*callbacks, monitor, *[_SeedEachBatch(plan.seed)] * bool(plan.network.config.target)]
    resume = folder and newest_checkpoint(folder / "checkpoints")
    if folder:
        callbacks.append(Checkpoints(folder / "checkpoints", config.checkpoint_seconds, resume))
    if resume and progress:
        say(f"Resuming from {resume}")

    with _quiet_lightning(), _tensor_cores(), torch.random.fork_rng(devices=[]):
        trainer = _trainer(
            config,
            max_steps=config.steps,
            val_check_interval=-(-config.steps // config.validations) * _batches_per_step(config),
            # Early stopping compares with the starting weights.
            num_sanity_val_steps=-1 if plan.measured else 0,
            callbacks=callbacks,
            enable_checkpointing=any(isinstance(callback, ModelCheckpoint) for callback in callbacks),
            logger=logger,
            default_root_dir=folder,
        )
        try:
            trainer.fit(module, data, ckpt_path=resume, weights_only=True)
        except MisconfigurationException as error:
            raise _refused(error) from None
    kept_step = monitor.restore_best(module.network, trainer.global_step)
    if kept_step == 0 and trainer.is_global_zero:
        say("Training never lowered the validation loss, so the decoder keeps its starting weights.")
    decoder = module.to(trainer.strategy.root_device).decoder()
    return Trained(decoder, config, data.source, kept_step, monitor.seconds, trainer.global_rank)


def data_and_steps(plan: Plan) -> tuple[ShotDataModule, TrainerConfig]:
    config = plan.config
    assert config.batch_size and config.boost is not None
    data = ShotDataModule(
        plan.problem,
        config.batch_size,
        seed=plan.seed,
        labels=plan.labels,
        boost=config.boost,
        teacher=bool(config.teacher),
        validation_shots=config.validation_shots,
        samples=config.samples,
        test_share=config.test_share,
        shots=plan.measured,
        folds=config.folds,
        fold=config.fold,
    )
    if config.converge and plan.network.needs_labels:
        data.source.merge_syndromes()
    if plan.network.training_labels:
        data.source.label_training(plan.network.training_labels)
    steps = config.steps or -(-(config.epochs or _EPOCHS) * (data.source.epoch or 0) // _batches_per_step(config))
    # To Lightning, the whole run is one epoch.
    data.steps_per_epoch = steps * _batches_per_step(config)
    return data, replace(config, steps=steps)


def _batches_per_step(config: TrainerConfig) -> int:
    batches = config.arguments.get("accumulate_grad_batches", 1)
    if type(batches) is not int or batches < 1:
        raise InputError(f"trainer.accumulate_grad_batches={batches} is not valid. Give a whole number, 1 or more.")
    return batches


def _trainer(config: TrainerConfig, **arguments: Any) -> lightning.Trainer:
    try:
        return lightning.Trainer(**trainer_arguments(config), **arguments)
    except InputError:
        raise
    except (MisconfigurationException, TypeError, ValueError, RuntimeError) as error:
        raise _refused(error) from None


def _refused(error: Exception) -> InputError:
    return InputError(f"Lightning refuses: {first_line(error)}. Check the trainer's keys, callbacks and logger.")


@contextmanager
def _quiet_lightning() -> Iterator[None]:
    """Its advice is about a Trainer that the user never sees."""
    levels = {logger: logger.level for logger in map(logging.getLogger, ("lightning.pytorch", "lightning.fabric"))}
    try:
        for logger in levels:
            logger.setLevel(logging.ERROR)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="lightning")
            yield
    finally:
        for logger, level in levels.items():
            logger.setLevel(level)


@contextmanager
def _tensor_cores() -> Iterator[None]:
    """TF32 for matrix products on a GPU. Those over GF(2) stay exact, since TF32 holds 0 and 1 and adds in float32."""
    before = torch.backends.cuda.matmul.allow_tf32
    torch.backends.cuda.matmul.allow_tf32 = True
    try:
        yield
    finally:
        torch.backends.cuda.matmul.allow_tf32 = before


class _SeedEachBatch(lightning.Callback):
    """So that a user's network with dropout is repeatable, also when it resumes."""

    def __init__(self, seed: int) -> None:
        self._seed = seed

    def on_train_batch_start(self, trainer: lightning.Trainer, _: Any, __: Any, batch_idx: int) -> None:
        torch.manual_seed(stream_seed("network", self._seed, trainer.global_rank, batch_idx))
