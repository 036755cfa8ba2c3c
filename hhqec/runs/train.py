"""One run of hhqec train: from its settings to a finished folder."""

import json
from collections.abc import Sequence
from dataclasses import asdict
from typing import Any

import lightning
import sinter

from hhqec.config import changes
from hhqec.decoders.loading import load_trained
from hhqec.decoders.neural import NeuralDecoder
from hhqec.decoders.protocol import Decoder
from hhqec.errors import InputError
from hhqec.files import digest, read_text, write_text
from hhqec.progress import say
from hhqec.runs.baselines import check_baselines, load_baselines
from hhqec.runs.folder import RunFolder
from hhqec.runs.inputs import labelled_dataset_of, problem_of
from hhqec.runs.settings import Invocation, TrainSettings
from hhqec.runs.testing import count_rows, held_out
from hhqec.runs.tracking import lightning_logger, log_results, wandb_run
from hhqec.shots.measured import split_measured
from hhqec.training.loop import Trained, train
from hhqec.training.monitor import Metrics
from hhqec.training.plan import make_plan
from hhqec.training.ranks import is_first_rank
from hhqec.training.trainer_arguments import check_hardware


class TrainRun:
    """Making one checks all the settings, and writes nothing."""

    def __init__(
        self, settings: TrainSettings, invocation: Invocation, callbacks: Sequence[lightning.Callback] = ()
    ) -> None:
        self._settings, self._invocation, self._callbacks = settings, invocation, callbacks
        init = load_trained(settings.init, network=settings.model.target) if settings.init else None
        self.problem = problem_of(settings, invocation.typed, init)
        check_baselines(settings.baselines)
        measured = self._measured_test = None
        if dataset := labelled_dataset_of(settings, invocation.typed, self.problem):
            seen = init.seen_shots() if init else []
            measured, self._measured_test = split_measured(
                dataset, settings.select, settings.test_select or "all", seen
            )
        self._plan = make_plan(
            self.problem,
            settings.model,
            settings.trainer,
            labels=settings.labels,
            seed=settings.seed,
            init=init,
            measured=measured,
        )
        self._plan.provenance.command = invocation.command
        self.folder = RunFolder(settings, invocation, self.problem, self._identity(init))
        self.folder.check()

    def is_finished(self) -> bool:
        return self.folder.read("result.json") is not None

    def execute(self) -> None:
        check_hardware(self._plan.config)
        if not is_first_rank(self._plan.config):
            if not self.is_finished():
                self._train_and_test(load_baselines(self.problem, self._settings.baselines), None)
            return
        if not self.is_finished():
            baselines = load_baselines(self.problem, self._settings.baselines)
            with self.folder.claimed():
                if not self.is_finished():
                    self._lead(baselines)
        else:
            say(f"{self.folder.path} is finished already.")
        self.folder.show(self.problem)

    def validation_error_rate(self) -> float:
        """Of the weights that the finished run kept, for a sweeper to minimise. NaN on the other ranks."""
        result, path = self.folder.read("result.json"), self.folder.path / "metrics.jsonl"
        if result is None or not path.exists():
            return float("nan")
        try:
            history = [json.loads(line) for line in read_text(path).splitlines()]
            kept = min(history, key=lambda metrics: metrics["val/loss"]) if self._plan.measured else history[-1]
            return kept["val/logical_error_rate"]
        except (ValueError, LookupError):
            raise InputError(f"{path} is damaged. Remove it, or choose another out=.") from None

    def _identity(self, init: NeuralDecoder | None) -> dict[str, Any]:
        """The settings, beyond the problem's, that decide this run's results."""
        settings, network = self._settings, self._plan.network
        identity = {f"model.{key}": value for key, value in changes(settings.model).items()}
        for key, value in changes(settings.trainer).items():
            if key not in ("accelerator", "checkpoint_seconds"):
                identity[f"trainer.{key}"] = value
        if network.config.target:
            identity["shapes"] = digest({name: part.shape for name, part in network.state_dict().items()})[:16]
        return identity | {
            "model.kind": network.config.kind,
            "labels": settings.labels,
            "shots": settings.shots,
            "init": init and init.weights_hash,
            "baselines": settings.baselines,
            "lenient": settings.lenient or None,
            "callbacks": settings.callbacks or None,
        }

    def _lead(self, baselines: list[Decoder]) -> None:
        """The first rank's part: it alone writes."""
        plan, path = self._plan, self.folder.path
        model = asdict(plan.network.config)
        say(f"Training {plan.network.describe()} on {self.problem}")
        if self._settings.labels != "reduce" and not plan.network.needs_labels:
            say("Every labelling gives the class head the same targets. Add model.head=bits to compare labels.")
        config = {key: value for key, value in self.folder.identity.items() if "." not in key}
        config |= {"model": model, "trainer": asdict(plan.config)}
        with wandb_run(self._settings.logger, self._invocation, path, config) as run:
            trained, rows = self._train_and_test(baselines, run)
            trained.decoder.save(path / "decoder.safetensors")
            if run:
                log_results(run, rows, path / "decoder.safetensors")
        self.folder.finish(
            rows,
            model=model,
            trainer=asdict(trained.config),
            weights=trained.decoder.weights_hash,
            kept_step=trained.kept_step,
            seconds={"training": trained.seconds, "labelling": trained.source.labelling_seconds},
        )

    def _train_and_test(self, baselines: list[Decoder], run: Any) -> tuple[Trained, list[sinter.TaskStats]]:
        settings, path, logged = self._settings, self.folder.path, 0

        def record(history: list[Metrics]) -> None:
            """W&B gets a resumed run's earlier validations again, since a kill can lose them."""
            nonlocal logged
            write_text(path / "metrics.jsonl", "".join(json.dumps(metrics) + "\n" for metrics in history))
            for metrics in history[logged:] if run else ():
                run.log(metrics)
            logged = len(history)

        trained = train(
            self._plan,
            folder=path,
            baselines=baselines,
            callbacks=self._callbacks,
            logger=lightning_logger(settings.logger, path),
            on_metrics=record,
        )
        shots = held_out(self.problem, trained, self._measured_test, settings.shots, self.folder.id)
        decoders = [trained.decoder, *baselines]
        return trained, count_rows(self.problem, decoders, shots, lenient=settings.lenient, progress=trained.rank == 0)
