"""One run of hhqec train: from its settings to a finished folder."""

import json
from collections.abc import Callable, Sequence
from dataclasses import asdict, replace
from functools import cached_property, partial
from typing import Any

import lightning

from hhqec.config import changes
from hhqec.decoders.loading import load_trained
from hhqec.decoders.neural import NeuralDecoder
from hhqec.decoders.protocol import Decoder
from hhqec.errors import InputError
from hhqec.files import digest, write_text
from hhqec.models.network import Network
from hhqec.node.hardware import unusable_gpu
from hhqec.problems.guess import with_some_noise
from hhqec.problems.problem import Problem
from hhqec.progress import optional, say
from hhqec.reports.learning import learning_figure, read_history
from hhqec.reports.noise_fit import fit_figure
from hhqec.reports.plots import save_figure
from hhqec.runs import version_1
from hhqec.runs.baselines import check_baselines, load_baselines
from hhqec.runs.folder import RunFolder
from hhqec.runs.inputs import problem_of, run_dataset_of, say_remarks, show_rates
from hhqec.runs.settings import Invocation, TrainSettings
from hhqec.runs.testing import Results, held_out, run_test
from hhqec.runs.tracking import lightning_logger, log_results, wandb_run
from hhqec.shots.measured import split_measured
from hhqec.shots.plausibility import RateCheck
from hhqec.training.loop import Trained, train
from hhqec.training.monitor import Metrics
from hhqec.training.plan import Plan, make_plan
from hhqec.training.ranks import is_first_rank
from hhqec.training.trainer_arguments import check_hardware

_FEW_SHOTS = 50_000


class TrainRun:
    """Making one checks all the settings, and writes nothing."""

    def __init__(
        self, settings: TrainSettings, invocation: Invocation, callbacks: Sequence[lightning.Callback] = ()
    ) -> None:
        self._settings, self._invocation, self._callbacks = settings, invocation, callbacks
        init = load_trained(settings.init, network=settings.model.target) if settings.init else None
        self.problem = problem_of(settings, invocation.typed, init)
        check_baselines(settings.baselines)
        measured = self._measured_test = self._rates = None
        # Only a fit of the rates can do without the observables, and `auto` is one unless it starts from a network.
        fits = init.network.learns_rates if init else settings.model.kind in ("auto", "likelihood")
        if dataset := run_dataset_of(settings, invocation.typed, self.problem, needs_observables=not fits):
            seen = init.seen_shots() if init else []
            self._rates = RateCheck(self.problem, dataset.shots)
            measured, self._measured_test = split_measured(
                dataset, settings.select, settings.test_select or "all", seen, self._rates
            )
        plan_for = partial(
            make_plan,
            self.problem,
            trainer=settings.trainer,
            labels=settings.labels,
            seed=settings.seed,
            init=init,
            measured=measured,
        )
        self._plan, self.folder = self._found_or_new(plan_for, init)
        self._plan.provenance.command = invocation.command
        self.folder.check()

    @property
    def uses_gpu(self) -> bool:
        """Whether it would put one to work."""
        config = self._plan.config
        wanted = self._settings.demands_gpu or config.ranks > 1 or not self._plan.network.is_idle
        return wanted and config.accelerator != "cpu"

    def is_finished(self) -> bool:
        return self.folder.read("result.json") is not None

    def execute(self) -> None:
        check_hardware(self._plan.config)
        if not is_first_rank(self._plan.config):
            if not self.is_finished():
                self._train_and_test(None)
            return
        if not self.is_finished():
            if self._settings.baselines:
                _ = self._baselines  # One that cannot take the problem is refused before anything is written.
            with self.folder.claimed(recipe=self._plan.recipe):
                if not self.is_finished():
                    self._lead()
        else:
            say(f"{self.folder.path} is finished already.")
        self.folder.show(self.problem)

    def validation_error_rate(self) -> float:
        """Of the weights that the finished run kept, for a sweeper to minimise. Without observables, the loss."""
        result, path = self.folder.read("result.json"), self.folder.path / "metrics.jsonl"
        if result is None or not path.exists():
            return float("nan")
        try:
            history = read_history(path)
            kept = min(history, key=lambda metrics: metrics["val/loss"]) if self._plan.stops_early else history[-1]
            return kept["val/logical_error_rate" if self._has_observables else "val/loss"]
        except (ValueError, LookupError):
            raise InputError(f"{path} is damaged. Remove it, or choose another out=.") from None

    def _found_or_new(self, plan_for: Callable[..., Plan], init: NeuralDecoder | None) -> tuple[Plan, RunFolder]:
        """A run that has started goes on under the defaults that it started with, whatever they are today."""
        asked = self._settings.model
        plan = plan_for(asked)
        identity = self._identity(plan.network, init)
        folder = RunFolder(self._settings, self._invocation, self.problem, identity)
        if asked.kind == "auto" and init is None and not asked.target and not folder.stored():
            for family in version_1.automatic_families(self.problem):
                former = RunFolder(self._settings, self._invocation, self.problem, identity | {"model.kind": family})
                folder = former if (stored := former.stored()) and "recipe" not in stored else folder
        if stored := folder.stored():
            if "recipe" not in stored and init is None:
                asked = replace(asked, kind=version_1.kind(stored["settings"]["model.kind"]))
                plan = plan if asked.kind == plan.network.config.kind else plan_for(asked)
            recipe = stored.get("recipe") or version_1.recipe(plan.network)
            plan = plan if recipe == plan.recipe else plan_for(asked, recipe=recipe)
        return plan, folder

    def _identity(self, network: Network, init: NeuralDecoder | None) -> dict[str, Any]:
        """The settings, beyond the problem's, that decide this run's results."""
        settings = self._settings
        identity = {f"model.{key}": value for key, value in changes(settings.model).items()}
        for key, value in changes(settings.trainer).items():
            if key not in ("accelerator", "checkpoint_seconds"):
                identity[f"trainer.{key}"] = value
        if network.config.target:
            identity["shapes"] = digest({name: part.shape for name, part in network.state_dict().items()})[:16]
        return identity | {
            "model.kind": network.family,
            "labels": settings.labels,
            "shots": settings.shots,
            "init": init and init.weights_hash,
            "baselines": settings.baselines,
            "lenient": settings.lenient or None,
            "callbacks": settings.callbacks or None,
        }

    @property
    def _has_observables(self) -> bool:
        return self._measured_test is None or bool(self._measured_test.observables.shape[1])

    @cached_property
    def _baselines(self) -> list[Decoder]:
        """They get the model that the training starts from."""
        test, names, problem = self._measured_test, self._settings.baselines, self.problem
        if not self._has_observables:
            return []
        if test is not None and not problem.faults and problem.circuit is not None:
            say(f"{problem} has no noise, so the baselines get a guess at it.")
            problem = with_some_noise(problem)
        shots = [] if self._plan.measured is None or test is None else [test, self._plan.measured.batch]
        if names is None and any(problem.impossible(batch.detectors.numpy()).any() for batch in shots):
            say(f"Leaving out the baselines: no faults of {problem} explain some of the shots.")
            return []
        return load_baselines(problem, names, few_shots=test is not None and len(test.detectors) <= _FEW_SHOTS)

    def _lead(self) -> None:
        """The first rank's part: it alone writes."""
        plan, path = self._plan, self.folder.path
        model = asdict(plan.network.config)
        if plan.config.accelerator == "auto" and (trouble := unusable_gpu()):
            say(f"Warning: {trouble} This run uses the CPU.")
        say_remarks(self.problem)
        if self._rates:
            show_rates(self._rates, path, fitted=True)
        say(f"Training {plan.network.describe()} on {self.problem}")
        if self._settings.labels != "reduce" and not plan.network.needs_labels:
            say("Every labelling gives the class head the same targets. Add model.head=bits to compare labels.")
        config = {key: value for key, value in self.folder.identity.items() if "." not in key}
        config |= {"model": model, "trainer": asdict(plan.config)}
        with wandb_run(self._settings.logger, self._invocation, path, config) as run:
            trained, (rows, paired) = self._train_and_test(run)
            trained.decoder.save(path / "decoder.safetensors")
            if plan.network.learns_rates:
                self._write_fit(trained.decoder.problem)
            if run and rows:
                log_results(run, rows, path / "decoder.safetensors")
        if not plan.network.is_idle:
            with optional("draw learning.png"):
                figure = learning_figure({str(self.problem): read_history(path / "metrics.jsonl")})
                save_figure(figure, path / "learning.png")
        self.folder.finish(
            rows,
            paired=[each._asdict() for each in paired],
            model=model,
            trainer=asdict(trained.config),
            weights=trained.decoder.weights_hash,
            kept_step=trained.kept_step,
            seconds={"training": trained.seconds, "labelling": trained.source.labelling_seconds},
        )

    def _write_fit(self, fitted: Problem) -> None:
        write_text(self.folder.path / "fitted.dem", f"{fitted.dem}\n")
        if self._measured_test is not None:
            with optional("draw fit.png"):
                figure = fit_figure(self._measured_test.detectors.numpy(), self._plan.network.problem, fitted)
                save_figure(figure, self.folder.path / "fit.png")

    def _train_and_test(self, run: Any) -> tuple[Trained, Results]:
        settings, path, logged = self._settings, self.folder.path, 0

        def record(history: list[Metrics]) -> None:
            """W&B gets a resumed run's earlier validations again, since a kill can lose them."""
            nonlocal logged
            write_text(path / "metrics.jsonl", "".join(json.dumps(metrics) + "\n" for metrics in history))
            for metrics in history[logged:] if run else ():
                with optional("log to W&B"):
                    run.log(metrics)
            logged = len(history)

        trained = train(
            self._plan,
            folder=path,
            baselines=lambda: self._baselines,
            callbacks=self._callbacks,
            logger=lightning_logger(settings.logger, path),
            on_metrics=record,
        )
        if not self._has_observables:
            return trained, Results([], [])
        shots = held_out(self.problem, trained, self._measured_test, settings.shots, self.folder.id)
        # Named baselines are all that the user wants.
        without = trained.decoder.without_network() if settings.baselines is None else None
        decoders = [trained.decoder, *self._baselines, *filter(None, [without])]
        return trained, run_test(
            self.problem, decoders, shots, self.folder, lenient=settings.lenient, rank=trained.rank
        )
