"""The error per round of Google's Sycamore series, a d=5 job's cost, and how often the fit's interval covers the truth.

usage: python -m experiments.series FOLDER     (the folder that holds data/sycamore_series/ and cases/)
"""

import csv
import sys
from pathlib import Path
from typing import Any

import numpy as np

from experiments.common import RESULTS, hhqec, timed_decoding, timed_training, write_table
from hhqec.loading.by_name import load_decoder
from hhqec.problems.problem import Problem
from hhqec.stats.per_round import Length, fit_per_round
from hhqec.stats.stats_file import read_stats

_RUNS = Path("runs/series")
# The true error per round, the amplitude, the lengths, and the shots of each of the two states.
_SIMULATED = [
    (0.033, 1.04, (3, 7, 11, 15, 19, 25), 12_500),
    (0.01, 0.95, (2, 4, 8), 2000),
    (0.0005, 0.99, (2, 10, 30), 500),
    (0.1, 1.0, (1, 4, 16, 32), 1000),
]
_REPEATS = 1000


def sycamore(table: Path) -> list[dict[str, Any]]:
    seconds = timed_training(_RUNS / "sycamore", f"jobs={table}")
    hhqec("report", f"stats={_RUNS / 'sycamore'}", f"out={_RUNS / 'report'}")
    with (_RUNS / "report" / "per_round.csv").open() as file:
        return [row | {"training_seconds": seconds} for row in csv.DictReader(file)]


def one_job(cases: Path) -> dict[str, Any]:
    """Train on a simulated d=5 job with leakage and dead ancillas, and time its decoder beside belief matching."""
    circuit, folder = cases / "surface_d5.stim", _RUNS / "surface_d5"
    seconds = timed_training(folder, f"circuit={circuit}", f"measurements={cases / 'surface_d5.b8'}")
    decoder, own, *_ = load_decoder(folder), *read_stats(folder / "stats.csv")
    problem = Problem.from_circuit(circuit)
    assert problem.circuit is not None
    bits = np.unpackbits(np.fromfile(cases / "surface_d5.b8", np.uint8), bitorder="little").reshape(2 * own.shots, -1)
    measurements = bits[1:20_000:2, : problem.circuit.num_measurements].astype(bool)
    shots = problem.circuit.compile_m2d_converter().convert(measurements=measurements, append_observables=False)
    _, times = timed_decoding({"default": decoder, "peer": load_decoder("belief_matching", decoder.problem)}, shots)
    row = {"rate": own.errors / own.shots, "shots": own.shots, "seconds": seconds, "method": decoder.method}
    return row | {"ms_per_shot": 1e3 * times["default"], "over_belief_matching": times["default"] / times["peer"]}


def coverage(error: float, amplitude: float, rounds: tuple[int, ...], shots: int) -> dict[str, Any]:
    """Draw series in which state 1 fails a fifth more often than the mean, and state 0 a fifth less."""
    generator, covered = np.random.default_rng(0), 0
    for _ in range(_REPEATS):
        lengths = []
        for count in rounds:
            mean = (1 - amplitude * (1 - 2 * error) ** count) / 2
            states = [Length(count, generator.binomial(shots, share * mean) / shots, shots) for share in (0.8, 1.2)]
            lengths.append(Length.mean_of(states))
        fit = fit_per_round(lengths)
        covered += fit.low <= error <= fit.high
    return {"error": error, "rounds": " ".join(map(str, rounds)), "shots": shots, "covered": covered / _REPEATS}


if __name__ == "__main__":
    write_table(RESULTS / "series.csv", sycamore(Path(sys.argv[1], "data/sycamore_series/jobs.csv")))
    write_table(RESULTS / "surface_d5.csv", [one_job(Path(sys.argv[1], "cases"))])
    write_table(RESULTS / "coverage.csv", [coverage(*case) for case in _SIMULATED])
