"""One training: its network, its shots and its settings, and the loop that joins them."""

import logging
import warnings
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

import lightning
import torch

from hhqec.allocator import keep_freed_memory
from hhqec.codes.labels import METHODS, check_method
from hhqec.config import ModelConfig, TrainerConfig, changes, filled
from hhqec.decoders.calibration import own_shots
from hhqec.decoders.file import Provenance
from hhqec.decoders.neural import NeuralDecoder
from hhqec.decoders.protocol import Decoder
from hhqec.errors import InputError, check_choice
from hhqec.models.choice import build_network
from hhqec.problems.code_noise import CodeProblem
from hhqec.problems.problem import Problem
from hhqec.problems.sampler import Batch, stream_seed
from hhqec.progress import say
from hhqec.training.checkpoints import Checkpoints, newest_checkpoint
from hhqec.training.data import FixedData, MeasuredData, SampledOnce, ShotData, StreamedData
from hhqec.training.module import DecoderModule
from hhqec.training.monitor import Metrics, Monitor
from hhqec.training.ranks import environment

# Settings that say how a run was carried out, and do not make its network another kind of decoder.
_UNTAGGED = ("validation_shots", "validations", "checkpoint_seconds", "accelerator", "devices", "num_nodes")
_EPOCHS = 10
_FINE_TUNING_BATCH, _FINE_TUNING_LR_SHARE = 256, 0.1


class Training:
    """Checks the settings and fills in the automatic ones. Nothing is trained or written until `run`."""

    def __init__(
        self,
        problem: Problem,
        model: ModelConfig,
        trainer: TrainerConfig,
        *,
        labels: str,
        seed: int,
        init: NeuralDecoder | None = None,
        measured: Batch | None = None,
    ) -> None:
        self.problem, self._seed, self._measured = problem, seed, measured
        with torch.random.fork_rng(devices=[]):
            torch.default_generator.manual_seed(stream_seed("weights", seed))
            if init is None:
                self.network = build_network(problem, model)
            else:
                _check_same_model(model, init.network.config)
                self.network = build_network(_tuned_problem(init, problem), init.network.config)
                self.network.load_state_dict(init.network.state_dict())
        self._labels = self._checked_labels(labels)
        self.config = self._filled(trainer, fine_tuning=init is not None)

        tags = (init.provenance.tags if init else {}) | changes(model)
        tags.pop("kind", None)
        tags |= {"model": self.network.config.kind, "seed": seed}
        for key, value in changes(trainer).items():
            if key not in _UNTAGGED:
                # A problem has `steps` of its own.
                tags[f"tuning_{key}" if init else "training_steps" if key == "steps" else key] = value
        if isinstance(problem, CodeProblem):
            tags |= {"head": self.network.config.head, "labels": labels}
        if "p" in problem.metadata:
            tags["trained_p"] = problem.metadata["p"]
        if init:
            tags["fine_tuned"] = True
        self.provenance = Provenance(tags=tags, measured=list(init.provenance.measured) if init else [])

    def run(
        self,
        *,
        checkpoints: Path | None = None,
        baselines: list[Decoder] | None = None,
        on_metrics: Callable[[list[Metrics]], None] = lambda history: None,
        progress: bool = True,
    ) -> NeuralDecoder:
        keep_freed_memory()
        self.data = self._data()
        config = self.config
        if config.steps is None:
            assert isinstance(self.data, FixedData)
            self.config = config = replace(config, steps=(config.epochs or _EPOCHS) * self.data.steps_per_epoch)
        monitor = Monitor(self.network, self.data, baselines or [], on_metrics, progress=progress)
        callbacks: list[lightning.Callback] = [monitor]
        resume = checkpoints and newest_checkpoint(checkpoints)
        if checkpoints:
            callbacks.append(Checkpoints(checkpoints, config.checkpoint_seconds, resume))
        if resume and progress:
            say(f"Resuming from {resume}")
        for name in ("lightning.pytorch", "lightning.fabric"):
            logging.getLogger(name).setLevel(logging.ERROR)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="lightning")
            trainer = lightning.Trainer(
                accelerator=self._accelerator(),
                devices=config.devices,
                num_nodes=config.num_nodes,
                strategy="ddp" if config.ranks > 1 else "auto",
                plugins=[environment(config)],
                precision="bf16-mixed" if config.precision == "bf16-mixed" else "32-true",
                max_steps=config.steps or -1,
                callbacks=callbacks,
                default_root_dir=checkpoints,
                logger=False,
                enable_checkpointing=False,
                enable_progress_bar=False,
                enable_model_summary=False,
            )
            trainer.fit(DecoderModule(self.network.train(), config), self.data, ckpt_path=resume, weights_only=True)
        if monitor.best_weights:
            self.network.load_state_dict(monitor.best_weights)
        self.seconds, self.rank, self.ranks = monitor.seconds, trainer.global_rank, trainer.world_size
        self.kept_start = monitor.best_step == 0
        if self.kept_start and trainer.is_global_zero:
            say("Training never lowered the validation loss, so the decoder keeps its starting weights.")
        decoder = NeuralDecoder(self.network.to(trainer.strategy.root_device), self.provenance)
        shots = own_shots(self.problem, self._seed) if self._measured is None else [self.data.validation]
        decoder.calibrate(shots, max(config.validation_shots, trainer.global_step * self.data.batch_size))
        return decoder

    def check_hardware(self) -> None:
        if self._accelerator() == "cuda" and torch.cuda.device_count() < self.config.devices:
            raise InputError(
                f"The run needs {self.config.devices} GPUs and torch sees {torch.cuda.device_count()}. "
                "Lower trainer.devices, or use trainer.accelerator=cpu."
            )

    def _accelerator(self) -> str:
        wanted = self.config.accelerator
        return "cpu" if wanted == "cpu" or (wanted == "auto" and not torch.cuda.is_available()) else "cuda"

    def _checked_labels(self, labels: str) -> str | None:
        """None unless the head learns errors on qubits: every labelling gives the same logical class."""
        check_choice("labels", labels, METHODS)
        if isinstance(self.problem, CodeProblem):
            for pauli in self.problem.paulis:
                check_method(self.problem.code, pauli, labels)
        elif labels != "reduce":
            raise InputError(f"labels={labels} applies only to noise=bitflip, phaseflip and depolarizing. Remove it.")
        if self.network.config.head == "bits" and self._measured is not None:
            raise InputError("Measured shots do not tell the errors that model.head=bits learns. Use model.head=class.")
        return labels if self.network.config.head == "bits" else None

    def _filled(self, config: TrainerConfig, *, fine_tuning: bool) -> TrainerConfig:
        recipe = self.network.recipe()
        if fine_tuning:
            recipe["lr"] *= _FINE_TUNING_LR_SHARE
        if self._measured is not None:
            recipe["batch_size"] = _FINE_TUNING_BATCH
        if self._measured is not None or config.samples:
            if config.boost not in (None, 1):
                raise InputError("trainer.boost applies only to streamed shots. Remove it.")
            recipe |= {"steps": None, "boost": 1.0}
        elif config.epochs:
            raise InputError("trainer.epochs needs a fixed set: trainer.samples or dets=. Otherwise use trainer.steps.")
        return filled(config, **recipe)

    def _data(self) -> ShotData:
        if self._measured is not None:
            return MeasuredData(self._measured, self.config, self._seed)
        return (SampledOnce if self.config.samples else StreamedData)(
            self.problem, self._labels, self.config, self._seed
        )


def _tuned_problem(init: NeuralDecoder, problem: Problem) -> Problem:
    """The new rates become the decoder's own, unless its network is laid out for faults or places that they lack."""
    own = init.for_problem(problem).problem
    places = [each.dem.get_detector_coordinates() for each in (own, problem)]
    fits = isinstance(own, CodeProblem) or (own.faults.keys() == problem.faults.keys() and places[0] == places[1])
    return problem if fits and type(own) is type(problem) else own


def _check_same_model(asked: ModelConfig, loaded: ModelConfig) -> None:
    for key, value in changes(asked).items():
        if value != getattr(loaded, key):
            raise InputError(f"init has model.{key}={getattr(loaded, key)}, not {value}. Leave the model's keys out.")
