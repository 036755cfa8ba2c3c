"""Measured shots in memory, with the record that keeps them out of later tests."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch

from hhqec.base.arrays import as_array, as_bytes
from hhqec.base.errors import InputError
from hhqec.base.progress import say
from hhqec.base.typed import converted
from hhqec.problems.batches import Batch
from hhqec.problems.problem import Problem, ProblemSource, as_problem
from hhqec.shots.arrays import AVERAGED, as_points, load_array
from hhqec.shots.dataset import UNMEASURED, Dataset, fingerprint
from hhqec.shots.formats import ARRAY_FORMATS, format_of
from hhqec.shots.job import Job
from hhqec.shots.plausibility import RateCheck
from hhqec.shots.points import Points, job_measurements
from hhqec.shots.reading import ShotFile
from hhqec.shots.selection import selected


class MeasuredShots(NamedTuple):
    """Measured shots for training.

    `record` says which shots of which data set they are, as in `Provenance.measured`.
    """

    batch: Batch
    record: dict[str, str]


def read_measurements(
    result: Any, problem: ProblemSource, *, registers: Sequence[str] | None = None, pub: Any = None, clouds: Any = None
) -> tuple[np.ndarray, np.ndarray]:
    """Return the detectors and the observable flips of a Qiskit job, as uint8 arrays with a row for each shot.

    Args:
        result: Qiskit's result object, its counts or its memory, or the path of its JSON or of the platform's zip.
        problem: one with the circuit that the job ran, or that circuit. With `on_transmons(problem, readout="raw")`,
            each row has that problem's `num_inputs` bytes.
        registers: the classical registers, in the order of the circuit's measurements, if there are several.
        pub: which circuit of the job, counted from 0, if there are several. A list or "all" joins them.
        clouds: for IQ points, as the key of that name. `result` may then be a complex array, and each row has the
            `num_inputs` bytes of `on_transmons(problem, readout="analog")`.

    >>> import stim
    >>> circuit = stim.Circuit("M(0.1) 0 1\\nDETECTOR rec[-2] rec[-1]\\nOBSERVABLE_INCLUDE(0) rec[-1]")
    >>> [part.tolist() for part in read_measurements(["01", "00"], circuit)]
    [[[1], [0]], [[0], [0]]]
    """
    known = as_problem(problem)
    if known.circuit is None:
        raise InputError(f"{known} has no circuit to define the detectors. Give a Stim circuit, or a chip's problem.")
    names = converted("registers", registers, list[str] | None)
    job: Job | Points
    if isinstance(result, str | Path) and Path(result).suffix.lower().lstrip(".") in ARRAY_FORMATS:
        result = load_array(result, str(result))
    if isinstance(result, np.ndarray) and (points := as_points(result, 2)).dtype.kind == "c":
        count = known.circuit.num_measurements
        if points.shape == (count,):
            raise InputError(f"The array {AVERAGED}")
        if clouds is None or points.shape[1:] != (count,):
            raise InputError(f"IQ points need clouds=, and the shape (shots, {count}). These have {result.shape}.")
        job = Points(Job("The array", points, np.zeros(len(points), np.int32)), known.circuit, clouds)
    else:
        job = job_measurements(result, known.circuit, clouds=clouds, registers=names, pub=pub)
    dataset = Dataset(job, circuit=known.circuit, keeps_raw=clouds is None and known.has_raw_results)
    rates = RateCheck(known, dataset.job)
    if not dataset.has_observables:
        raise InputError(UNMEASURED)
    batch = Batch.joined([block.batch(block.indices - block.indices[0]) for block in rates.watch(dataset.blocks())])
    for warning in rates.misfits():
        say(warning)
    return batch.detectors.numpy(), batch.observables.numpy()


def as_measured(shots: Any, problem: Problem) -> MeasuredShots:
    """Read a pair of detectors and observables, each an array or a path. The observables may be None."""
    if isinstance(shots, MeasuredShots):
        return shots
    if type(shots).__module__.startswith("qiskit"):
        shots = read_measurements(shots, problem)
    if not isinstance(shots, tuple | list) or len(shots) != 2:
        raise InputError("shots must be a pair (detectors, observables), of arrays or of paths.")
    detectors, known = _rows(shots[0], problem), shots[1] is not None
    count = len(detectors) if detectors.ndim else 0
    observables = _bits(shots[1], L=problem.num_observables) if known else np.zeros((count, 0), np.uint8)
    expected = [(count, problem.num_inputs), (count, problem.num_observables * known)]
    if (found := [detectors.shape, observables.shape]) != expected:
        raise InputError(f"Expected detectors and observables of shapes {expected}, found {found}.")
    batch = Batch(torch.tensor(detectors), torch.tensor(observables), torch.tensor(detectors[:, :0]))
    named = detectors[:, : problem.num_detectors] if problem.has_raw_results else detectors
    return MeasuredShots(batch, {"dataset": fingerprint(named), "select": f"0:{count}"})


def split_measured(
    dataset: Dataset, select: str, test_select: str, seen: list[dict[str, str]], rates: RateCheck
) -> tuple[MeasuredShots, Batch]:
    """Return the training shots, and the test shots: those of `test_select` that are neither among them nor among those
    `seen` before.
    """
    training, test = [], []
    for block in rates.watch(dataset.blocks()):
        record = {"dataset": block.dataset, "select": select} | ({"points": block.points} if block.points else {})
        training.append(block.batch(selected(select, block.indices)))
        test.append(block.batch(selected(test_select, block.indices) & ~block.seen([*seen, record])))
    if not sum(len(batch.detectors) for batch in test):
        raise InputError(f"{dataset.shots}: no shots are left to test on. Train on a part, such as select=even.")
    return MeasuredShots(Batch.joined(training), record), Batch.joined(test)


def _rows(source: Any, problem: Problem) -> np.ndarray:
    if problem.readouts and not isinstance(source, str | Path):
        return np.ascontiguousarray(as_bytes(as_array(source), 255, "shots"))
    return _bits(source, D=problem.num_detectors)


def _bits(source: Any, **fields: int) -> np.ndarray:
    if not isinstance(source, str | Path):
        return np.ascontiguousarray(as_bytes(as_array(source), 1, "shots"))
    return ShotFile(str(source), format_of(str(source), None, None), fields).whole()
