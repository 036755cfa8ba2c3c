"""hhqec predict: decoding a file of shots, in constant memory."""

import sys
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from hhqec.base.errors import InputError
from hhqec.base.hardware import checked_device
from hhqec.base.progress import progress_bar, say
from hhqec.decoders.protocol import Decoder
from hhqec.loading.by_name import is_trained, load_decoder, load_for_job
from hhqec.problems.problem import Problem
from hhqec.runs.inputs import dataset_of, file_problem, for_measured, problem_on_chip, say_remarks
from hhqec.runs.jobs import CheckedJob, checked, jobs_of
from hhqec.runs.settings import PredictSettings
from hhqec.shots.dataset import UNMEASURED, Dataset
from hhqec.shots.formats import STANDARD_STREAM, format_of
from hhqec.shots.plausibility import RateCheck
from hhqec.shots.writing import block_writer, unshuffled
from hhqec.stats.discards import BY_LEAKS, Discards, chance_of_no_leak, write_discards
from hhqec.stats.intervals import interval


def predict(settings: PredictSettings, typed: set[str]) -> None:
    on_chip = problem_on_chip(settings, typed)
    of_experiment = {"d", "rounds", "basis", "detectors", "schedule", *["resets"] * (settings.resets is False)}
    for key in sorted(typed & of_experiment) if on_chip is None else ():
        raise InputError(f"{key}= would have no effect without calibration=. Remove it.")
    decoder = _decoder(settings, on_chip)
    say_remarks(on_chip or decoder.problem)
    dataset = dataset_of(settings, on_chip or decoder.problem, streams=1)
    if dataset is None:
        raise InputError("There are no shots to decode. Add dets=FILE.")
    _decode(decoder, dataset, settings)


def predict_jobs(settings: PredictSettings, typed: set[str]) -> None:
    """Decode each job of a table. Each output is a folder, with a file for each row."""
    assert settings.jobs
    endings = {"out": f".{settings.out_format or '01'}", "confidence": "-confidence.txt", "discards": "-discards.csv"}
    endings["leaks"] = "-leaks.npy"
    folders = {key: Path(path) for key in endings if (path := getattr(settings, key))}
    if STANDARD_STREAM in (settings.out, settings.confidence):
        raise InputError("With jobs=, out= and confidence= are folders for each job's file. Give a folder, not -.")
    needs_observables = bool(settings.discards) or not (settings.out or settings.leaks)
    jobs = checked(jobs_of(Path(settings.jobs), settings, typed), needs_observables=needs_observables)
    for job in jobs:
        with job.job.named_in_errors():  # A decoder that does not take a job is refused before any is decoded.
            _ = is_trained(settings.decoder) and _job_decoder(settings, job, job.job.problem())
    for job in jobs:
        with job.job.named_in_errors():
            problem = job.job.problem()
            files: dict[str, Any] = {
                key: str(folder / f"row-{job.job.row}{endings[key]}") for key, folder in folders.items()
            }
            print(f"Row {job.job.row}: {job.title}")
            _decode(_job_decoder(settings, job, problem), job.job.dataset(problem), replace(settings, **files))


def _job_decoder(settings: PredictSettings, job: CheckedJob, problem: Problem) -> Decoder:
    if not is_trained(settings.decoder):
        return load_decoder(settings.decoder, problem)
    decoder = load_for_job(
        settings.decoder, problem, group=job.group, dataset=job.dataset, network=settings.model._target_
    )
    decoder.to(checked_device(settings.device))
    return decoder


def _decode(decoder: Decoder, dataset: Dataset, settings: PredictSettings) -> None:
    out, confidence = settings.out, settings.confidence
    if dataset.circuit is not None and not dataset.has_observables and not (out or settings.leaks):
        raise InputError(f"{UNMEASURED} Or add out=FILE for the predictions alone.")
    if not dataset.has_observables and not (out or settings.leaks):
        raise InputError("out= needs a value, unless obs= gives the true flips to count errors against.")
    if settings.discards and not dataset.has_observables:
        raise InputError("discards= counts errors, so needs the true flips. Add obs=FILE.")
    _check_outputs(settings)
    sites = decoder.sites if settings.leaks else None

    shots = counted = errors = 0
    rates, discards, by_leaks = RateCheck(decoder.problem, dataset.job), Discards(), Discards()
    # Shots that the file lists one by one are written in its order, even if they are read shuffled.
    origins = dataset.job.origins if dataset.job and not dataset.job.holds_counts else None
    with ExitStack() as stack:
        if out:
            given_format = settings.out_format or ("01" if out == STANDARD_STREAM else None)
            out_format = format_of(out, given_format, "out_format", writing=True)
            writer = block_writer(out, out_format, (decoder.num_observables,), np.uint8)
            write_flips = stack.enter_context(unshuffled(writer, origins))
        if confidence:
            writer = block_writer(confidence, "npy" if confidence.lower().endswith(".npy") else "txt", (), np.float32)
            write_confidence = stack.enter_context(unshuffled(writer, origins))
        if settings.leaks and sites:
            writer = block_writer(settings.leaks, "npy", (sites.steps, len(sites.qubits)), np.float32)
            write_leaks = stack.enter_context(unshuffled(writer, origins))
        bar = stack.enter_context(
            progress_bar("decoding", "shot", total=dataset.shots.expected_shots(), unit_scale=True, leave=False)
        )
        for block in rates.watch(dataset.blocks()):
            rows = block.detectors[:, : decoder.num_inputs]
            if confidence or settings.discards:
                flips, sure = decoder.decode_with_confidence(rows)
            else:
                flips = decoder.decode_batch(rows)
            if confidence:
                write_confidence(sure)
            if out:
                write_flips(flips)
            if sites:
                write_leaks(chances := decoder.leak_chances(rows))
            if block.observables is not None:
                unseen = ~block.seen(decoder.seen_shots())
                counted += int(unseen.sum())
                wrong = (flips != block.observables).any(1)[unseen]
                errors += int(wrong.sum())
                if settings.discards:
                    discards.add(sure[unseen], wrong)
                if settings.discards and sites:
                    by_leaks.add(chance_of_no_leak(chances[unseen]), wrong)
            shots += len(flips)
            bar.update(len(flips))
        if not shots:
            raise InputError(f"{dataset.shots}: expected at least one shot, found none. Check the file.")

    if settings.discards:
        write_discards(Path(settings.discards), {decoder.name: discards.cuts(), BY_LEAKS: by_leaks.cuts()})
    if sites:
        say(f"Wrote {settings.leaks}, with {sites.steps} steps of these qubits: {', '.join(map(str, sites.qubits))}.")
    say(f"Decoded {shots:,} shots" + (f" into {out}." if out and out != STANDARD_STREAM else "."))
    for remark in rates.remarks([decoder]):
        say(remark)
    if dataset.circuit is not None and not dataset.has_observables:
        say(UNMEASURED)
    if dataset.has_observables and counted < shots:
        say(f"The error rate leaves out the {shots - counted:,} shots that the decoder was trained on.")
    if counted:
        low, high = interval(errors, counted)
        summary = f"Logical error rate {errors / counted:.4g}, 95% interval {low:.4g} to {high:.4g}"
        summary += f" ({errors:,} of {counted:,} shots)"
        print(summary, file=sys.stderr if STANDARD_STREAM in (out, confidence) else sys.stdout)


def _decoder(settings: PredictSettings, on_chip: Problem | None) -> Decoder:
    load = partial(load_decoder, settings.decoder, device=settings.device, network=settings.model._target_)
    problem = file_problem(settings)
    if problem and settings.measurements and is_trained(settings.decoder):
        # A circuit that only converts raw measurements need not have the noise that the decoder was trained for.
        decoder = load()
        if decoder.num_detectors == problem.num_detectors:
            return decoder
    problem = on_chip or problem
    return load(problem and for_measured(problem, settings))


def _check_outputs(settings: PredictSettings) -> None:
    inputs = settings.shot_files | {"decoder": settings.decoder, "circuit": settings.circuit, "dem": settings.dem}
    inputs["calibration"] = settings.calibration
    taken = {Path(path).resolve(): key for key, path in inputs.items() if path and path != STANDARD_STREAM}
    if settings.leaks and not settings.leaks.lower().endswith(".npy"):
        raise InputError(f"leaks={settings.leaks} is to hold an array of (shots, steps, qubits). End it in .npy.")
    for key in ("out", "confidence", "discards", "leaks"):
        path = getattr(settings, key)
        if path and (other := taken.setdefault(Path(path).resolve(), key)) != key:
            raise InputError(f"{key}={path} would overwrite {other}=. Choose another name.")
