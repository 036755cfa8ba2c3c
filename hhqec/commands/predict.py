"""hhqec predict."""

import sys
from contextlib import ExitStack
from pathlib import Path

import numpy as np

from hhqec.commands.arguments import parse
from hhqec.commands.inputs import SHOT_FILE_KEYS, dataset_of, device_of, file_problem
from hhqec.commands.job import Job
from hhqec.decoders.loading import baseline_names, load_decoder
from hhqec.decoders.neural import NeuralDecoder
from hhqec.errors import InputError
from hhqec.progress import progress_bar, say
from hhqec.shots.dataset import UNMEASURED
from hhqec.shots.formats import STANDARD_STREAM, format_of
from hhqec.shots.plausibility import RateCheck
from hhqec.shots.writing import block_writer
from hhqec.stats.intervals import interval


def main(arguments: list[str]) -> None:
    (job,) = parse("predict", arguments)
    source = job.need("decoder", str)
    decoder = load_decoder(source, device=device_of(job)) if source not in baseline_names() else None
    problem = file_problem(job)
    if decoder is None:
        decoder = load_decoder(source, problem)
    # A circuit that only converts raw measurements need not have the noise that the decoder was trained for.
    elif problem and not (job.raw("measurements") and problem.num_detectors == decoder.num_detectors):
        decoder = load_decoder(source, problem, device=device_of(job))
    dataset = dataset_of(job, decoder.problem)
    if dataset is None:
        raise InputError("There are no shots to decode. Add dets=FILE.")
    if dataset.circuit is not None and not dataset.has_observables and not job.raw("out"):
        raise InputError(f"{UNMEASURED} Or add out=FILE for the predictions alone.")
    out = job.get("out", str) if dataset.has_observables else job.need("out", str)
    confidence = job.get("confidence", str)
    _check_outputs(job)
    training = decoder.provenance.measured if isinstance(decoder, NeuralDecoder) else []

    shots = counted = errors = 0
    rates = RateCheck(decoder.problem)
    with ExitStack() as stack:
        if out:
            out_format = format_of(
                out, job.get("out_format", str) or ("01" if out == STANDARD_STREAM else None), "out_format"
            )
            write_flips = stack.enter_context(block_writer(out, out_format, (decoder.num_observables,), np.uint8))
        if confidence:
            as_array = confidence.lower().endswith(".npy")
            write_confidence = stack.enter_context(
                block_writer(confidence, "npy" if as_array else "txt", (), np.float32)
            )
        bar = stack.enter_context(
            progress_bar("decoding", "shot", total=dataset.shots.expected_shots(), unit_scale=True, leave=False)
        )
        for block in dataset.blocks():
            if confidence:
                flips, sure = decoder.decode_with_confidence(block.detectors)
                write_confidence(sure)
            else:
                flips = decoder.decode_batch(block.detectors)
            if out:
                write_flips(flips)
            if block.observables is not None:
                unseen = ~block.seen(training)
                counted += int(unseen.sum())
                errors += int((flips != block.observables).any(1)[unseen].sum())
            rates.add(block)
            shots += len(flips)
            bar.update(len(flips))
        if not shots:
            raise InputError(f"{dataset.shots}: expected at least one shot, found none. Check the file.")

    say(f"Decoded {shots:,} shots" + (f" into {out}." if out and out != STANDARD_STREAM else "."))
    for warning in rates.warnings():
        say(warning)
    if dataset.circuit is not None and not dataset.has_observables:
        say(UNMEASURED)
    if dataset.has_observables and counted < shots:
        say(f"The error rate leaves out the {shots - counted:,} shots that the decoder was trained on.")
    if counted:
        low, high = interval(errors, counted)
        summary = f"Logical error rate {errors / counted:.4g}, 95% interval {low:.4g} to {high:.4g}"
        summary += f" ({errors:,} of {counted:,} shots)"
        print(summary, file=sys.stderr if STANDARD_STREAM in (out, confidence) else sys.stdout)


def _check_outputs(job: Job) -> None:
    taken = {
        Path(job.raw(key)).resolve(): key
        for key in (*SHOT_FILE_KEYS, "decoder", "circuit", "dem")
        if job.raw(key) not in (None, STANDARD_STREAM)
    }
    for key in (key for key in ("out", "confidence") if job.raw(key)):
        other = taken.setdefault(Path(job.raw(key)).resolve(), key)
        if other != key:
            raise InputError(f"{key}={job.raw(key)} would overwrite {other}=. Choose another name.")
