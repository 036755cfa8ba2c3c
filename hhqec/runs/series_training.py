"""Training on a table of jobs, for `hhqec train jobs=` and `hhqec.fit_jobs`."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
import sinter

from hhqec.base.errors import InputError
from hhqec.base.files import write_text
from hhqec.base.progress import say
from hhqec.base.typed import changes, converted
from hhqec.decoders.series_file import Member, write_series
from hhqec.decoders.trained import TrainedDecoder
from hhqec.loading.by_name import first_that_takes, load_trained
from hhqec.models.catalogue import keys_of, read_keys
from hhqec.models.config import ModelConfig
from hhqec.models.duration import decoding_seconds, fitting_seconds
from hhqec.problems.batches import Batch
from hhqec.problems.guess import with_some_noise
from hhqec.problems.problem import Problem
from hhqec.runs.baselines import check_baselines, code_hashes, load_baselines
from hhqec.runs.forecast import say_time_of_fitting
from hhqec.runs.jobs import CheckedJob, MeasuredJob, checked
from hhqec.runs.series import SeriesRun, count_job
from hhqec.runs.settings import Invocation, TrainSettings
from hhqec.shots.selection import selected
from hhqec.stats.paired import Paired
from hhqec.training.config import TrainerConfig
from hhqec.training.presets import named_config
from hhqec.training.series import JobShots, SeriesFit
from hhqec.training.sources import check_fixed_set, split_by_fold

# The shared fit holds at most so many jobs in memory, and so many shots of each. Other jobs start from its result.
_MOST_SHARING_JOBS, _MOST_SHOTS = 12, 200_000
_TRAINER_KEYS = ("steps", "batch_size", "lr", "optimizer", "folds", "fold", "accelerator")
_CALIBRATION_BLOCK = 1024


class SeriesMaker:
    """Makes each job's decoder. It keeps them and those that the jobs share in a folder, so that it can resume."""

    def __init__(
        self, jobs: list[CheckedJob], model: ModelConfig, trainer: TrainerConfig, *, select: str, seed: int
    ) -> None:
        kind = "steered" if model.kind == "auto" else model.kind
        if kind not in ("steered", "likelihood") or model.target:
            raise InputError("jobs= fits the rates, and may steer them. Use model=auto, steered or likelihood.")
        for key in sorted(changes(trainer).keys() - set(_TRAINER_KEYS)):
            raise InputError(f"trainer.{key} does not apply to jobs=, which takes: {', '.join(_TRAINER_KEYS)}.")
        for key in sorted(model.given.keys() - keys_of(kind).keys()):
            raise InputError(f"model.{key} does not apply to model={kind}. Remove it.")
        check_fixed_set(trainer)
        for job in jobs:
            if selected(select, np.arange(job.shots)).sum() < trainer.folds:
                raise InputError(f"{job.job.table}, row {job.job.row} has too few shots to train on. Check select=.")
        self._jobs, self._trainer, self._select, self._seed = jobs, trainer, select, seed
        self._fit = SeriesFit(read_keys(kind, model.given), trainer, seed)
        own = {key: value for key, value in changes(trainer).items() if key != "accelerator"}
        self.identity = {"model.kind": kind} | {f"model.{k}": v for k, v in model.given.items()}
        self.identity |= {f"trainer.{key}": value for key, value in own.items()}
        self._tags = {"model": kind, **model.given, "seed": seed}
        self._tags |= {"training_steps" if key == "steps" else key: value for key, value in own.items()}

    def decoder(self, job: CheckedJob, folder: Path, command: str | None = None) -> TrainedDecoder:
        """Return the job's decoder, and first make it and its group's if the folder does not have them."""
        path = folder / "jobs" / f"row-{job.job.row}" / "decoder.safetensors"
        if not path.exists():
            files = [file for _, file in self.shared(job.group, folder, command)]
            shots = self._shots(job)
            shared = first_that_takes(shots.problem, (load_trained(file) for file in self._nearest_first(files, job)))
            said = len(shared.provenance.reasons) if shared else 0
            decoder = self._finished(self._fit.corrected(shared, shots), shots, command)
            for reason in decoder.provenance.reasons[said:]:
                say(reason)
            write_text(path.with_name("fitted.dem"), f"{decoder.problem.dem}\n")
            decoder.save(path)
        return load_trained(path)

    def shared(self, group: str, folder: Path, command: str | None = None) -> list[tuple[Member, Path]]:
        """Return the group's shared decoders, one for each length of its jobs and the longest first."""
        members = sorted((job for job in self._jobs if job.group == group), key=lambda job: job.detectors)
        spread = np.unique(np.linspace(len(members) - 1, 0, min(len(members), _MOST_SHARING_JOBS)).round().astype(int))
        sharing = [members[index] for index in spread]
        paths = {job.detectors: folder / "shared" / f"{group}-{job.detectors}.safetensors" for job in sharing}
        if not all(path.exists() for path in paths.values()):
            say(f"Fitting together the jobs in rows {', '.join(str(job.job.row) for job in sharing)}")
            shots = [self._shots(job) for job in sharing]
            decoders = self._fit.shared(shots)
            for reason in decoders[-1].provenance.reasons:
                say(reason)
            for detectors, index in {job.detectors: index for index, job in enumerate(sharing)}.items():
                self._finished(decoders[index], shots[index], command).save(paths[detectors])
        return [(Member(group, sharing[0].patch, count, None), paths[count]) for count in sorted(paths, reverse=True)]

    def seconds(self) -> float:
        """Return roughly how long all the fits and tests take on one core."""
        total = 0.0
        for group in {job.group for job in self._jobs}:
            members = [job for job in self._jobs if job.group == group]
            longest = max(members, key=lambda job: job.detectors)
            problem = with_some_noise(longest.job.problem())
            shots = sum(job.shots * job.detectors // longest.detectors for job in members)
            total += 1.3 * fitting_seconds(problem, min(shots // 2, 5000))
            total += decoding_seconds(problem, shots) + 10 * len(members)
        return total

    def _nearest_first(self, files: list[Path], job: CheckedJob) -> list[Path]:
        return sorted(files, key=lambda file: not file.stem.endswith(f"-{job.detectors}"))

    def _shots(self, job: CheckedJob) -> JobShots:
        with job.job.named_in_errors():
            problem, trainer, chosen = job.job.problem(), self._trainer, selected(self._select, np.arange(job.shots))
            # A very long job is thinned evenly, since it may drift.
            chosen &= np.cumsum(chosen) % -(-int(chosen.sum()) // _MOST_SHOTS) == 0
            parts = [block.batch(chosen[block.indices]) for block in job.job.dataset(problem).blocks()]
        return JobShots(problem, *split_by_fold(Batch.joined(parts), trainer.folds, trainer.fold, self._seed))

    def _finished(self, decoder: TrainedDecoder, shots: JobShots, command: str | None) -> TrainedDecoder:
        """Record in a decoder how it was made and which shots it may have seen, and calibrate it."""
        seen = [{"dataset": job.dataset, "select": self._select} | job.points for job in self._jobs]
        decoder.provenance = replace(decoder.provenance, command=command, tags=self._tags, measured=seen, fitted=True)
        decoder.calibrate(shots.held_out.split(_CALIBRATION_BLOCK))
        return decoder


def fit_jobs(
    jobs: Sequence[MeasuredJob],
    *,
    model: ModelConfig | str | None = None,
    trainer: TrainerConfig | str | None = None,
    select: str = "even",
    seed: int = 0,
) -> list[TrainedDecoder]:
    """Return a decoder for each job of `read_jobs`, trained on the selected shots as `hhqec train jobs=` does."""
    if not isinstance(jobs, list | tuple) or not jobs or not all(isinstance(job, MeasuredJob) for job in jobs):
        raise InputError("jobs must be a list of jobs. Get one from hhqec.read_jobs(path).")
    table = checked(list(jobs), needs_observables=True)
    maker = SeriesMaker(table, *named_config(model, trainer), select=select, seed=converted("seed", seed, int))
    with TemporaryDirectory() as folder:
        return [maker.decoder(job, Path(folder)) for job in table]


class SeriesTraining(SeriesRun):
    _settings: TrainSettings

    def __init__(self, settings: TrainSettings, invocation: Invocation) -> None:
        for key in ("init", "lenient", "callbacks"):
            if getattr(settings, key):
                raise InputError(f"{key}= does not apply to jobs=. Remove it.")
        check_baselines(settings.baselines)
        super().__init__(settings, invocation)
        self.uses_gpu = settings.trainer.accelerator != "cpu"

    def execute(self) -> None:
        if not self.is_finished():
            say_time_of_fitting("the fits and the tests", self._maker.seconds())
        super().execute()

    def validation_error_rate(self) -> float:
        """Return no figure for a sweeper to minimise, since each job has its own."""
        return float("nan")

    def _identity(self) -> dict[str, Any]:
        settings = self._settings
        self._maker = SeriesMaker(
            self.jobs, settings.model, settings.trainer, select=settings.select, seed=settings.seed
        )
        for job in self.jobs:
            indices = np.arange(job.shots)
            if not (selected(settings.test_select or "all", indices) & ~selected(settings.select, indices)).any():
                raise InputError(f"{job.job.table}, row {job.job.row} has no shots left to test on. Use select=even.")
        others = {"test_select": settings.test_select, "baselines": settings.baselines}
        return self._maker.identity | others | {"code_hashes": code_hashes(self.problem, settings.baselines)}

    def _count(self, job: CheckedJob) -> tuple[list[sinter.TaskStats], list[Paired]]:
        settings, problem = self._settings, job.job.problem()
        decoder = self._maker.decoder(job, self.folder.path, self._invocation.command)
        decoders = [decoder, *self._baselines(job, problem), *filter(None, [decoder.without_network()])]
        return count_job(job, problem, decoders, settings.test_select or "all", settings.shots, self._folder_of(job))

    def _baselines(self, job: CheckedJob, problem: Problem) -> list[Any]:
        """Return the baselines, which decode with the job's own model as it was before the fit."""
        start, names = with_some_noise(problem), self._settings.baselines
        blocks = job.job.dataset(problem).blocks()
        if names is None and any(start.impossible(block.detectors).any() for block in blocks):
            say(f"Leaving out the baselines: no faults of {start} explain some of the shots.")
            return []
        return load_baselines(start, names, few_shots=False)

    def _finish(self) -> dict[str, Any]:
        groups, path = dict.fromkeys(job.group for job in self.jobs), self.folder.path
        members = [each for group in groups for each in self._maker.shared(group, path)]
        details = []
        for job in self.jobs:
            decoder = self._maker.decoder(job, path, self._invocation.command)
            members.append(
                (Member(job.group, job.patch, job.detectors, job.dataset), self._folder_of(job) / "decoder.safetensors")
            )
            details.append({"row": job.job.row, "method": decoder.method, "weights": decoder.weights_hash})
            details[-1]["reasons"] = decoder.provenance.reasons
        write_series(path / "decoder.safetensors", members)
        return {"jobs": details}
