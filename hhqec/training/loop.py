"""Carrying out a plan, with the public module and data module and a Lightning Trainer."""

import copy
import logging
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import dataclass, replace
from functools import cache, partial
from pathlib import Path
from typing import Any, NamedTuple

import lightning
import torch
from lightning.fabric.utilities.exceptions import MisconfigurationException
from lightning.pytorch.callbacks import ModelCheckpoint
from lightning.pytorch.loggers import Logger

from hhqec.base.allocator import keep_freed_memory
from hhqec.base.errors import InputError, first_line
from hhqec.base.precision import gpu_matmul_precision, matmul_precision
from hhqec.base.progress import say
from hhqec.decoders.file import Provenance
from hhqec.decoders.protocol import Decoder
from hhqec.decoders.trained import TrainedDecoder
from hhqec.models.network import Network
from hhqec.problems.sampler import stream_seed
from hhqec.training.checkpoints import Checkpoints, newest_checkpoint
from hhqec.training.config import TrainerConfig
from hhqec.training.data import ShotDataModule
from hhqec.training.module import DecoderModule
from hhqec.training.monitor import Metrics, Monitor, baseline_rates
from hhqec.training.plan import Plan
from hhqec.training.plateau import LEAST_GAIN
from hhqec.training.sources import Source
from hhqec.training.trainer_arguments import check_hardware, trainer_arguments

_EPOCHS = 10


@dataclass(frozen=True)
class Trained:
    """The result of a training.

    `network` and `config` are those of its first stage, and `kept_step` is the step whose weights that kept.
    """

    decoder: TrainedDecoder
    network: Network
    config: TrainerConfig
    source: Source
    kept_step: int
    seconds: float
    rank: int
    stages: int


def train(plan: Plan, provenance: Provenance | None = None, **options: Any) -> Trained:
    """Carry out a plan. The `options` are the fields of `_Course`."""
    check_hardware(plan.config)
    keep_freed_memory()
    course = _Course(plan, provenance or Provenance(), **options)
    with _quiet_lightning(), products_as_in_training(plan.config), torch.random.fork_rng(devices=[]):
        decoder = plan.network.learn(course)
    first = course.stages[0]
    seconds = sum(stage.monitor.seconds for stage in course.stages)
    decoder = first.module.finished(decoder)
    source, stages = course.data.source, len(course.stages)
    return Trained(decoder, first.module.network, first.config, source, first.kept_step, seconds, first.rank, stages)


class _Stage(NamedTuple):
    module: DecoderModule
    monitor: Monitor
    config: TrainerConfig
    kept_step: int
    rank: int


@dataclass
class _Course:
    """Trains each network that a model asks for, in a Trainer of its own.

    Attributes:
        folder: where it keeps checkpoints, of which it continues from the newest.
        baselines: first called after a validation, so that training need not wait for them to be built.
        on_metrics: gets the validations of all stages so far, with their steps counted through.
    """

    plan: Plan
    provenance: Provenance
    folder: Path | None = None
    baselines: Callable[[], list[Decoder]] = list
    callbacks: Sequence[lightning.Callback] = ()
    logger: Logger | Sequence[Logger] | bool = False
    on_metrics: Callable[[list[Metrics]], None] = lambda history: None
    progress: bool = True

    def __post_init__(self) -> None:
        self.data, self._config = data_and_steps(self.plan)
        self.training = self.data.source.shots
        self.held_out = None if self.training is None else self.data.source.validation
        self.validation_shots = len(self.data.source.validation.detectors)
        self.stages: list[_Stage] = []
        self._history: list[Metrics] = []
        self._fresh_states = [copy.deepcopy(callback.state_dict()) for callback in self.callbacks]
        self._baseline_rates = cache(partial(baseline_rates, self.data, self.baselines, progress=self.progress))

    def train(self, network: Network) -> Network:
        plan, data, config = self.plan, self.data, self._config
        if self.stages:
            data, config = data_and_steps(plan := plan.for_stage(network))
            for callback, state in zip(self.callbacks, self._fresh_states, strict=True):
                callback.load_state_dict(copy.deepcopy(state))
        schedule = "constant" if config.converge else config.schedule
        module = DecoderModule(
            plan.problem, network.train(), lr=config.lr, optimizer=config.optimizer, schedule=schedule
        )
        module.provenance = self.provenance
        patience, least_gain = config.patience, LEAST_GAIN if config.converge else 0.0
        if plan.measured and network.convergence:
            data.most_validated, least_gain, own_patience = network.convergence
            patience = own_patience if patience == TrainerConfig.patience else patience
        monitor = Monitor(
            data,
            self._baseline_rates,
            lambda history: self.on_metrics(self._joined(history)),
            patience=patience if plan.stops_early else None,
            least_gain=least_gain,
            peak_rate=config.lr if config.converge else None,
            progress=self.progress,
        )
        trainer = self._fit(module, data, config, [*self.callbacks, monitor, _SeedEachBatch(plan.seed)])
        kept_step = monitor.restore_best(module.network, trainer.global_step)
        if kept_step == 0 and trainer.is_global_zero and not self.stages:
            say("Training never lowered the validation loss, so it keeps its starting weights.")
        self._history = self._joined(monitor.history)
        self.stages.append(_Stage(module, monitor, config, kept_step, trainer.global_rank))
        return module.to(trainer.strategy.root_device).network

    def _fit(
        self, module: DecoderModule, data: ShotDataModule, config: TrainerConfig, callbacks: list[lightning.Callback]
    ) -> lightning.Trainer:
        assert config.steps
        resume = None
        if self.folder:
            folder = self.folder / "checkpoints" / (f"stage-{len(self.stages) + 1}" if self.stages else "")
            callbacks.append(Checkpoints(folder, config.checkpoint_seconds, resume := newest_checkpoint(folder)))
        if resume and self.progress:
            say(f"Resuming from {resume}")
        trainer = _trainer(
            config,
            max_steps=config.steps,
            val_check_interval=-(-config.steps // config.validations) * _batches_per_step(config),
            # Early stopping compares with the starting weights.
            num_sanity_val_steps=-1 if self.plan.measured else 0,
            callbacks=callbacks,
            enable_checkpointing=any(isinstance(callback, ModelCheckpoint) for callback in callbacks),
            logger=self.logger,
            default_root_dir=self.folder,
        )
        try:
            trainer.fit(module, data, ckpt_path=resume, weights_only=True)
        except MisconfigurationException as error:
            raise _refused(error) from None
        return trainer

    def _joined(self, history: list[Metrics]) -> list[Metrics]:
        if not self._history:
            return list(history)
        before = self._history[-1]["step"] + 1
        return self._history + [
            each | {"step": before + each["step"], "stage": len(self.stages) + 1} for each in history
        ]


def data_and_steps(plan: Plan) -> tuple[ShotDataModule, TrainerConfig]:
    config, targets = plan.config, plan.network.targets
    assert config.batch_size and config.boost is not None
    data = ShotDataModule(
        plan.problem,
        config.batch_size,
        seed=plan.seed,
        # Every labelling gives the same logical class, so only a head that learns errors on qubits is given any.
        labels=plan.labels if targets.errors else None,
        boost=config.boost,
        teacher=bool(config.teacher),
        validation_shots=config.validation_shots,
        samples=config.samples,
        test_share=config.test_share,
        shots=plan.measured,
        folds=config.folds,
        fold=config.fold,
    )
    if config.converge and targets.errors:
        data.source.merge_syndromes()
    if targets.labels:
        data.source.label_training(targets.labels)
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
    """Silence Lightning's advice, which is about a Trainer that the user never sees."""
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


def products_as_in_training(config: TrainerConfig) -> AbstractContextManager[None]:
    """Return a context with the precision of a training's matrix products, which on a GPU is TF32 by default."""
    return matmul_precision(gpu_matmul_precision()) if config.uses_gpu else nullcontext()


class _SeedEachBatch(lightning.Callback):
    """Seeds torch before each batch, so that a network with dropout is repeatable, also when it resumes."""

    def __init__(self, seed: int) -> None:
        self._seed = seed

    def on_train_batch_start(self, trainer: lightning.Trainer, _: Any, __: Any, batch_idx: int) -> None:
        seed = stream_seed("network", self._seed, trainer.global_rank, batch_idx)
        # torch.manual_seed asks every kind of device, which takes as long as a small network's step.
        torch.default_generator.manual_seed(seed)
        if trainer.strategy.root_device.type == "cuda":
            torch.cuda.manual_seed(seed)
