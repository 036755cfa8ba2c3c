"""What a chip's own rates, the placement and the resets are worth, and the real repetition-code job.

usage: python -m experiments.chips FOLDER     (the folder that holds calibrations/ and results/)
"""

import sys
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from experiments.common import PICTURES, RESULTS, hhqec, paired_ratio, timed_training, write_table
from hhqec.chips.chip import Coupler, Qubit
from hhqec.chips.problem import ChipProblem, chip_problem
from hhqec.loading.by_name import load_decoder
from hhqec.shots.measured import read_measurements
from hhqec.stats.intervals import interval

_SHOTS, _ROUNDS = 100_000, 3


def evened(problem: ChipProblem) -> ChipProblem:
    """The same experiment on a chip whose qubits and couplers all have the median figures."""
    chip = problem.chip
    qubit = Qubit(*np.median([each[:8] for each in chip.qubits.values()], axis=0))
    error, time = np.median([each[:2] for each in chip.couplers.values()], axis=0)
    coupler = Coupler(error, time, chip.gate)
    even = replace(chip, qubits=dict.fromkeys(chip.qubits, qubit), couplers=dict.fromkeys(chip.couplers, coupler))
    return ChipProblem(problem.experiment, even, problem.placement, 1.0)


def counted(names: dict[str, Any], wrong: np.ndarray, reference: np.ndarray) -> dict[str, Any]:
    low, high = interval(wrong.sum(), len(wrong))
    ratio, error = paired_ratio(wrong.astype(float), reference.astype(float))
    row = {"shots": len(wrong), "rate": wrong.mean(), "low": low, "high": high, "ratio": ratio, "ratio_error": error}
    print(names | row, flush=True)
    return names | row


def on_chip(calibration: Path, basis: str, placement: Any, resets: bool) -> list[dict[str, Any]]:
    """Ratios are to the exact sum with all detectors, on the same shots of Stim's."""
    keys = {"rounds": _ROUNDS, "basis": basis, "placement": placement, "resets": resets}
    problem, fewer = (chip_problem(calibration, **keys, detectors=each) for each in ("all", "stabilizers"))
    measurements = problem.circuit.compile_sampler(seed=1).sample(_SHOTS)
    (detectors, observables), (fewer_detectors, _) = (
        each.circuit.compile_m2d_converter().convert(measurements=measurements, separate_observables=True)
        for each in (problem, fewer)
    )
    decoders = {
        "exact, the chip's rates": load_decoder("exact", problem),
        "exact, even noise": load_decoder("exact", evened(problem)),
        "correlated, the chip's rates": load_decoder("correlated", problem),
    }
    wrong = {name: (decoder.decode_batch(detectors) != observables).any(1) for name, decoder in decoders.items()}
    wrong["exact, stabilizers alone"] = (load_decoder("exact", fewer).decode_batch(fewer_detectors) != observables).any(
        1
    )
    names = {"basis": basis, "placement": placement, "resets": resets}
    return [counted(names | {"decoder": name}, each, next(iter(wrong.values()))) for name, each in wrong.items()]


def repetition_job(folder: Path) -> list[dict[str, Any]]:
    """Trained on the even shots, and counted on the odd ones. Ratios are to the default decoder."""
    circuit, job, out = folder / "repetition.stim", folder / "repetition_result.json", Path("runs/chips/repetition")
    registers = ["syndrome", "final_state"]
    timed_training(
        out, f"circuit={circuit}", f"measurements={job}", f"registers=[{','.join(registers)}]", "baselines=[]"
    )
    detectors, observables = (part[1::2] for part in read_measurements(job, circuit, registers=registers))
    decoders = {
        "default": load_decoder(out, circuit),
        "exact on fitted.dem": load_decoder("exact", out / "fitted.dem"),
        "matching on fitted.dem": load_decoder("matching", out / "fitted.dem"),
        "matching on the guess": load_decoder("matching", circuit),
    }
    wrong = {name: (decoder.decode_batch(detectors) != observables).any(1) for name, decoder in decoders.items()}
    return [counted({"decoder": name}, each, wrong["default"]) for name, each in wrong.items()]


def main(data: Path) -> None:
    kingston = data / "calibrations" / "props_kingston.json"
    hhqec("draw", f"calibration={kingston}", f"out={PICTURES / 'chip.png'}")
    cases = [(basis, place, resets) for basis in "ZX" for place in ("best", "median") for resets in (True, False)]
    write_table(RESULTS / "kingston.csv", [row for case in cases for row in on_chip(kingston, *case)])
    write_table(RESULTS / "repetition.csv", repetition_job(data / "results"))


if __name__ == "__main__":
    main(Path(sys.argv[1]))
