"""The dynamic schedule beside its authors' counts, and the three schedules on a chip.

usage: python -m experiments.schedules props_kingston.json
"""

import sys
from itertools import product
from typing import Any

import pymatching
import stim

from experiments.common import RESULTS, write_table
from hhqec.chips.problem import chip_problem
from hhqec.codes.heavy_hex import HeavyHexCode
from hhqec.codes.lattice import Lattice
from hhqec.codes.memory import SCHEDULES, memory_circuit
from hhqec.codes.parallel_circuit import ParallelSchedule
from hhqec.codes.writer import CircuitNoise
from hhqec.decoders.classical import ClassicalDecoder
from hhqec.loading.by_name import load_decoder
from hhqec.stats.intervals import interval

# PyMatching's errors per shot in 4d rounds at p=0.001, from github.com/JunDzo/dynamic-compass-heavy-hex.
PUBLISHED = {(3, "X"): 0.0384, (3, "Z"): 0.0554, (7, "X"): 0.0194, (7, "Z"): 0.0528}
_P, _SHOTS, _CHIP_SHOTS, _CHIP_ROUNDS = 0.001, 100_000, 20_000, 8


def as_published(d: int, basis: str) -> stim.Circuit:
    """Return our dynamic circuit with relays, without flags or resets, and with depolarizing after each measurement."""
    schedule = ParallelSchedule(Lattice(HeavyHexCode(d), relays=True), basis, is_dynamic=True, reads_flags=False)
    ours = memory_circuit(schedule, rounds=4 * d, noise=CircuitNoise(_P, _P, _P, _P, _P), resets=False)
    circuit = stim.Circuit()
    for instruction in ours.flattened():
        circuit.append(instruction)
        if instruction.name == "M":
            circuit.append("DEPOLARIZE1", instruction.targets_copy(), _P)
    return circuit


def matching_errors(circuit: stim.Circuit, shots: int) -> int:
    """Count errors with Stim and PyMatching alone."""
    matcher = pymatching.Matching.from_detector_error_model(circuit.detector_error_model(decompose_errors=True))
    detectors, observables = circuit.compile_detector_sampler(seed=0).sample(shots, separate_observables=True)
    return int((matcher.decode_batch(detectors) != observables).sum())


def rate(errors: int, shots: int) -> dict[str, Any]:
    low, high = interval(errors, shots)
    return {"shots": shots, "rate": errors / shots, "low": low, "high": high}


def beside_published(d: int, basis: str) -> dict[str, Any]:
    ours, theirs = rate(matching_errors(as_published(d, basis), _SHOTS), _SHOTS), PUBLISHED[d, basis]
    return {"d": d, "basis": basis, **ours, "published": theirs, "ratio": ours["rate"] / theirs}


def on_chip(calibration: str, d: int, schedule: str, basis: str) -> list[dict[str, Any]]:
    """Each schedule gets its own best placement and all its detectors, without resets."""
    keys: dict[str, Any] = {"d": d, "schedule": schedule, "basis": basis}
    problem = chip_problem(calibration, **keys, rounds=_CHIP_ROUNDS, resets=False, detectors="all", allow_dead=True)
    detectors, observables, _ = problem.sampler().sample(_CHIP_SHOTS, 0)
    decoders = {"default": ClassicalDecoder(problem), "belief_matching": load_decoder("belief_matching", problem)}
    errors = {name: int((each.decode_batch(detectors) != observables.numpy()).sum()) for name, each in decoders.items()}
    keys["dead_parts"] = len(problem.placement.dead)
    print(keys, errors, flush=True)
    return [keys | {"decoder": name} | rate(count, _CHIP_SHOTS) for name, count in errors.items()]


if __name__ == "__main__":
    write_table(RESULTS / "published.csv", [beside_published(*case) for case in PUBLISHED])
    cases = product((3, 5), SCHEDULES, "XZ")
    write_table(RESULTS / "schedules.csv", [row for case in cases for row in on_chip(sys.argv[1], *case)])
