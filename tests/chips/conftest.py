import csv
import io

import numpy as np
import pytest

TITLES = [
    "Qubit",
    "T1 (us)",
    "T2 (us)",
    "Readout assignment error",
    "Readout length (ns)",
    "Single-qubit gate length (ns)",
    "\u221ax (sx) error",
    "CZ error",
    "Gate length (ns)",
    "Operational",
]


def heron_links(rows):
    """Rows of 16 qubits, with four bridges between each two."""
    links = [(20 * row + k, 20 * row + k + 1) for row in range(rows) for k in range(15)]
    for row in range(rows - 1):
        for k in range(4):
            above, bridge = 20 * row + 4 * k + (1 if row % 2 else 3), 20 * row + 16 + k
            links += [(above, bridge), (bridge, above + 20)]
    return links


@pytest.fixture
def made_up_chip(tmp_path):
    """Writes the calibration CSV of a made-up chip. `cells` replaces figures, by qubit and column."""

    def write(name="toy.csv", *, rows=3, dead=(), cells=None, uneven=1.0, gate="CZ"):
        generator, links = np.random.default_rng(0), heron_links(rows)
        errors = {pair: 0.003 * np.exp(uneven * 0.5 * generator.normal()) for pair in links}
        if gate == "CZ":
            errors |= {(b, a): error for (a, b), error in errors.items()}
        else:
            errors = {pair[:: generator.choice([1, -1])]: error for pair, error in errors.items()}
        table = []
        for qubit in range(20 * rows - 4):
            t1, t2, readout = np.array([300, 150, 0.01]) * np.exp(uneven * 0.3 * generator.normal(size=3))
            own = {pair: error for pair, error in errors.items() if pair[0] == qubit}
            live = ";".join(f"{b}:{error:.6g}" for (a, b), error in own.items() if (min(a, b), max(a, b)) not in dead)
            line = [qubit, f"{t1:.6g}", f"{min(t2, 2 * t1):.6g}", f"{readout:.6g}", 1560, 32, 0.0003, live]
            table.append([*line, ";".join(f"{b}:68" for _, b in own), "Yes"])
        for (qubit, title), value in (cells or {}).items():
            table[qubit][TITLES.index(title)] = value
        text = io.StringIO()
        titles = [title.replace("CZ", gate) for title in TITLES]
        csv.writer(text, quoting=csv.QUOTE_ALL, lineterminator="\n").writerows([titles, *table])
        (tmp_path / name).write_text(text.getvalue(), encoding="utf-8")
        return tmp_path / name

    return write
