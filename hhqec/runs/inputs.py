"""The problem and the measured shots that a job's keys name."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import fields, replace
from importlib import import_module
from pathlib import Path
from typing import Any

import stim

from hhqec.base.errors import InputError, check_choice
from hhqec.base.progress import optional, say
from hhqec.base.typed import changes
from hhqec.chips.problem import ChipProblem, chip_problem
from hhqec.codes.memory import SCHEDULES
from hhqec.decoders.protocol import Decoder
from hhqec.decoders.trained import TrainedDecoder
from hhqec.problems.builtin import CIRCUIT_OPTIONS, NOISES, make_problem
from hhqec.problems.measurements import with_flips_as_misreadings
from hhqec.problems.problem import RAW, Problem, with_readouts, without_effects
from hhqec.problems.readouts import Readouts
from hhqec.problems.stim_files import read_circuit
from hhqec.runs.settings import BuiltInKeys, ChipKeys, FileKeys, ProblemKeys
from hhqec.shots.dataset import UNMEASURED, Dataset
from hhqec.shots.formats import ARRAY_FORMATS, STANDARD_STREAM, format_of
from hhqec.shots.job import JOB_EXTENSIONS, JOB_FORMAT, Job
from hhqec.shots.plausibility import RateCheck
from hhqec.shots.points import Points, job_measurements
from hhqec.shots.reading import ShotFile
from hhqec.transmons.problem import leakage_of, on_transmons

_DEFAULT_NOISE = "bitflip"
_MOST_CHECKED_MEASUREMENTS = 5000


def file_problem(keys: FileKeys) -> Problem | None:
    """Return the problem of `circuit=` or `dem=`.

    With raw measurements both may be given: the circuit then only converts them.
    """
    if keys.circuit and keys.dem and not keys.measurements:
        raise InputError("circuit= and dem= each give the whole problem. Keep one of them.")
    return Problem.from_dem(keys.dem) if keys.dem else Problem.from_circuit(keys.circuit) if keys.circuit else None


def problem_on_chip(keys: ChipKeys, typed: set[str]) -> ChipProblem | None:
    """Return the problem of `calibration=`, or None if that is not given."""
    arguments = {each.name: getattr(keys, each.name) for each in fields(ChipKeys)}
    check_choice("schedule", keys.schedule, SCHEDULES)
    if not keys.calibration:
        for key in sorted(arguments.keys() - {"d", "rounds", "basis", *CIRCUIT_OPTIONS}):
            if arguments[key] != getattr(ChipKeys, key):
                raise InputError(
                    f"{key}= describes an experiment on a chip. Remove it, or give calibration=FILE in place of any "
                    "noise=, p=, circuit= or dem=."
                )
        return None
    others = [key for key in ("circuit", "dem") if getattr(keys, key, None)]
    for key in others + sorted(key for key in typed if key.partition(".")[0] in ("noise", "p")):
        raise InputError(f"{key}= would have no effect, since calibration= gives the noise. Remove it, or use scale=.")
    return chip_problem(**arguments)


def say_remarks(problem: Problem) -> None:
    for remark in dict.fromkeys(problem.remarks):
        say(remark)


def built_in_problem(keys: BuiltInKeys) -> Problem:
    return make_problem(**_arguments(keys))


def problem_of(settings: ProblemKeys, typed: set[str], decoder: TrainedDecoder | None = None) -> Problem:
    """Return the problem that the keys name. A trained `decoder` supplies what they leave open."""
    return with_effects(faults_of(settings, typed, decoder), settings, typed, decoder)


def with_effects(problem: Problem, settings: ProblemKeys, typed: set[str], decoder: TrainedDecoder | None) -> Problem:
    """Add the leakage and the read-out that the keys name. A decoder that finds leaks keeps its own when resized."""
    files, leakage, readout = _files_of(settings), settings.leakage, settings.readout
    if not leakage and (idle := changes(leakage)):
        raise InputError(f"leakage.{min(idle)}= would have no effect. Add leakage.gate= or leakage.measure=.")
    if files.shot_files:
        if leakage or readout not in ("bits", RAW):
            raise InputError(
                "leakage and readout= describe simulated shots. Remove them: measured ones have their own."
            )
        return for_measured(problem, files)
    names_a_noise = leakage or _names_a_noise(settings, typed)
    if decoder and decoder.takes_any_circuit and problem is not decoder.problem and not names_a_noise:
        leakage = leakage_of(decoder.problem) or leakage
        if readout == "bits" and "readout" not in typed:
            readout = getattr(decoder.problem, "readout", readout)
    return on_transmons(problem, leakage=leakage, readout=readout) if leakage or readout != "bits" else problem


def _names_a_noise(settings: ProblemKeys, typed: set[str]) -> bool:
    """Return whether the keys name a noise of their own, and do not only resize a decoder's."""
    named = {"noise", "circuit", "dem", "calibration", "experiment", "leakage"}
    return bool(settings.circuit or settings.calibration) or any(key.partition(".")[0] in named for key in typed)


def for_measured(problem: Problem, keys: FileKeys) -> Problem:
    """Return the problem for measured shots: with its circuit's read-outs if they are IQ points or raw results are
    asked for, and otherwise with none.
    """
    is_raw = _keeps_raw(keys, problem)
    if keys.clouds is None and not is_raw:
        return without_effects(problem)
    circuit = read_circuit(keys.circuit) if keys.circuit else problem.circuit
    if circuit is None or circuit.num_detectors != problem.num_detectors:
        return without_effects(problem)
    readouts = Readouts.of(circuit if is_raw else with_flips_as_misreadings(circuit))
    return with_readouts(without_effects(problem), readouts, RAW if is_raw else "iq")


def _keeps_raw(keys: FileKeys, problem: Problem) -> bool:
    is_asked = getattr(keys, "readout", None) == RAW
    if is_asked and (keys.clouds is not None or not keys.measurements):
        raise InputError("readout=raw needs the shots' bits. Give them as measurements=, without clouds=.")
    return is_asked or (problem.has_raw_results and bool(keys.measurements) and keys.clouds is None)


def _files_of(settings: ProblemKeys) -> FileKeys:
    return settings if isinstance(settings, FileKeys) else FileKeys(circuit=settings.circuit)


def faults_of(settings: ProblemKeys, typed: set[str], decoder: TrainedDecoder | None) -> Problem:
    """Return the problem that the keys name, before their leakage and read-out are added."""
    if on_chip := problem_on_chip(settings, typed):
        return on_chip
    files, arguments, defaults = _files_of(settings), _arguments(settings), _arguments(BuiltInKeys())
    typed = {key.removeprefix("noise.") if key != "noise.name" else "noise" for key in typed}
    if files.circuit or files.dem:
        for key in sorted(key for key in typed if arguments.get(key) not in (None, "circuit")):
            raise InputError(f"{key}= would have no effect, since the file gives the whole problem. Remove it.")
    if problem := file_problem(files):
        return problem
    if decoder is None:
        return make_problem(**arguments)
    given = {key: value for key, value in arguments.items() if key in typed or value != defaults.get(key)}
    if not given and "experiment" not in typed:
        own = decoder.problem
        if own.metadata.get("noise") == "user_circuit" and own.circuit is None and not files.shot_files:
            say(
                f"Warning: the decoder's file holds only the error model of {own}. If that circuit has erasures or "
                "other exclusive channels, add circuit=, or the shots will only approximate it."
            )
        return own
    with suppress(InputError):
        if not decoder.takes_any_circuit:
            decoder.for_problem(problem := make_problem(**arguments))
            if problem.metadata["noise"] == decoder.problem.metadata["noise"] or "noise" in given:
                return problem
    return make_problem(**arguments | _inherited(decoder.problem, given) | given)


def _arguments(keys: BuiltInKeys) -> dict[str, Any]:
    options = {key: value for key, value in keys.noise.items() if key != "name"}
    name = keys.noise.get("name", _DEFAULT_NOISE)
    options |= {
        key: None if getattr(keys, key) == usual else getattr(keys, key) for key, usual in CIRCUIT_OPTIONS.items()
    }
    return {"noise": name, "d": keys.d, "p": keys.p, "rounds": keys.rounds, "basis": keys.basis} | options


def _inherited(own: Problem, given: dict[str, Any]) -> dict[str, Any]:
    """Return the arguments that made a decoder's problem. A rate that was equal to p follows the new p."""
    known = {
        key: value for key, value in own.metadata.items() if not key.startswith(("p_cycle", "leakage_", "readout"))
    }
    if "file" in known or known["noise"] not in NOISES or given.get("noise", known["noise"]) != known["noise"]:
        return {}
    p = given.get("p", known["p"])
    return known | {key: p for key, value in known.items() if key.startswith("p_") and value == known["p"] != 0}


def dataset_of(keys: FileKeys, problem: Problem, *, streams: int = 0, is_quiet: bool = False) -> Dataset | None:
    """Return the measured shots that the keys name, if any. At most `streams` of their files may be standard input."""

    def file(path: str | None, given_format: str | None, key: str, **fields: int) -> ShotFile | None:
        return ShotFile(path, format_of(path, given_format, key), fields) if path else None

    is_job = keys.measurements is not None and _is_job(keys.measurements, keys.format)
    if not is_job and (keys.registers is not None or keys.pub is not None):
        raise InputError("registers= and pub= choose within a Qiskit result. Give one as measurements=FILE.json.")
    if keys.clouds is not None and not keys.measurements:
        raise InputError("clouds= belongs with IQ points. Give those as measurements=.")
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
    measurements: Job | ShotFile | Points | None
    if is_job:
        choice = {"registers": keys.registers, "pub": keys.pub}
        measurements = job_measurements(keys.measurements, circuit, clouds=keys.clouds, **choice)
    else:
        measurements = file(keys.measurements, keys.format, "format", M=circuit.num_measurements)
    assert measurements
    if isinstance(measurements, ShotFile) and keys.clouds is not None:
        if measurements.format not in ARRAY_FORMATS:
            raise InputError(f"{measurements} holds bits, not IQ points. Remove clouds=, or give a complex .npy file.")
        measurements = Points(replace(measurements, holds_points=True), circuit, keys.clouds)
    if not is_quiet:
        _say_if_parities_are_unused(circuit, is_ours=not keys.circuit)
    sweep = file(keys.sweep, keys.sweep_format, "sweep_format", M=circuit.num_sweep_bits)
    return Dataset(measurements, observables, circuit, sweep, _keeps_raw(keys, problem))


def _say_if_parities_are_unused(circuit: stim.Circuit, *, is_ours: bool) -> None:
    if circuit.num_measurements <= _MOST_CHECKED_MEASUREMENTS and (count := circuit.missing_detectors().num_detectors):
        fix = "A decoder that is made with detectors=all uses" if is_ours else "Stim's missing_detectors() lists"
        say(f"The circuit leaves {count} of its measurements' parities unused, which may cost accuracy. {fix} them.")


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


def show_shots(
    dataset: Dataset, rates: RateCheck, folder: Path, decoders: Sequence[Decoder] = (), *, is_quiet: bool = False
) -> None:
    """Say what is odd about the measured shots, and draw their detection rates, their drift and their IQ points."""
    for remark in () if is_quiet else rates.remarks(decoders):
        say(remark)
    with optional("draw detectors.png"):
        figure = _plots("detectors").detectors_figure(rates.problem, rates.detection_rates)
        _plots("plots").save_figure(figure, folder / "detectors.png")
    if rates.job and rates.job.in_time_order:
        with optional("draw drift.png"):
            _plots("plots").save_figure(_plots("noise_fit").drift_figure(rates), folder / "drift.png")
    if isinstance(dataset.shots, Points) and dataset.shots.first:
        found = int(dataset.shots.clouds.shares[:, 2].any(1).sum())
        say(f"A leaked cloud is known for {found} of the {len(dataset.shots.qubits)} measured qubits.")
        with optional("draw clouds.png"):
            _plots("plots").save_figure(_plots("clouds").clouds_figure(dataset.shots), folder / "clouds.png")


def _plots(name: str) -> Any:
    """Import a module of `reports/`. That loads Matplotlib, which only a picture needs."""
    return import_module(f"hhqec.reports.{name}")
