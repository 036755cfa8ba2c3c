"""The calibration CSV of IBM's platform, whose columns have changed often, also after a spreadsheet has saved it."""

import csv
import io
import re
from collections import defaultdict
from typing import NamedTuple

from hhqec.base.errors import InputError
from hhqec.base.files import csv_header
from hhqec.chips.chip import TWO_QUBIT_GATES, Chip, Figures, Pair

SECONDS = {"s": 1.0, "ms": 1e-3, "us": 1e-6, "\u00b5s": 1e-6, "\u03bcs": 1e-6, "ns": 1e-9}
# Each figure's column, as a pattern for its name in lower-case letters and digits, and its usual unit.
_COLUMNS = {
    "qubit": ("qubits?", 1.0),
    "t1": ("t1", 1e-6),
    "t2": ("t2", 1e-6),
    "gate_error": ("x?sx(gate)?error|sqrtx.*error|singlequbit(u2|paulix)error(rate)?", 1.0),
    "x_error": ("(pauli)?xerror", 1.0),
    "readout_error": ("readout(assignment)?error|measureerror", 1.0),
    "one_error": ("probmeas0prep1", 1.0),
    "zero_error": ("probmeas1prep0", 1.0),
    "mid_readout_error": ("measure2error", 1.0),
    "gate_time": ("singlequbitgate(length|time)", 1e-9),
    "readout_time": ("readout(length|time)", 1e-9),
    "operational": ("operational", 1.0),
    "cz": ("czerror", 1.0),
    "ecr": ("ecrerror", 1.0),
    "cx": ("(cnot|cx)error(rate)?", 1.0),
    "coupler_time": ("(twoqubit)?gate(length|time)", 1e-9),
}
_OF_COUPLERS = (*TWO_QUBIT_GATES, "coupler_time")
# 3_16:0.0046 or 16:0.0046. A spreadsheet may have made a time of day of a lone entry, as 16:00.0, which this refuses.
_ENTRY = r"(?:[a-z]*(\d+)_)?(\d+) ?: ?((?:0|[1-9]\d*)(?:[.,]\d+)?(?:e[+-]?\d+)?|null|nan|undefined|)\s*(?:[;,]\s*|$)"
_TIME_OF_DAY = r"[\d:.,/ -]+(e-\d+|[ap]m)?"
_NO = ("false", "no", "0", "falsch", "faux", "falso")


class _Column(NamedTuple):
    place: int
    title: str
    unit: float


def chip_from_csv(text: str, name: str) -> Chip:
    lines = text.replace("\xa0", " ").split("\n")
    header = csv_header(lines, lambda titles: {"qubit", "t1"} <= _columns(titles).keys())
    if header is None:
        raise InputError("It has no header with the columns Qubit and T1")
    columns = _columns(header.names)
    qubits: dict[int, Figures] = {}
    entries: dict[str, list[dict[Pair, float | None]]] = defaultdict(list)
    for cells in _rows("\n".join(lines[header.line + 1 :]), header.delimiter, max(columns.values()).place + 1):
        row = {key: cells[column.place].strip().lower() for key, column in columns.items()}
        qubit = _index(row.pop("qubit"), qubits)
        qubits[qubit] = {"operational": row.pop("operational", "") not in _NO}
        for key, cell in row.items():
            try:
                if key in _OF_COUPLERS:
                    entries[key].append(_entries(cell, qubit, columns[key].unit))
                else:
                    qubits[qubit][key] = _number(cell, columns[key].unit)
            except ValueError:
                raise InputError(f"For qubit {qubit}, its column {columns[key].title!r} holds {cell[:30]!r}") from None
        if "gate_error" not in columns:
            qubits[qubit]["gate_error"] = qubits[qubit].get("x_error")
    by_gate = {
        gate: _couplers(entries[gate], entries["coupler_time"], symmetric=gate == "cz") for gate in TWO_QUBIT_GATES
    }
    # A dead coupler shows only by its time, which does not say what gate it has.
    commonest = max(TWO_QUBIT_GATES, key=lambda gate: sum(map(len, entries[gate])))
    known = {pair for couplers in by_gate.values() for pair, figures in couplers.items() if "error" in figures}
    for gate, couplers in by_gate.items():
        for pair in [pair for pair, figures in couplers.items() if "error" not in figures]:
            if gate != commonest or pair in known:
                del couplers[pair]
    if absent := sorted(
        {qubit for couplers in by_gate.values() for pair in couplers for qubit in pair} - qubits.keys()
    ):
        raise InputError(f"It has a coupler to qubit {absent[0]}, but no row for it, so it may be cut short")
    return Chip.from_figures(name, qubits, by_gate)


def _columns(titles: list[str]) -> dict[str, _Column]:
    columns: dict[str, _Column] = {}
    for index, title in enumerate(titles):
        unit = re.search(r"[(\[]\s*(.{0,2}s)\s*[)\]]\s*$", title)
        plain = re.sub(r"[^a-z0-9]", "", title[: unit.start()] if unit else title)
        for key, (pattern, usual) in _COLUMNS.items():
            # A legacy code page garbles the root sign of "√x (sx) error".
            if re.fullmatch(pattern, plain) or (key == "gate_error" and "(sx)" in title):
                columns.setdefault(key, _Column(index, title, SECONDS.get(unit[1], usual) if unit else usual))
    return columns


def _rows(text: str, delimiter: str, width: int) -> list[list[str]]:
    try:
        rows = list(csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True, strict=True))
    except csv.Error as error:
        raise InputError(f"It is cut short or damaged ({error})") from None
    rows = [cells for cells in rows if "".join(cells).strip() and not cells[0].lstrip().startswith("#")]
    for cells in rows:
        if len(cells) < width:
            raise InputError(
                f"Its row that starts with {cells[0][:20]!r} has {len(cells)} cells of {width}, so it may be cut short"
            )
    return rows


def _index(cell: str, earlier: dict[int, Figures]) -> int:
    """Read a qubit's number. Old files leave the first one out, or write it as Q0."""
    found = re.fullmatch(r"q?(\d{1,6})([.,]0*)?", cell or ("" if earlier else "0"))
    if not found or int(found[1]) in earlier:
        raise InputError(f"Its qubit {cell[:20]!r} is {'listed twice' if found else 'no number'}")
    return int(found[1])


def _number(cell: str, unit: float) -> float | None:
    if cell in ("", "-", "n/a", "#n/a", "na", "null", "none", "undefined"):
        return None
    digits = re.sub(r"[ '\u202f\u2019%]", "", cell)
    # No operation takes a few nanoseconds, so 1,560 and 1.560 are both in the thousands.
    if unit == SECONDS["ns"] or ("," in digits and "." in digits):
        digits = re.sub(r"^([1-9])[.,](?=\d{3}($|[.,]))", r"\1", digits)
    return float(digits.replace(",", ".")) * (0.01 if cell.endswith("%") else unit)


def _entries(cell: str, qubit: int, unit: float) -> dict[Pair, float | None]:
    if re.fullmatch(f"(?:{_ENTRY})*", cell):
        found = re.findall(_ENTRY, cell)
        return {(int(first or qubit), int(second)): _number(value, unit) for first, second, value in found}
    if re.fullmatch(_TIME_OF_DAY, cell) or _number(cell, unit) is None:
        return {}
    raise ValueError


def _couplers(
    errors: list[dict[Pair, float | None]], times: list[dict[Pair, float | None]], *, symmetric: bool
) -> dict[Pair, Figures]:
    """Join the couplers' errors and times. One that has a time and no error is dead.

    Where two cells disagree, the one with several entries wins, since a spreadsheet may mistake a lone entry for a time
    of day.
    """
    couplers: dict[Pair, Figures] = defaultdict(dict)
    for key, cells in (("error", errors), ("coupler_time", times)):
        for cell in sorted(cells, key=len):
            for pair, value in cell.items():
                for direction in (pair, pair[::-1]) if symmetric else (pair,):
                    couplers[direction][key] = value
    return couplers
