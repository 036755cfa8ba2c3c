"""What the studies share."""

import csv
import io
import subprocess
import sys
import time
from pathlib import Path
from typing import Any

import numpy as np
import stim

from hhqec.base.files import write_text
from hhqec.base.text_table import aligned, tabulated
from hhqec.decoders.protocol import Decoder

RESULTS = Path(__file__).parent / "results"
_TURN = 2048
PICTURES = Path(__file__).parents[1] / "docs" / "pictures"


def generated_circuit(task: str, d: int, rounds: int, p: float, *, p_reset: float = 0) -> stim.Circuit:
    """One of Stim's own circuits, with noise `p` on its gates, data qubits and measurements."""
    return stim.Circuit.generated(
        task,
        distance=d,
        rounds=rounds,
        after_clifford_depolarization=p,
        before_round_data_depolarization=p,
        before_measure_flip_probability=p,
        after_reset_flip_probability=p_reset,
    )


class Reference:
    """A shared circuit's reference shots. `doubt` is the chance that the reference itself is wrong on each."""

    def __init__(self, data: Path, name: str) -> None:
        arrays = np.load(data / "reference" / f"{name}.npz")
        count = stim.Circuit.from_file(data / "heavy-hex-demo" / f"{name}.stim").num_detectors
        self.shots = np.unpackbits(arrays["detectors"], axis=1, count=count, bitorder="little")
        self.observable, self._logit = arrays["observable"], arrays["logit"]
        self.doubt = 1 / (1 + np.exp(np.abs(self._logit)))

    def costs(self, flips: np.ndarray) -> np.ndarray:
        """Each prediction's chance of being wrong, by the reference's odds."""
        return np.where(flips[:, 0] == (self._logit > 0), self.doubt, 1 - self.doubt)


def hhqec(verb: str, *arguments: str) -> None:
    """Run a command as a user would. One that has finished before returns at once."""
    subprocess.run([sys.executable, "-m", f"hhqec.{verb}", *arguments], check=True)


def timed_training(folder: Path, *arguments: str) -> int:
    """Train into `folder`, unless that is done, and give the seconds that the whole command took."""
    if not (timing := folder / "command_seconds.txt").exists():
        start = time.perf_counter()
        hhqec("train", *arguments, f"out={folder}")
        write_text(timing, str(round(time.perf_counter() - start)))
    return int(timing.read_text())


def timed_decoding(decoders: dict[str, Decoder], shots: np.ndarray) -> tuple[dict[str, np.ndarray], dict[str, float]]:
    """Each decoder's predictions, and its seconds for a shot. They take turns, so that a slow spell hits them alike."""
    flips: dict[str, list[np.ndarray]] = {name: [] for name in decoders}
    seconds = dict.fromkeys(decoders, 0.0)
    for decoder in decoders.values():
        decoder.decode_batch(shots[-1:])  # This compiles it.
    for block in np.split(shots, range(_TURN, len(shots), _TURN)):
        for name, decoder in decoders.items():
            start = time.perf_counter()
            flips[name].append(decoder.decode_batch(block))
            seconds[name] += (time.perf_counter() - start) / len(shots)
    return {name: np.concatenate(blocks) for name, blocks in flips.items()}, seconds


def paired_ratio(costs: np.ndarray, others: np.ndarray) -> tuple[float, float]:
    """The ratio of two sums over the same shots, and the half-width of its 95% interval."""
    ratio = costs.sum() / others.sum()
    return float(ratio), float(1.96 * np.linalg.norm(costs - ratio * others) / others.sum())


def write_table(path: Path, rows: list[dict[str, Any]]) -> None:
    """Write a CSV file, and print it."""
    table = tabulated(rows)
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(table)
    write_text(path, text.getvalue())
    print(aligned(table))
