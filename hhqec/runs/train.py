"""One run of hhqec train: from its settings to a finished folder."""

import json
from collections.abc import Sequence
from functools import cached_property
from importlib import import_module
from typing import Any

from hhqec.base.errors import InputError
from hhqec.base.files import write_text
from hhqec.base.hardware import unusable_gpu
from hhqec.base.progress import counted, optional, say
from hhqec.decoders.protocol import Decoder
from hhqec.decoders.trained import TrainedDecoder
from hhqec.loading.by_name import ON_BITS
from hhqec.models.builtin.likelihood import LikelihoodNetwork
from hhqec.models.config import ModelConfig
from hhqec.problems.guess import with_some_noise
from hhqec.problems.problem import Problem
from hhqec.reports.learning import History, learning_figure, read_history
from hhqec.reports.noise_fit import fit_figure
from hhqec.reports.plots import save_figure
from hhqec.runs.baselines import check_baselines, code_hashes, fair_baselines, load_baselines
from hhqec.runs.folder import RunFolder
from hhqec.runs.forecast import say_forecast, say_forecast_of_fit
from hhqec.runs.inputs import say_remarks, show_shots
from hhqec.runs.making import DecoderMaker, Outcome
from hhqec.runs.settings import Invocation, TrainSettings
from hhqec.runs.testing import Results, held_out, run_test, write_post_selection
from hhqec.runs.tracking import lightning_logger, log_results, wandb_run
from hhqec.runs.train_inputs import read_inputs
from hhqec.stats.counting import block_shots, count_all

_FEW_SHOTS = 50_000
_RATE = "val/logical_error_rate"


class TrainRun:
    """A run that is ready to execute. Making one checks all the settings, and writes nothing."""

    def __init__(self, settings: TrainSettings, invocation: Invocation, callbacks: Sequence[Any] = ()) -> None:
        self._settings, self._invocation, self._callbacks = settings, invocation, callbacks
        check_baselines(settings.baselines)
        self._inputs = read_inputs(settings, invocation.typed)
        self.problem = self._inputs.problem
        self._maker = self._planned(settings.model)
        self.folder = self._own_folder()
        self._continue_stored_run()
        self.folder.check()

    @property
    def uses_gpu(self) -> bool:
        """Whether the run would use a GPU if it had one."""
        return self._maker.plan is not None and self._settings.trainer.accelerator != "cpu"

    def is_finished(self) -> bool:
        return self.folder.read("result.json") is not None

    def execute(self) -> None:
        plan, trainer = self._maker.plan, self._settings.trainer
        if plan:
            import_module("hhqec.training.trainer_arguments").check_hardware(trainer)
        if trainer.ranks > 1 and not import_module("hhqec.training.ranks").is_first_rank(trainer):
            if plan and not self.is_finished():
                self._train_and_test(None, progress=False)
            return
        if not self.is_finished():
            if trouble := self._maker.start.unsaved_state():
                raise InputError(trouble)
            if self._settings.baselines:
                _ = self._baselines  # One that cannot take the problem is refused before anything is written.
            with self.folder.claimed(kind=self._maker.start.kind, recipe=plan and plan.recipe):
                if not self.is_finished():
                    self._lead()
        else:
            say(f"{self.folder.path} is finished already.")
        self.folder.show(self.problem)

    def validation_error_rate(self) -> float:
        """Return the finished decoder's error rate on the validation shots, for a sweeper to minimise.

        Without observables, return the loss.
        """
        result, path = self.folder.read("result.json"), self.folder.path / "metrics.jsonl"
        if result is None or not path.exists():
            return float("nan")
        if result.get("validation_error_rate") is not None:
            return result["validation_error_rate"]
        try:
            history, stops_early = read_history(path), self._maker.plan and self._maker.plan.stops_early
            kept = min(history, key=lambda metrics: metrics["val/loss"]) if stops_early else history[-1]
            return kept[_RATE if self._has_observables else "val/loss"]
        except (ValueError, LookupError):
            raise InputError(f"{path} is damaged. Remove it, or choose another out=.") from None

    def _planned(self, model: ModelConfig) -> DecoderMaker:
        settings, inputs = self._settings, self._inputs
        shots: dict[str, Any] = {"labels": settings.labels, "seed": settings.seed, "measured": inputs.training}
        return DecoderMaker(self.problem, model, settings.trainer, init=inputs.init, **shots)

    def _own_folder(self) -> RunFolder:
        maker, settings = self._maker, self._settings
        model = maker.start.identity | {"code_hashes": code_hashes(self.problem, settings.baselines)}
        return self._folder(model, maker.trainer_keys, settings.callbacks if maker.plan else None)

    def _continue_stored_run(self) -> None:
        """Adopt the settings of a run that has already started, whatever the defaults are today."""
        if self.folder.may_be_of_an_earlier_release():
            continued = import_module("hhqec.legacy.runs").continued_training
            self._maker, self.folder = continued(self._settings, self._maker, self.folder, self._planned, self._folder)
        elif stored := self.folder.stored():
            self._maker.follow(stored["recipe"])

    def _folder(self, model: dict[str, Any], trainer: dict[str, Any], callbacks: dict[str, Any] | None) -> RunFolder:
        """Return the folder that is named after these settings, and after the others that decide the run's results."""
        settings = self._settings
        trainer = {f"trainer.{k}": v for k, v in trainer.items() if k not in ("accelerator", "checkpoint_seconds")}
        others = {
            "labels": settings.labels,
            "shots": settings.shots,
            "init": self._inputs.init and self._inputs.init.weights_hash,
            "baselines": settings.baselines,
            "lenient": settings.lenient or None,
            "callbacks": callbacks or None,
        }
        return RunFolder(settings, self._invocation, self.problem, model | trainer | others)

    @property
    def _has_observables(self) -> bool:
        return self._inputs.test is None or bool(self._inputs.test.observables.shape[1])

    @cached_property
    def _baselines(self) -> list[Decoder]:
        """The baselines, which decode with the model that the training starts from."""
        test, names, problem = self._inputs.test, self._settings.baselines, self.problem
        if not self._has_observables:
            return []
        if test is not None and not problem.faults and problem.circuit is not None:
            say(f"{problem} has no noise, so the baselines get a guess at it.")
            problem = with_some_noise(problem)
        shots = [] if self._maker.measured is None or test is None else [test, self._maker.measured.batch]
        if names is None and any(problem.impossible(batch.detectors.numpy()).any() for batch in shots):
            say(f"Leaving out the baselines: no faults of {problem} explain some of the shots.")
            return []
        return load_baselines(problem, names, few_shots=test is not None and len(test.detectors) <= _FEW_SHOTS)

    def _lead(self) -> None:
        """Do the first rank's part of the run. No other rank writes its files."""
        path, plan = self.folder.path, self._maker.plan
        self._say_what_runs()
        config = {key: value for key, value in self.folder.identity.items() if "." not in key}
        config |= {"model": plan.network.model, "trainer": vars(plan.config)} if plan else {}
        with wandb_run(self._settings.logger, self._invocation, path, config) as run:
            outcome, validation_rate, (rows, paired) = self._train_and_test(run, progress=True)
            decoder = outcome.decoder
            model = plan.network.model if plan else decoder.model
            if run and rows:
                log_results(run, rows, path / "decoder.safetensors", model=model)
        if plan:
            with optional("draw learning.png"):
                figure = learning_figure({str(self.problem): read_history(path / "metrics.jsonl")})
                save_figure(figure, path / "learning.png")
        self.folder.finish(
            rows,
            paired=[each._asdict() for each in paired],
            model=model,
            method=decoder.method,
            reasons=decoder.provenance.reasons,
            weights=decoder.weights_hash,
            validation_error_rate=validation_rate,
            **outcome.details,
        )

    def _say_what_runs(self) -> None:
        settings, plan = self._settings, self._maker.plan
        if plan and plan.config.accelerator == "auto" and (trouble := unusable_gpu()):
            say(f"Warning: {trouble} This run uses the CPU.")
        say_remarks(self.problem)
        if self._inputs.dataset and self._inputs.rates:
            show_shots(self._inputs.dataset, self._inputs.rates, self.folder.path)
        if self._inputs.training and self._inputs.test and plan and isinstance(plan.network, LikelihoodNetwork):
            say_forecast_of_fit(plan, len(self._inputs.training.batch.detectors), len(self._inputs.test.detectors))
        elif not self._inputs.training:
            say_forecast(self.problem, settings, plan)
        lightnings = [f"logger={settings.logger.name}"] * (settings.logger.name in ("csv", "tensorboard"))
        self._maker.warn_of_idle_keys(*["callbacks"] * bool(self._callbacks), *lightnings)
        if plan is None:
            networks = "model=ffnn" if self.problem.paulis else "model=recurrent"
            say(f"There is nothing to learn, so this run saves and tests a decoder. {networks} would train a network.")
        elif settings.labels != "reduce" and not plan.network.targets.errors:
            say("Every labelling gives the class head the same targets. Add model.head=bits to compare labels.")

    def _write_fit(self, fitted: Problem) -> None:
        write_text(self.folder.path / "fitted.dem", f"{fitted.dem}\n")
        if self._inputs.test is not None:
            with optional("draw fit.png"):
                figure = fit_figure(self._inputs.test.detectors.numpy(), self._maker.start.model.problem, fitted)
                save_figure(figure, self.folder.path / "fit.png")

    def _train_and_test(self, run: Any, *, progress: bool) -> tuple[Outcome, float | None, Results]:
        """Return the decoder, its validation error rate if the history lacks that, and the test's results."""
        settings, path, logged = self._settings, self.folder.path, 0

        def record(history: History) -> None:
            """Write the history. W&B gets a resumed run's earlier validations again, since a kill can lose them."""
            nonlocal logged
            write_text(path / "metrics.jsonl", "".join(json.dumps(metrics) + "\n" for metrics in history))
            for metrics in history[logged:] if run else ():
                with optional("log to W&B"):
                    run.log(metrics)
            logged = len(history)

        outcome = self._maker.run(
            command=self._invocation.command,
            progress=progress,
            folder=path,
            baselines=lambda: self._baselines,
            callbacks=self._callbacks,
            logger=self._maker.plan is not None and lightning_logger(settings.logger, path),
            on_metrics=record,
        )
        if outcome.rank == 0:
            # The test can outlast the training, or fail, and neither may cost the decoder.
            outcome.decoder.save(path / "decoder.safetensors")
            if outcome.decoder.provenance.fitted:
                self._write_fit(outcome.decoder.problem)
        if not self._has_observables:
            return outcome, None, Results([], [])
        rate = None
        if outcome.validation is not None:
            blocks = outcome.validation.split(block_shots(self.problem))
            bar = counted("validating", blocks)
            rate = count_all(self.problem, [outcome.decoder], bar)[0].rate
        if self._maker.plan is None and rate is not None:
            record([{"step": 0, _RATE: rate}])
        shots = held_out(self.problem, outcome, self._inputs.test, settings.shots, self.folder.id)
        results = run_test(
            self.problem, self._tested(outcome.decoder), shots, self.folder, lenient=settings.lenient, rank=outcome.rank
        )
        if outcome.rank == 0 and (
            self.problem.readouts or not self.problem.has_only_faults or outcome.decoder.finds_leaks
        ):
            again = held_out(self.problem, outcome, self._inputs.test, settings.shots, self.folder.id)
            on_bits = [each for each in self._baselines if each.name.endswith(ON_BITS)]
            write_post_selection(
                [*filter(None, [outcome.decoder, outcome.decoder.without_network()]), *on_bits], again, path
            )
        return outcome, rate, results

    def _tested(self, decoder: TrainedDecoder) -> list[Decoder]:
        named = self._settings.baselines
        without = decoder.without_network() if named is None or (named and decoder.always_compared) else None
        fair = fair_baselines(self.problem, [decoder, *self._baselines]) if named else []
        return [decoder, *self._baselines, *fair, *filter(None, [without])]
