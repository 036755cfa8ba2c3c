"""One run of hhqec train: from a job to a finished folder."""

import json
from collections.abc import Iterable
from dataclasses import asdict
from typing import Any

import sinter
import torch

from hhqec.commands.inputs import labelled_dataset_of, names_problem, problem_of
from hhqec.commands.job import Job
from hhqec.commands.run_folder import RunFolder, command_of
from hhqec.commands.tracking import log_results, wandb_run
from hhqec.config import ModelConfig, TrainerConfig, changes
from hhqec.decoders.loading import baseline_names, load_decoder, load_trained
from hhqec.decoders.neural import NeuralDecoder
from hhqec.decoders.protocol import Decoder
from hhqec.errors import InputError, UnsupportedProblemError, check_at_least, check_choice
from hhqec.files import write_text
from hhqec.problems.code_noise import CodeProblem
from hhqec.problems.sampler import Batch
from hhqec.progress import progress_bar, say
from hhqec.shots.dataset import Dataset
from hhqec.shots.selection import selected
from hhqec.stats.counting import Tally, count_all, to_row
from hhqec.training.data import SampledOnce, fresh_shots
from hhqec.training.monitor import Metrics
from hhqec.training.ranks import gather, is_first_rank
from hhqec.training.training import Training

_TEST_SHOTS = 200_000
# Beyond this, exact decoding of the test shots would outlast the training.
_QUICK_EXACT_DISTANCE = 11


class TrainRun:
    """Making one checks all the settings, and writes nothing."""

    def __init__(self, job: Job) -> None:
        self._job = job
        source = job.get("init", str)
        init = load_trained(source) if source else None
        self.problem = init.problem if init and not names_problem(job) else problem_of(job)
        model, trainer = job.section("model", ModelConfig), job.section("trainer", TrainerConfig)
        labels, self._shots = job.need("labels", str), job.get("shots", int)
        check_at_least(1, shots=self._shots)
        self.ranks = trainer.ranks
        for name in job.raw("baselines") or ():
            check_choice("baselines", name, baseline_names())

        self._seen: list[dict[str, str]] = list(init.provenance.measured) if init else []
        self._measured_test: Batch | None = None
        dataset = labelled_dataset_of(job, self.problem)
        measured = self._split(dataset) if dataset else None
        self._training = Training(
            self.problem, model, trainer, labels=labels, seed=job.need("seed", int), init=init, measured=measured
        )
        self._training.provenance.command, self._training.provenance.measured = command_of(job), self._seen

        settings = {f"model.{key}": value for key, value in changes(model).items()}
        settings |= {
            f"trainer.{k}": v for k, v in changes(trainer).items() if k not in ("accelerator", "checkpoint_seconds")
        }
        settings |= {"model.kind": self._training.network.config.kind, "labels": labels, "shots": self._shots}
        settings |= {"init": init and init.weights_hash, "baselines": job.raw("baselines")}
        self.folder = RunFolder(job, self.problem, settings | {"lenient": job.need("lenient", bool) or None})
        self.folder.check()

    def is_finished(self) -> bool:
        return self.folder.read("result.json") is not None

    def execute(self) -> None:
        self._training.check_hardware()
        if not is_first_rank(self._training.config):
            if not self.is_finished():
                self._train_and_test(self._baselines(), None)
            return
        if not self.is_finished():
            baselines = self._baselines()
            with self.folder.claimed():
                if not self.is_finished():
                    self._lead(baselines)
        else:
            say(f"{self.folder.path} is finished already.")
        self.folder.show(self.problem)

    def _lead(self, baselines: list[Decoder]) -> None:
        """The first rank's part: it alone writes."""
        training, path = self._training, self.folder.path
        model = training.network.config
        say(f"Training {model.kind} ({model.depth} x {model.width}) on {self.problem}")
        if self._job.raw("labels") != "reduce" and model.head == "class":
            say("Every labelling gives the class head the same targets. Add model.head=bits to compare labels.")
        config = self.folder.identity | {"model": asdict(model), "trainer": asdict(training.config)}
        with wandb_run(self._job, path, {key: value for key, value in config.items() if "." not in key}) as run:
            decoder, rows = self._train_and_test(baselines, run)
            decoder.save(path / "decoder.safetensors")
            if run:
                log_results(run, rows, path / "decoder.safetensors")
        seconds = {"training": training.seconds, "labelling": training.data.labelling_seconds}
        self.folder.finish(
            rows, model=asdict(model), trainer=asdict(training.config), weights=decoder.weights_hash, seconds=seconds
        )

    def _train_and_test(self, baselines: list[Decoder], run: Any) -> tuple[NeuralDecoder, list[sinter.TaskStats]]:
        def record(history: list[Metrics]) -> None:
            write_text(self.folder.path / "metrics.jsonl", "".join(json.dumps(metrics) + "\n" for metrics in history))
            if run:
                run.log(history[-1])

        training = self._training
        decoder = training.run(checkpoints=self.folder.path / "checkpoints", baselines=baselines, on_metrics=record)
        decoders = [decoder, *baselines]
        shots_id, batches, extra = self._test_shots()
        bar = progress_bar("testing", " blocks", iterable=batches, leave=False, delay=2, disable=training.rank > 0)
        by_rank = gather(count_all(decoders, bar, lenient=self._job.need("lenient", bool)))
        totals = [sum(tallies, Tally()) for tallies in zip(*by_rank, strict=True)]
        return decoder, [
            to_row(self.problem, d, t, shots_id=shots_id, **extra) for d, t in zip(decoders, totals, strict=True)
        ]

    def _test_shots(self) -> tuple[str, Iterable[Batch], dict[str, Any]]:
        """A name for the test shots, this rank's share of them, and the metadata that they add."""
        training = self._training
        share = slice(training.rank, self._shots, training.ranks)
        if self._measured_test is not None:
            dataset = self._seen[-1]["dataset"]
            return dataset, [self._measured_test.take(share)], {"measured": dataset}
        if isinstance(training.data, SampledOnce) and self._shots is None:
            return training.data.shots_id, [training.data.test.take(share)], {}
        # Each run has test shots of its own, so that sinter may sum a baseline's rows from different runs.
        shots = fresh_shots(
            self.problem, self._shots or _TEST_SHOTS, self.folder.id, rank=training.rank, ranks=training.ranks
        )
        return self.folder.id, shots, {}

    def _baselines(self) -> list[Decoder]:
        problem = self.problem
        if (names := self._job.raw("baselines")) is not None:
            return [load_decoder(name, problem) for name in dict.fromkeys(names)]
        if isinstance(problem, CodeProblem):
            quick = problem.code.d <= _QUICK_EXACT_DISTANCE or problem.paulis == "Z"
            names = ["matching", *["correlated"] * (len(problem.paulis) == 2), *["exact"] * quick]
        else:
            names = ["matching", "correlated", "flag_matching", "belief_matching", "exact"]
        baselines = []
        for name in names:
            try:
                baselines.append(load_decoder(name, problem))
            except UnsupportedProblemError as error:
                if name != "exact" or isinstance(problem, CodeProblem):
                    say(f"Leaving out {name}: {str(error).partition('. ')[0]}.")
        return baselines

    def _split(self, dataset: Dataset) -> Batch:
        """The training shots. The test shots are those that neither this run nor `init` has trained on."""
        select, test_select = self._job.need("select", str), self._job.get("test_select", str) or "all"
        training, test = [], []
        for block in dataset.blocks():
            use = {"dataset": block.dataset, "select": select}
            unseen = selected(test_select, block.indices) & ~block.seen([*self._seen, use])
            training.append(block.batch(selected(select, block.indices)))
            test.append(block.batch(unseen))
        if not sum(len(batch.detectors) for batch in test):
            raise InputError(f"{dataset.shots}: no shots are left to test on. Train on a part, such as select=even.")
        self._seen.append(use)
        shots, self._measured_test = (Batch(*map(torch.cat, zip(*parts, strict=True))) for parts in (training, test))
        return shots
