"""What `train` and `evaluate` do with a table of jobs: each job is counted in turn, and its rows are kept."""

import io
import shlex
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import sinter

from hhqec.base.errors import InputError
from hhqec.base.files import digest
from hhqec.base.hardware import checked_device
from hhqec.base.progress import counted, optional, say
from hhqec.base.text_table import aligned, tabulated
from hhqec.decoders.protocol import Decoder
from hhqec.decoders.trained import TrainedDecoder
from hhqec.loading.by_name import is_trained, load_decoder, load_for_job, version_of
from hhqec.problems.batches import Batch
from hhqec.problems.problem import Problem
from hhqec.runs.baselines import check_baselines, code_hashes
from hhqec.runs.folder import RunFolder
from hhqec.runs.inputs import show_shots
from hhqec.runs.jobs import CheckedJob, MeasuredJob, checked, jobs_of
from hhqec.runs.settings import EvaluateSettings, Invocation, RunSettings
from hhqec.runs.tracking import log_results, wandb_run
from hhqec.shots.plausibility import RateCheck
from hhqec.shots.selection import selected
from hhqec.stats.counting import against_first, block_shots, count_all, to_rows
from hhqec.stats.paired import Paired
from hhqec.stats.stats_file import write_stats
from hhqec.stats.table import method_of, results_table


def count_job(
    job: CheckedJob, problem: Problem, decoders: list[Decoder], select: str, most: int | None, folder: Path | None
) -> tuple[list[sinter.TaskStats], list[Paired]]:
    """Count the decoders' errors on the selected shots of a job that none of them was trained on.

    With a `folder`, also say what is odd about the shots, and draw them there.
    """
    dataset = job.job.dataset(problem)
    rates = RateCheck(problem, dataset.job)
    seen = [use for each in decoders if isinstance(each, TrainedDecoder) for use in each.seen_shots()]

    def batches() -> Iterator[Batch]:
        left = most or job.shots
        for block in rates.watch(dataset.blocks()):
            rows = (selected(select, block.indices) & ~block.seen(seen)).nonzero()[0][:left]
            left -= len(rows)
            yield from block.batch(rows).split(block_shots(problem)) if len(rows) else ()

    tallies = count_all(problem, decoders, counted("testing", batches()))
    if not tallies[0].counts["shots"]:
        raise InputError("No shots are left to count. Check select=; a decoder's training shots never count.")
    if folder:
        with optional("draw the job's shots"):
            show_shots(dataset, rates, folder, is_quiet=True)
    return to_rows(problem, decoders, tallies, shots_id=job.dataset, measured=job.dataset), against_first(tallies)


def decoders_for(job: CheckedJob, problem: Problem, sources: Sequence[Any], **options: Any) -> list[Decoder]:
    """Return a job's decoders, and any steered ones again with their networks off.

    A source is a name or a path as for `load_decoder`, or a decoder.
    """
    decoders: list[Decoder] = []
    for source in sources:
        if isinstance(source, Decoder):
            decoders.append(source.for_problem(problem) if isinstance(source, TrainedDecoder) else source)
        elif is_trained(source):
            decoders.append(load_for_job(source, problem, group=job.group, dataset=job.dataset, **options))
        else:
            decoders.append(load_decoder(source, problem))
    steered = [each for each in decoders if isinstance(each, TrainedDecoder) and each.always_compared]
    return decoders + [off for each in steered if (off := each.without_network())]


def compare_jobs(
    jobs: Sequence[MeasuredJob], decoders: Sequence[Any], *, select: str = "all"
) -> list[sinter.TaskStats]:
    """Count errors on each job's measured shots, as `hhqec evaluate jobs=` does. Training shots are never counted.

    Args:
        jobs: from `read_jobs`.
        decoders: names or paths as for `load_decoder`, decoders, or lists with a decoder for each job, as `fit_jobs`
            returns them.
    """
    if not isinstance(decoders, list | tuple) or not decoders:
        raise InputError('decoders must be a list, such as [fitted, "matching"].')
    if any(isinstance(each, list) and len(each) != len(jobs) for each in decoders):
        raise InputError(f"A list among the decoders must have one decoder for each of the {len(jobs)} jobs.")
    rows = []
    for index, job in enumerate(checked(list(jobs), needs_observables=True)):
        with job.job.named_in_errors():
            problem, sources = job.job.problem(), [each[index] if isinstance(each, list) else each for each in decoders]
            rows += count_job(job, problem, decoders_for(job, problem, sources), select, None, None)[0]
    return rows


class SeriesRun(ABC):
    """A run over a table of jobs. Making one checks the settings and every job, and writes nothing.

    Each job has a folder `jobs/row-N`, whose counts.json shows that the job is done.
    """

    uses_gpu = False

    def __init__(self, settings: RunSettings, invocation: Invocation) -> None:
        assert settings.jobs
        self._settings, self._invocation = settings, invocation
        self.jobs = checked(jobs_of(Path(settings.jobs), settings, invocation.typed), needs_observables=True)
        self.problem = self.jobs[0].job.problem()
        rows = [[job.job.row, job.content, job.job.labels] for job in self.jobs]
        identity = {"jobs": digest(rows)[:16], "select": settings.select} | self._identity()
        self.folder = RunFolder(settings, invocation, self.problem, identity)
        self.folder.check()

    def is_finished(self) -> bool:
        return (self.folder.read("result.json") or {}).get("goal") == self._goal

    def execute(self) -> None:
        if self.is_finished():
            say(f"{self.folder.path} is finished already.")
        else:
            with self.folder.claimed():
                (self.folder.path / "result.json").unlink(missing_ok=True)
                with wandb_run(self._settings.logger, self._invocation, self.folder.path, self.folder.identity) as run:
                    rows = self._count_all()
                    details = self._finish()
                    if run:
                        log_results(run, rows)
                self.folder.finish(rows, goal=self._goal, **details)
        self._show()

    @abstractmethod
    def _identity(self) -> dict[str, Any]:
        """Return the settings of this kind of run that decide its results."""

    @abstractmethod
    def _count(self, job: CheckedJob) -> tuple[list[sinter.TaskStats], list[Paired]]: ...

    def _finish(self) -> dict[str, Any]:
        """Do what is left when all jobs are counted, and return what result.json should say of it."""
        return {}

    @property
    def _goal(self) -> dict[str, Any]:
        return {"shots": self._settings.shots}

    def _folder_of(self, job: CheckedJob) -> Path:
        return self.folder.path / "jobs" / f"row-{job.job.row}"

    def _stored(self, job: CheckedJob) -> tuple[list[sinter.TaskStats], list[Paired]] | None:
        stored = self.folder.read(f"jobs/row-{job.job.row}/counts.json")
        if stored is None or stored["goal"] != self._goal:
            return None
        rows = sinter.read_stats_from_csv_files(io.StringIO("\n".join([sinter.CSV_HEADER, *stored["rows"]])))
        return rows, [Paired(*each) for each in stored["paired"]]

    def _count_all(self) -> list[sinter.TaskStats]:
        rows = []
        for number, job in enumerate(self.jobs, start=1):
            if (counts := self._stored(job)) is None:
                say(f"Job {number} of {len(self.jobs)}, in row {job.job.row}: {job.title}")
                with job.job.named_in_errors():
                    counts = self._count(job)
                content = {"goal": self._goal, "rows": [row.to_csv_line() for row in counts[0]], "paired": counts[1]}
                self.folder.write(f"jobs/row-{job.job.row}/counts.json", content)
            rows += counts[0]
            write_stats(self.folder.path / "stats.csv", rows)
        return rows

    def _show(self) -> None:
        lines = []
        for job in self.jobs:
            if counts := self._stored(job):
                header, *table = results_table(counts[0], self.problem.num_observables, counts[1])
                ratio = f"{method_of(counts[0][0])} is (ratio of errors)"
                names = ["the first is (ratio of errors)" if name == ratio else name for name in header]
                for index, cells in enumerate(table):
                    line = {"row": "" if index else job.job.row, "job": "" if index else job.title}
                    lines.append(line | {k: cell for k, cell in zip(names, cells, strict=True) if k != "per round"})
        print(f"\n{aligned(tabulated(lines))}\n")
        self.folder.list_files()
        print(f"For the error per round, run: hhqec report stats={shlex.quote(str(self.folder.path))}")


class SeriesEvaluation(SeriesRun):
    _settings: EvaluateSettings

    def _identity(self) -> dict[str, Any]:
        settings = self._settings
        if not settings.decoders:
            raise InputError("decoders= names no decoder. Give a list such as decoders=[matching,exact].")
        if settings.max_errors:
            raise InputError("max_errors= does not apply to jobs=. Remove it, or limit each job with shots=.")
        self.uses_gpu = settings.demands_gpu
        check_baselines([name for name in settings.decoders if not is_trained(name)])
        names = [version_of(name, settings.model._target_) if is_trained(name) else name for name in settings.decoders]
        self._sources = list(dict(zip(names, settings.decoders, strict=True)).values())
        for job in self.jobs if any(map(is_trained, self._sources)) else ():
            with job.job.named_in_errors():  # A decoder that does not take a job is refused before any is counted.
                self._decoders(job, job.job.problem(), list(filter(is_trained, self._sources)))
        return {"decoders": list(dict.fromkeys(names)), "code_hashes": code_hashes(self.problem, settings.decoders)}

    def _count(self, job: CheckedJob) -> tuple[list[sinter.TaskStats], list[Paired]]:
        problem, settings = job.job.problem(), self._settings
        decoders = self._decoders(job, problem, self._sources)
        for decoder in (each for each in decoders if isinstance(each, TrainedDecoder)):
            decoder.to(checked_device(settings.device))
        return count_job(job, problem, decoders, settings.select, settings.shots, self._folder_of(job))

    def _decoders(self, job: CheckedJob, problem: Problem, sources: list[str]) -> list[Decoder]:
        return decoders_for(job, problem, sources, network=self._settings.model._target_)
