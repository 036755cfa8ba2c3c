"""hhqec sample."""

import json
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import torch

from hhqec.base.errors import InputError, check_at_least
from hhqec.base.files import atomic
from hhqec.base.progress import counted
from hhqec.commands.application import Application
from hhqec.problems.problem import Problem
from hhqec.problems.sampler import stream_seed
from hhqec.runs.inputs import problem_of, say_remarks
from hhqec.runs.jobs import jobs_of
from hhqec.runs.settings import Invocation, ProblemKeys
from hhqec.shots.formats import format_of
from hhqec.shots.writing import block_writer
from hhqec.stats.counting import block_shots
from hhqec.transmons.problem import TransmonProblem

_CLOUD_SHOTS = 10_000


@dataclass(frozen=True, kw_only=True)
class SampleSettings(ProblemKeys):
    out: str
    shots: int
    jobs: str | None = None
    clouds: str | None = None
    seed: int = 0


def main(words: list[str]) -> None:
    Application("sample", SampleSettings, words).run(_write)


def _write(settings: SampleSettings, invocation: Invocation) -> None:
    check_at_least(1, shots=settings.shots)
    if settings.jobs:
        _write_result(settings, invocation)
        return
    problem, out_format = problem_of(settings, invocation.typed), format_of(settings.out, None, None, writing=True)
    if problem.circuit is None:
        raise InputError(f"{problem} has no measurements. Use noise=circuit, calibration= or circuit=.")
    if problem.has_points and out_format != "npy":
        raise InputError(f"out={settings.out} cannot hold IQ points. End it in .npy.")
    if settings.clouds and not problem.has_points:
        raise InputError("Only IQ points have clouds. Add readout=analog, or remove clouds=.")
    paths = [
        Path(each).resolve() for each in (settings.circuit, settings.calibration, settings.out, settings.clouds) if each
    ]
    if len(set(paths)) < len(paths):
        raise InputError("out= and clouds= would overwrite each other, or an input. Choose other names.")
    say_remarks(problem)

    shape, size = (problem.circuit.num_measurements,), block_shots(problem)
    with block_writer(settings.out, out_format, shape, np.complex64 if problem.has_points else np.uint8) as write:
        for start in counted("sampling", range(0, settings.shots, size)):
            write(
                _measurements(problem, min(size, settings.shots - start), stream_seed("sample", settings.seed, start))
            )
    if settings.clouds and isinstance(problem, TransmonProblem):
        with atomic(Path(settings.clouds)) as temporary, temporary.open("wb") as file:
            np.save(file, _prepared(problem, stream_seed("clouds", settings.seed)))
    print(f"Wrote {settings.shots:,} shots of {problem} to {settings.out}")


def _write_result(settings: SampleSettings, invocation: Invocation) -> None:
    """Write a simulated result for the table of a series, as Qiskit's list of bit strings for each circuit."""
    assert settings.jobs
    if Path(settings.out).suffix.lower() != ".json" or settings.readout in ("analog", "gaussian") or settings.clouds:
        raise InputError("With jobs=, the result holds bits. End out= in .json, and give no clouds= or IQ read-out.")
    jobs = jobs_of(Path(settings.jobs), settings, invocation.typed)
    if [job.keys.pub or 0 for job in jobs] != list(range(len(jobs))):
        raise InputError(f"The rows of {settings.jobs} are not one job's circuits. Number them from 0 in a column pub.")
    unmeasured: dict[str, Any] = dict.fromkeys(["measurements", "dets", "obs", "clouds"])
    with atomic(Path(settings.out)) as temporary, temporary.open("w") as file:
        for job in counted("sampling", jobs):
            problem = replace(job, keys=replace(job.keys, **unmeasured)).problem()
            if problem.circuit is None:
                raise InputError(f"{settings.jobs}, row {job.row} has no circuit, so no measurements. Give it one.")
            bits = _measurements(problem, settings.shots, stream_seed("sample", settings.seed, "row", job.row))
            # Qiskit writes the first bit last.
            memory = [row.tobytes().decode() for row in bits[:, ::-1] + np.uint8(ord("0"))]
            file.write(("[" if job is jobs[0] else ",\n") + json.dumps(memory))
        file.write("]\n")
    print(f"Wrote {settings.shots:,} simulated shots for each of {len(jobs)} circuits to {settings.out}")


def _measurements(problem: Problem, shots: int, seed: int) -> np.ndarray:
    if isinstance(problem, TransmonProblem):
        return problem.on_cpu.measurements(shots, seed).numpy()
    assert problem.circuit is not None
    return problem.circuit.compile_sampler(seed=seed).sample(shots).view(np.uint8)


def _prepared(problem: TransmonProblem, seed: int) -> np.ndarray:
    """Draw points of each qubit in 0 and in 1, from the clouds of its first measurement.

    No state 2 is prepared, as on IBM's chips.
    """
    clouds = problem.clouds.take(torch.from_numpy(np.unique(problem.measurements.qubits, return_index=True)[1]))
    states = torch.arange(2)[:, None, None].expand(2, _CLOUD_SHOTS, len(clouds.widths))
    return clouds.draw(states, torch.Generator().manual_seed(seed)).numpy()
