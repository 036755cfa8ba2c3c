"""The problem and the measured shots that a job's keys name."""

from contextlib import suppress
from dataclasses import fields
from pathlib import Path
from typing import Any

from hhqec.base.errors import InputError
from hhqec.base.progress import optional, say
from hhqec.chips.problem import ChipProblem, chip_problem
from hhqec.decoders.trained import TrainedDecoder
from hhqec.problems.builtin import NOISES, make_problem
from hhqec.problems.problem import Problem
from hhqec.problems.stim_files import read_circuit
from hhqec.runs.settings import BuiltInKeys, ChipKeys, FileKeys, RunSettings
from hhqec.shots.dataset import UNMEASURED, Dataset
from hhqec.shots.formats import STANDARD_STREAM, format_of
from hhqec.shots.job import JOB_EXTENSIONS, JOB_FORMAT, Job, read_job
from hhqec.shots.plausibility import RateCheck
from hhqec.shots.reading import ShotFile

_DEFAULT_NOISE = "bitflip"


def file_problem(keys: FileKeys) -> Problem | None:
    """With raw measurements, `circuit` may be there only to convert them, and then `dem` is the problem."""
    if keys.circuit and keys.dem and not keys.measurements:
        raise InputError("circuit= and dem= each give the whole problem. Keep one of them.")
    return Problem.from_dem(keys.dem) if keys.dem else Problem.from_circuit(keys.circuit) if keys.circuit else None


def problem_on_chip(keys: ChipKeys, typed: set[str]) -> ChipProblem | None:
    """The problem of `calibration=`, if there is one."""
    arguments = {each.name: getattr(keys, each.name) for each in fields(ChipKeys)}
    if not keys.calibration:
        for key in sorted(arguments.keys() - {"d", "rounds", "basis"}):
            if arguments[key] != getattr(ChipKeys, key) and (key, arguments[key]) != ("resets", True):
                raise InputError(f"{key}= describes an experiment on a chip. Add calibration=FILE, or remove it.")
        return None
    others = [key for key in ("circuit", "dem") if getattr(keys, key, None)]
    for key in others + sorted(key for key in typed if key.partition(".")[0] in ("noise", "p")):
        raise InputError(f"{key}= would have no effect, since calibration= gives the noise. Remove it, or use scale=.")
    return chip_problem(**arguments)


def say_remarks(problem: Problem) -> None:
    for remark in problem.remarks:
        say(remark)


def built_in_problem(keys: BuiltInKeys) -> Problem:
    return make_problem(**_arguments(keys))


def problem_of(settings: RunSettings, typed: set[str], decoder: TrainedDecoder | None = None) -> Problem:
    """The problem that the keys name. A trained `decoder` supplies what they leave open."""
    if on_chip := problem_on_chip(settings, typed):
        return on_chip
    arguments, defaults = _arguments(settings), _arguments(BuiltInKeys())
    typed = {key.removeprefix("noise.") if key != "noise.name" else "noise" for key in typed}
    if settings.circuit or settings.dem:
        for key in sorted(key for key in typed if arguments.get(key) not in (None, "circuit")):
            raise InputError(f"{key}= would have no effect, since the file gives the whole problem. Remove it.")
    if problem := file_problem(settings):
        return problem
    if decoder is None:
        return make_problem(**arguments)
    given = {key: value for key, value in arguments.items() if key in typed or value != defaults.get(key)}
    if not given and "experiment" not in typed:
        _warn_of_a_lost_circuit(decoder.problem, settings)
        return decoder.problem
    with suppress(InputError):
        decoder.for_problem(problem := make_problem(**arguments))
        if problem.metadata["noise"] == decoder.problem.metadata["noise"] or "noise" in given:
            return problem
    return make_problem(**arguments | _inherited(decoder.problem, given) | given)


def _arguments(keys: BuiltInKeys) -> dict[str, Any]:
    options = {key: value for key, value in keys.noise.items() if key != "name"}
    name = keys.noise.get("name", _DEFAULT_NOISE)
    return {"noise": name, "d": keys.d, "p": keys.p, "rounds": keys.rounds, "basis": keys.basis} | options


def _inherited(own: Problem, given: dict[str, Any]) -> dict[str, Any]:
    """The arguments that made a decoder's problem. A rate that was equal to p follows the new p."""
    known = {key: value for key, value in own.metadata.items() if key != "p_cycle"}
    if "file" in known or known["noise"] not in NOISES or given.get("noise", known["noise"]) != known["noise"]:
        return {}
    p = given.get("p", known["p"])
    return known | {key: p for key, value in known.items() if key.startswith("p_") and value == known["p"] != 0}


def _warn_of_a_lost_circuit(problem: Problem, keys: FileKeys) -> None:
    if problem.metadata.get("noise") == "user_circuit" and problem.circuit is None and not keys.shot_files:
        say(
            f"Warning: the decoder's file holds only the error model of {problem}. If that circuit has erasures or "
            "other exclusive channels, add circuit=, or the shots will only approximate it."
        )


def dataset_of(keys: FileKeys, problem: Problem, *, streams: int = 0) -> Dataset | None:
    """At most `streams` of the files may be standard input."""

    def file(path: str | None, given_format: str | None, key: str, **fields: int) -> ShotFile | None:
        return ShotFile(path, format_of(path, given_format, key), fields) if path else None

    is_job = keys.measurements is not None and _is_job(keys.measurements, keys.format)
    if not is_job and (keys.registers is not None or keys.pub is not None):
        raise InputError("registers= and pub= choose within a Qiskit result. Give one as measurements=FILE.json.")
    if not keys.shot_files:
        return None
    if keys.dets and _is_job(keys.dets, keys.format):
        raise InputError(f"A Qiskit result holds raw measurements. Give it as measurements={keys.dets}.")
    if [*keys.shot_files.values()].count(STANDARD_STREAM) > streams:
        raise InputError("Only predict reads standard input, and for one key at most. Give files.")
    if bool(keys.dets) == bool(keys.measurements) or (keys.dets and keys.sweep):
        raise InputError("Give the shots either as dets=, or as measurements= with circuit= and perhaps sweep=.")
    observables = file(keys.obs, keys.obs_format, "obs_format", L=problem.num_observables)
    appended = {"L": problem.num_observables} if keys.appended else {}
    if detectors := file(keys.dets, keys.format, "format", D=problem.num_detectors, **appended):
        return Dataset(detectors, observables)
    circuit = read_circuit(keys.circuit) if keys.circuit else problem.circuit
    if circuit is None:
        raise InputError("measurements= needs the circuit that defines the detectors. Add circuit= or calibration=.")
    if (circuit.num_detectors, circuit.num_observables) != (problem.num_detectors, problem.num_observables):
        raise InputError(
            f"{keys.circuit}: expected {problem.num_detectors} detectors and {problem.num_observables} "
            f"observables, found {circuit.num_detectors} and {circuit.num_observables}. Give the experiment's circuit."
        )
    if bool(circuit.num_sweep_bits) != bool(keys.sweep):
        fix = "Remove sweep=" if keys.sweep else "Add sweep=FILE"
        raise InputError(f"{keys.circuit or problem} has {circuit.num_sweep_bits} sweep bits. {fix}.")
    measurements: Job | ShotFile | None
    if is_job:
        measurements = read_job(keys.measurements, circuit.num_measurements, registers=keys.registers, pub=keys.pub)
    else:
        measurements = file(keys.measurements, keys.format, "format", M=circuit.num_measurements)
    assert measurements
    sweep = file(keys.sweep, keys.sweep_format, "sweep_format", M=circuit.num_sweep_bits)
    return Dataset(measurements, observables, circuit, sweep)


def _is_job(path: str, given_format: str | None) -> bool:
    return given_format.lower() == JOB_FORMAT if given_format else Path(path).suffix.lower() in JOB_EXTENSIONS


def run_dataset_of(keys: FileKeys, typed: set[str], problem: Problem, *, needs_observables: bool) -> Dataset | None:
    dataset = dataset_of(keys, problem)
    if dataset and needs_observables and not dataset.has_observables:
        missing = "Counting errors needs the true observable flips of the shots. Add obs=FILE or appended=true."
        raise InputError(missing if dataset.circuit is None else UNMEASURED)
    for key in typed & {"select", "test_select"} if dataset is None else ():
        raise InputError(f"{key}= chooses among measured shots. Add dets= and obs=, or remove it.")
    return dataset


def show_rates(rates: RateCheck, folder: Path, *, fitted: bool) -> None:
    """Say what is odd about the measured shots, and draw a job's drift."""
    for remark in rates.remarks(fitted=fitted):
        say(remark)
    if rates.job and rates.job.in_time_order:
        from hhqec.reports.noise_fit import drift_figure
        from hhqec.reports.plots import save_figure

        with optional("draw drift.png"):
            save_figure(drift_figure(rates), folder / "drift.png")
