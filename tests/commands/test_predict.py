import subprocess
from pathlib import Path

import numpy as np
import pytest
import stim

import hhqec
from hhqec import InputError
from hhqec.shots.formats import FORMATS


@pytest.fixture
def expected(run):
    """Writes 128 shots of bitflip_d5 in every format, and gives the predictions that they should get."""
    decoder = hhqec.load_decoder("bitflip_d5")
    detectors, observables, _ = (part.numpy().astype(bool) for part in decoder.problem.sampler().sample(128, 0))
    np.save("dets.npy", detectors)
    for format in FORMATS[:-1]:
        stim.write_shot_data_file(data=detectors, path=f"dets.{format.upper()}", format=format, num_detectors=12)
    stim.write_shot_data_file(data=observables, path="obs.01", format="01", num_observables=1)
    both = np.hstack([detectors, observables])
    stim.write_shot_data_file(data=both, path="both.b8", format="b8", num_detectors=12, num_observables=1)
    return "".join(f"{flip}\n" for (flip,) in decoder.decode_batch(detectors))


def test_all_formats_agree(run, expected):
    errors = sum(a != b for a, b in zip(expected, Path("obs.01").read_text(), strict=True))
    for words in (*(f"dets={path} obs=obs.01" for path in Path().glob("dets.*")), "dets=both.b8 appended=true"):
        assert f"({errors} of 128 shots)" in run("predict", "decoder=bitflip_d5 out=out.01", words)
        assert Path("out.01").read_text() == expected


@pytest.mark.slow
def test_standard_input_and_output(spawn, expected):
    process = spawn("predict", "decoder=bitflip_d5 dets=- format=01 out=-", stdin=subprocess.PIPE)
    assert process.communicate(Path("dets.01").read_text())[0] == expected


def test_confidence_serves_post_selection(run, flag_problem):
    flag_problem.circuit.to_file("memory.stim")
    detectors, observables, _ = flag_problem.sampler().sample(6000, 0)
    np.save("dets.npy", detectors)
    run("predict", "decoder=flag_matching circuit=memory.stim dets=dets.npy out=out.npy confidence=sure.txt")
    wrong, sure = (np.load("out.npy") != observables.numpy())[:, 0], np.loadtxt("sure.txt")
    assert wrong[sure >= np.median(sure)].mean() < wrong.mean() / 3


def test_raw_measurements_give_the_predictions_of_the_detection_events(run, shared):
    data = shared / "sycamore/surface_code_bX_d3_r05_center_3_5"
    decoder = ["decoder=correlated", f"dem={data}/pij_from_even_for_odd.dem"]
    first = run("predict", decoder, [f"dets={data}/detection_events.b8", f"obs={data}/obs_flips_actual.01", "out=a.01"])
    raw = [f"measurements={data}/measurements.b8", f"circuit={data}/circuit_ideal.stim", "out=b.01"]
    second = run("predict", decoder, raw, [f"sweep={data}/sweep.b8"])
    assert Path("a.01").read_text() == Path("b.01").read_text()
    assert first.splitlines()[0] == second.splitlines()[0] and first.startswith("Logical error rate 0.1")
    with pytest.raises(InputError, match="Add sweep="):
        run("predict", decoder, raw)


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("dets=cut.b8", r"cut\.b8: expected 2 bytes .* found 1"),
        ("dets=both.b8", r"both\.b8: expected 12 bits .* found more"),
        ("dets=obs.01", r"obs\.01: expected 12 characters.* line 1, found 1"),
        ("dets=dets.01 obs=short.01", r"short\.01: expected 128 shots.* found 3"),
        ("dets=dets.01 obs=two.01", r"two\.01: expected .* line 2, found '2'"),
        ("dets=dets.01 obs=out.01", "would overwrite obs="),
        ("dets=empty.b8", "found none"),
        ("dets=dets.txt", "Give format="),
    ],
)
def test_bad_shots_leave_the_earlier_output_alone(run, expected, words, message):
    Path("cut.b8").write_bytes(Path("dets.B8").read_bytes()[:-1])
    for name, text in {"short.01": "0\n1\n0\n", "two.01": "0\n2\n", "out.01": "earlier", "empty.b8": ""}.items():
        Path(name).write_text(text)
    before = set(Path().iterdir())
    with pytest.raises(InputError, match=message):
        run("predict", "decoder=bitflip_d5 out=out.01 confidence=sure.npy", words)
    assert set(Path().iterdir()) == before and Path("out.01").read_text() == "earlier"


def test_the_small_commands_write_their_files(run):
    run("circuit", "d=5 p=0.002 rounds=2 basis=X out=memory.stim")
    assert stim.Circuit.from_file("memory.stim").approx_equals(
        hhqec.make_problem("circuit", d=5, p=0.002, rounds=2, basis="X").circuit, atol=1e-8
    )
    run("draw", "d=3 pauli=Z error=[6] out=lattice.png")
    assert Path("lattice.png").read_bytes().startswith(b"\x89PNG")
    with pytest.raises(InputError, match="has no network"):
        run("export", "decoder=matching out=model.onnx")
