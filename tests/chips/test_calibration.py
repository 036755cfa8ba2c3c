import csv
import io
import re

import pytest

from hhqec import InputError, chip_problem
from hhqec.chips.calibration import read_chip


def rewritten(path, change, *, delimiter=",", encoding="utf-8", above=""):
    rows = [[change(cell) for cell in row] for row in csv.reader(io.StringIO(path.read_text()))]
    text = io.StringIO()
    csv.writer(text, delimiter=delimiter).writerows(rows)
    (other := path.with_name("saved.csv")).write_bytes((above + text.getvalue()).encode(encoding, "replace"))
    return other


def as_a_time_of_day(cell):
    """What a spreadsheet makes of a lone entry."""
    if found := re.fullmatch(r"(\d+):(0\.\d+)", cell):
        return f"{int(found[1]):02d}:00.0"
    return f"{(int(cell[:-3]) + 68 / 60) / 24:.7f}" if re.fullmatch(r"\d+:68", cell) else cell


@pytest.mark.parametrize(
    ("change", "options"),
    [
        (str, {"encoding": "utf-16", "delimiter": "\t"}),
        (str, {"encoding": "cp1252", "above": "My chip,,\r\n\r\n"}),
        (lambda cell: cell.replace(".", ","), {"delimiter": ";", "encoding": "utf-8-sig"}),
        (lambda cell: {"1560": "1,560", "0.0003": "3.00E-04", "Yes": "TRUE"}.get(cell, f" {cell} "), {}),
        (lambda cell: {"0.0003": "0.03%", "Gate length (ns)": "Gate time (ns) "}.get(cell, cell), {}),
        (as_a_time_of_day, {}),
    ],
)
def test_a_spreadsheet_changes_nothing(made_up_chip, change, options):
    path = made_up_chip()
    assert read_chip(rewritten(path, change, **options)).fingerprint == read_chip(path).fingerprint


def test_figures_and_units(made_up_chip):
    chip = read_chip(made_up_chip(uneven=0, dead=[(3, 16)]))
    assert chip.qubits[5][:8] == pytest.approx((300e-6, 150e-6, 0.0003, 0.01, 32e-9, 1560e-9, 1592e-9, True))
    assert chip.coupler(5, 4)[:2] == pytest.approx((0.003, 68e-9))
    assert [pair for pair in chip.links if chip.coupler(*pair).dead] == [(3, 16)]


def test_stand_ins_are_named_where_they_are_used(made_up_chip):
    used = chip_problem(made_up_chip()).placement.qubits
    unused = min(set(range(56)) - set(used))
    cells = {(used[0], "T1 (us)"): "", (unused, "T1 (us)"): "", (used[1], "T2 (us)"): 9000}
    problem = chip_problem(made_up_chip(cells=cells), placement=used)
    remarks = "\n".join(problem.remarks)
    assert re.search(rf"T1 is missing, so .* stands in, on qubit {used[0]}\.", remarks)
    assert f"2 T1 stands in, on qubit {used[1]}." in remarks and "no reset time" in remarks
    assert problem.chip.qubits[used[0]].t1 < 250e-6
    assert "reset" not in "".join(chip_problem(made_up_chip(), resets=False).remarks)


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda text: text[: text.index('\n"40"')], "cut short"),
        (lambda text: text[:-30], "cut short"),
        (lambda text: "", "no header"),
        (lambda text: text.replace('"0.0003"', '"low"', 1), "holds 'low'"),
        (lambda text: text.replace('"0.0003"', '"-2"', 1), "impossible"),
        (lambda text: text.replace("CZ error", "Other"), "no error of a CZ"),
        (lambda text: text.replace('\n"7"', '\n"6"'), "listed twice"),
        (lambda text: '{"qubits": 3, "gates": []}', "damaged"),
    ],
)
def test_damage_is_named(made_up_chip, damage, message):
    path = made_up_chip()
    path.write_text(damage(path.read_text()))
    with pytest.raises(InputError, match=message):
        read_chip(path)


def test_a_backend_its_target_and_its_properties_agree(shared):
    backend = pytest.importorskip("qiskit_ibm_runtime.fake_provider").FakeSherbrooke()
    stored = read_chip(shared / "ibm/calibrations/props_sherbrooke.json")
    assert stored.couplers[41, 40][:2] == pytest.approx((0.007986948615168243, 533.3333e-9)) and stored.gate == "ecr"
    for source in (backend, backend.target, backend.properties()):
        assert read_chip(source).fingerprint == stored.fingerprint
