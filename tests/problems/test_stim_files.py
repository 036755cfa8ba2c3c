import pytest

from hhqec import InputError, Problem

CIRCUIT = "# r\u00e9sum\u00e9\nX_ERROR(0.1) 0 1\nM 0 1\nDETECTOR rec[-1] rec[-2]\nOBSERVABLE_INCLUDE(0) rec[-1]"
DEM = "error(0.1) D0\nrepeat 2 {\nerror(0.2) D0 D1 L0\nshift_detectors 1\n}"


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
@pytest.mark.parametrize(("read", "text"), [(Problem.from_circuit, CIRCUIT), (Problem.from_dem, DEM)])
def test_files_as_people_save_them(tmp_path, encoding, read, text):
    (tmp_path / "clean").write_text(text + "\n", encoding="utf-8")
    (tmp_path / "saved").write_bytes(text.replace("\n", " \r\n\r\n").encode(encoding))
    assert read(tmp_path / "saved").faults == read(tmp_path / "clean").faults != {}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("hello world", "is not a Stim circuit"),
        (DEM, "is not a Stim circuit"),
        ("", "no detectors"),
        ("M 0\nDETECTOR rec[-1]", "no observables"),
        ("H 0\nM 0 1\nDETECTOR rec[-2]\nOBSERVABLE_INCLUDE(0) rec[-1]", "non-deterministic"),
        ("M 0\nDETECTOR rec[-5]\nOBSERVABLE_INCLUDE(0) rec[-1]", "no detector error model"),
        (f"REPEAT 1000 {{\nREPEAT 1000000000 {{\n{CIRCUIT}\n}}\n}}", "the limit is 10,000"),
    ],
)
def test_bad_circuits_get_one_line(tmp_path, text, message):
    (tmp_path / "bad.stim").write_text(text, encoding="utf-8")
    with pytest.raises(InputError, match=f"bad.stim.*{message}") as error:
        Problem.from_circuit(tmp_path / "bad.stim")
    assert "\n" not in str(error.value)
