"""The problem and the measured shots that a job's keys name."""

from typing import Any

import torch

from hhqec.commands.job import Job
from hhqec.errors import InputError, check_choice
from hhqec.problems.builtin import make_problem
from hhqec.problems.problem import Problem
from hhqec.problems.stim_files import read_circuit
from hhqec.shots.dataset import UNMEASURED, Dataset
from hhqec.shots.formats import STANDARD_STREAM, format_of
from hhqec.shots.reading import ShotFile

BUILT_IN_KEYS = ("noise", "d", "p", "rounds", "basis")
SHOT_FILE_KEYS = ("dets", "obs", "measurements", "sweep")


def names_problem(job: Job) -> bool:
    return any(key.split(".")[0] in (*BUILT_IN_KEYS, "circuit", "dem", "experiment") for key in job.typed)


def file_problem(job: Job) -> Problem | None:
    """With raw measurements, `circuit` may be there only to convert them, and then `dem` is the problem."""
    circuit, dem = job.get("circuit", str), job.get("dem", str)
    if circuit and dem and not job.raw("measurements"):
        raise InputError("circuit= and dem= each give the whole problem. Keep one of them.")
    for key in job.typed if circuit or dem else ():
        if key.split(".")[0] in BUILT_IN_KEYS and job.raw("noise.name" if key == "noise" else key) not in (
            None,
            "circuit",
        ):
            raise InputError(f"{key}= would have no effect, since the file gives the whole problem. Remove it.")
    return Problem.from_dem(dem) if dem else Problem.from_circuit(circuit) if circuit else None


def problem_of(job: Job) -> Problem:
    if problem := file_problem(job):
        return problem
    options: dict[str, Any] = {"rounds": job.get("rounds", int), "basis": job.get("basis", str)}
    for key in job.settings["noise"].keys() - {"name"}:
        options[key] = job.get(f"noise.{key}", {"steps": int, "channel": str}.get(key, float))
    return make_problem(job.need("noise.name", str), d=job.need("d", int), p=job.need("p", float), **options)


def dataset_of(job: Job, problem: Problem) -> Dataset | None:
    def file(key: str, format_key: str, **fields: int) -> ShotFile | None:
        path = job.get(key, str)
        return ShotFile(path, format_of(path, job.get(format_key, str), format_key), fields) if path else None

    given = [key for key in SHOT_FILE_KEYS if job.raw(key)]
    if not given:
        return None
    if sum(job.raw(key) == STANDARD_STREAM for key in given) > (job.verb == "predict"):
        raise InputError("Only predict reads standard input, and for one key at most. Give files.")
    if ("dets" in given) == ("measurements" in given) or ("dets" in given and "sweep" in given):
        raise InputError("Give the shots either as dets=, or as measurements= with circuit= and perhaps sweep=.")
    observables = file("obs", "obs_format", L=problem.num_observables)
    appended = {"L": problem.num_observables} if job.need("appended", bool) else {}
    if detectors := file("dets", "format", D=problem.num_detectors, **appended):
        return Dataset(detectors, observables)
    if not job.raw("circuit"):
        raise InputError("measurements= needs the circuit that defines the detectors. Add circuit=FILE.stim.")
    circuit = read_circuit(job.need("circuit", str))
    if (circuit.num_detectors, circuit.num_observables) != (problem.num_detectors, problem.num_observables):
        raise InputError(
            f"{job.raw('circuit')}: expected {problem.num_detectors} detectors and {problem.num_observables} "
            f"observables, found {circuit.num_detectors} and {circuit.num_observables}. Give the experiment's circuit."
        )
    if bool(circuit.num_sweep_bits) != ("sweep" in given):
        fix = "Remove sweep=" if "sweep" in given else "Add sweep=FILE"
        raise InputError(f"{job.raw('circuit')} has {circuit.num_sweep_bits} sweep bits. {fix}.")
    measurements = file("measurements", "format", M=circuit.num_measurements)
    assert measurements
    return Dataset(measurements, observables, circuit, file("sweep", "sweep_format", M=circuit.num_sweep_bits))


def labelled_dataset_of(job: Job, problem: Problem) -> Dataset | None:
    dataset = dataset_of(job, problem)
    if dataset and dataset.circuit is not None and not dataset.has_observables:
        raise InputError(UNMEASURED)
    if dataset and not dataset.has_observables:
        raise InputError(f"{job.verb} needs the true observable flips of the shots. Add obs=FILE or appended=true.")
    for key in job.typed & {"select", "test_select"} if dataset is None else ():
        raise InputError(f"{key}= chooses among measured shots. Add dets= and obs=, or remove it.")
    return dataset


def device_of(job: Job) -> str:
    device = job.need("device", str)
    check_choice("device", device, ("cpu", "cuda"))
    if device == "cuda" and not torch.cuda.is_available():
        raise InputError("device=cuda, but torch sees no GPU. Use device=cpu.")
    return device
