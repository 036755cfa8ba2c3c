"""Invent the 156-qubit heavy-hexagon chip that `calibration=example` names.

usage: python -m experiments.example_chip

Each figure is drawn from a log-normal distribution whose median and spread are typical of IBM's Heron chips. No
device's calibration is copied. The file has the columns of the CSV that IBM's platform gives.
"""

import csv
import io
from pathlib import Path

import numpy as np

from hhqec.base.files import write_text

_ROWS, _ROW_LENGTH, _BRIDGES = 8, 16, 4
_DEAD_QUBITS, _DEAD_COUPLERS = (14, 143), ((0, 1), (35, 39), (120, 121), (152, 153))
_TITLES = [
    "Qubit",
    "T1 (us)",
    "T2 (us)",
    "Readout assignment error",
    "Prob meas0 prep1",
    "Prob meas1 prep0",
    "Readout length (ns)",
    "Single-qubit gate length (ns)",
    "sx error",
    "CZ error",
    "Gate length (ns)",
    "Operational",
]


def heron_links(rows: int) -> list[tuple[int, int]]:
    """Return the couplers of a chip with so many rows of 16 qubits, and four bridges between each two rows."""
    stride = _ROW_LENGTH + _BRIDGES
    links = [(stride * row + k, stride * row + k + 1) for row in range(rows) for k in range(_ROW_LENGTH - 1)]
    for row in range(rows - 1):
        for k in range(_BRIDGES):
            above, bridge = stride * row + 4 * k + (1 if row % 2 else 3), stride * row + _ROW_LENGTH + k
            links += [(above, bridge), (bridge, above + stride)]
    return links


def calibration_text() -> str:
    # NumPy keeps this generator's stream the same for good.
    generator = np.random.RandomState(0)

    def drawn(median: float, spread: float) -> float:
        return median * np.exp(spread * generator.standard_normal())

    errors = {pair: 1.0 if pair in _DEAD_COUPLERS else 0.0008 + drawn(0.0014, 0.7) for pair in heron_links(_ROWS)}
    errors |= {(b, a): error for (a, b), error in errors.items()}
    rows = []
    for qubit in sorted({a for a, _ in errors}):
        t1 = drawn(250, 0.3)
        t2 = min(drawn(150, 0.55), 1.9 * t1)
        readout = 0.5 if qubit in _DEAD_QUBITS else 0.003 + drawn(0.006, 0.8)
        decay_share = generator.uniform(0.5, 0.8)
        figures = [t1, t2, readout, 2 * readout * decay_share, 2 * readout * (1 - decay_share), 2200, 32]
        couplers = {b: error for (a, b), error in sorted(errors.items()) if a == qubit}
        listed = ";".join(f"{b}:{error:.3g}" for b, error in couplers.items()), ";".join(f"{b}:68" for b in couplers)
        rows.append([qubit, *(f"{each:.4g}" for each in (*figures, drawn(0.00025, 0.5))), *listed, "Yes"])
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(
        [["An invented chip. No device has these figures."], _TITLES, *rows]
    )
    return text.getvalue()


if __name__ == "__main__":
    write_text(Path(__file__).parents[1] / "hhqec" / "chips" / "example.csv", calibration_text())
