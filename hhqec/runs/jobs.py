"""The measured jobs of an experiment, as a table lists them."""

import hashlib
import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, fields, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import yaml

from hhqec.base.errors import InputError
from hhqec.base.files import digest
from hhqec.base.progress import counted, say
from hhqec.base.typed import read
from hhqec.problems.batches import Batch
from hhqec.problems.problem import Problem
from hhqec.problems.rounds import patch_of
from hhqec.runs.inputs import dataset_of, problem_of
from hhqec.runs.settings import ChipKeys, FileKeys, JobKeys
from hhqec.shots.dataset import Dataset
from hhqec.shots.plausibility import RateCheck
from hhqec.shots.selection import selected
from hhqec.shots.table import Row, read_table

_PATHS = ("circuit", "dem", "dets", "obs", "measurements", "sweep", "calibration", "clouds")
_TEXTS = (*_PATHS[:-1], "format", "obs_format", "sweep_format", "basis", "patch", "name")
# Beside a file that gives the whole problem, these only label the row. The last two always do.
_LABELS = ("d", "rounds", "basis", "state", "patch", "name")
COLUMNS = (*(each.name for record in (FileKeys, ChipKeys) for each in fields(record)), "patch", "name")


@dataclass(frozen=True)
class MeasuredJob:
    """One row of a table of jobs. It reads its files anew at each call, so that a long table takes little memory.

    Attributes:
        row: its row in the table, as a spreadsheet numbers it.
        labels: what the table says of it, beyond what its keys do.
    """

    table: Path
    row: int
    keys: JobKeys
    typed: frozenset[str]
    labels: dict[str, Any]

    def problem(self) -> Problem:
        """Return the job's problem, whose `metadata` includes its labels."""
        with self.named_in_errors():
            problem = problem_of(self.keys, set(self.typed))
        problem.metadata = problem.metadata | self.labels
        return problem

    def shots(self, select: str = "all") -> tuple[np.ndarray, np.ndarray]:
        """Return the detectors and the observable flips of the selected shots, with a row for each shot."""
        with self.named_in_errors():
            blocks = self.dataset(self.problem()).blocks()
            batch = Batch.joined([block.batch(selected(select, block.indices)) for block in blocks])
        return batch.detectors.numpy(), batch.observables.numpy()

    def dataset(self, problem: Problem) -> Dataset:
        dataset = dataset_of(self.keys, problem, is_quiet=True)
        if dataset is None:
            raise InputError("It names no shots. Give dets= and obs=, or measurements=.")
        return dataset

    @contextmanager
    def named_in_errors(self) -> Iterator[None]:
        try:
            yield
        except InputError as error:
            where = f"{self.table}, row {self.row}: "
            raise InputError(where + str(error).removeprefix(where)) from None


class CheckedJob(NamedTuple):
    """A job whose files have been read through once.

    Attributes:
        group: names its patch and basis. The jobs of one group share a fit.
        patch: the part of that name that follows from its problem alone.
        dataset: the fingerprint by which decoders know its shots.
        points: the fingerprint of its IQ points, if it has any, as a part of a decoder's record.
        content: a hash of its problem and of all its shots.
    """

    job: MeasuredJob
    title: str
    group: str
    patch: str
    detectors: int
    dataset: str
    points: dict[str, str]
    content: str
    shots: int


def read_jobs(table: str | Path, **keys: Any) -> list[MeasuredJob]:
    """Read a table of jobs, such as `jobs=` takes. `keys` are those that the jobs share and the table leaves out.

    Each job has its `row`, and gives its `problem()` and its `shots(select)`.
    """
    if isinstance(keys.get("noise"), str):
        keys["noise"] = {"name": keys["noise"]}
    keys = {name: str(value) if isinstance(value, Path) else value for name, value in keys.items()}
    return jobs_of(Path(table), read(JobKeys, keys), set(keys))


def jobs_of(table: Path, shared: Any, typed: set[str]) -> list[MeasuredJob]:
    """Return the table's jobs. `shared` holds the command's keys, which fill in what a row leaves empty."""
    rows, names = read_table(table, COLUMNS), {each.name for each in fields(JobKeys)}
    common = JobKeys(**{name: getattr(shared, name) for name in names if hasattr(shared, name)})
    typed = {key for key in typed if key.partition(".")[0] in names}
    for key in sorted(typed):
        if len({row.cells[key] for row in rows if key in row.cells}) > 1:
            raise InputError(f"{key}= differs between the rows of {table}, so it cannot be given for all. Remove it.")
    jobs, first_with = [], dict[str, int]()
    for row in rows:
        jobs.append(job := _job(table, row, common, typed))
        if (first := first_with.setdefault(repr(job.keys), row.number)) != row.number:
            raise InputError(f"{table}, row {row.number} repeats the job of row {first}. Remove one of them.")
    return jobs


def checked(jobs: list[MeasuredJob], *, needs_observables: bool) -> list[CheckedJob]:
    """Read every job through, so that a mistake in the last row is found before any work starts."""
    for job in jobs:
        for key, path in (job.keys.shot_files | {key: getattr(job.keys, key) for key in ("circuit", "dem")}).items():
            if path and not os.path.isfile(path):  # noqa: PTH113
                raise InputError(f"{job.table}, row {job.row}: its {key}, {path}, is no file. Correct the path.")
    found, first_with, remarks = [], dict[str, int](), dict[str, None]()
    for job in counted("checking the jobs", jobs):
        with job.named_in_errors():
            problem = job.problem()
            found.append(each := _checked(job, problem, needs_observables))
            if (first := first_with.setdefault(each.content, job.row)) != job.row:
                raise InputError(f"It has the same shots as row {first}. Remove one of them.")
        remarks |= dict.fromkeys(problem.remarks)
    for remark in remarks:
        say(remark)
    return found


def _checked(job: MeasuredJob, problem: Problem, needs_observables: bool) -> CheckedJob:
    dataset, content, shots = job.dataset(problem), problem.fingerprint, 0
    if needs_observables and not dataset.has_observables:
        raise InputError("Counting errors needs the true observable flips of its shots. Give obs=.")
    rates = RateCheck(problem, dataset.job)
    for block in rates.watch(dataset.blocks()):
        flips = b"" if block.observables is None else block.observables.tobytes()
        content = digest([content, hashlib.sha256(block.detectors.tobytes() + flips).hexdigest()])
        shots += len(block.indices)
    if not shots:
        raise InputError(f"{dataset.shots} holds no shots. Check the file.")
    for warning in rates.misfits():
        say(f"{job.table}, row {job.row}: {warning}")
    known, patch = problem.metadata, patch_of(problem)
    title = " ".join(f"{key}={known[key]}" for key in _LABELS if key in known) or str(problem)
    group = digest([patch, *(known.get(key) for key in ("d", "basis", "patch"))])[:8]
    content = digest([content, known.get("state")])
    points = {"points": block.points} if block.points else {}
    return CheckedJob(job, title, group, patch, problem.num_detectors, block.dataset, points, content, shots)


def _job(table: Path, row: Row, common: JobKeys, typed: set[str]) -> MeasuredJob:
    job = MeasuredJob(table, row.number, common, frozenset(), {})
    with job.named_in_errors():
        values = {key: _value(key, cell, table.parent) for key, cell in row.cells.items() if key not in typed}
        given = vars(common) | values
        is_file = bool(given["circuit"] or given["dem"])
        only_labels = _LABELS if is_file else _LABELS[4:] if given["calibration"] else _LABELS[3:]
        labels = {key: given[key] for key in only_labels if key in values.keys() | typed}
        _check_labels(labels)
        own = {key: value for key, value in given.items() if key not in labels}
        return replace(
            job, keys=read(JobKeys, own), typed=frozenset(typed | values.keys()) - labels.keys(), labels=labels
        )


def _check_labels(labels: dict[str, Any]) -> None:
    for key, least in {"d": 1, "rounds": 0, "state": 0}.items():
        if key in labels and (type(labels[key]) is not int or labels[key] < least):
            raise InputError(f"{key}={labels[key]} is not valid. Give a whole number, {least} or more.")


def _value(key: str, cell: str, folder: Path) -> Any:
    """Read a cell as the command line would read the key's value. A path is relative to the table's folder."""
    cell = re.sub(r"^'(?=[-=+@])", "", cell)  # A spreadsheet's guard against formulas.
    is_list = re.fullmatch(r"\[.*\]", cell)
    if key in _PATHS and not is_list and (key, cell) != ("calibration", "example"):
        path = folder / Path(cell).expanduser()
        return str(path if os.path.lexists(path) else folder / Path(cell.replace("\\", "/")).expanduser())
    if key in _TEXTS:
        return cell.upper() if key == "basis" else cell
    if key == "registers":
        return [name.strip(" '\"") for name in cell.strip("[]").split(",")]
    if re.fullmatch(r"(\d+[.,]?\d*|[.,]\d+)([eE][-+]?\d+)?", cell):
        number = float(cell.replace(",", "."))
        return int(number) if number.is_integer() else number
    try:
        value = yaml.safe_load(cell.lower())
        return cell if value is None else value
    except yaml.YAMLError:
        raise InputError(f"{key}={cell} is not valid. Give a number, a word, or a list such as [1,2].") from None
