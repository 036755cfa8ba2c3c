import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pymatching
import pytest
import safetensors.torch
import torch

import hhqec
from hhqec.decoders.onnx_export import export_onnx
from hhqec.loading.by_name import ready_made

KINDS = ["ffnn", "hybrid", "recurrent", "classical"]
FIXTURES = Path(__file__).parents[1] / "fixtures" / "v1"


def shots_for(decoder, count=300):
    return decoder.problem.sampler().sample(count, seed=9).detectors.numpy()


@pytest.mark.parametrize("kind", KINDS)
def test_inputs_behave_as_in_pymatching(trained, kind):
    decoder = hhqec.load_decoder(trained[kind])
    shots = shots_for(decoder)
    expected = decoder.decode_batch(shots)
    peer = pymatching.Matching.from_detector_error_model(decoder.problem.dem).decode_batch(shots)
    assert (expected.dtype, expected.shape) == (peer.dtype, peer.shape)
    for form in (
        shots.astype(bool),
        shots.astype(np.int64),
        np.asfortranarray(shots),
        torch.tensor(shots),
        shots.tolist(),
    ):
        assert np.array_equal(decoder.decode_batch(form), expected)
    assert np.array_equal(decoder.decode_batch(shots[::-1]), expected[::-1])
    assert np.array_equal(decoder.decode(shots[7]), expected[7])
    assert decoder.decode_batch(shots[:0]).shape == (0, decoder.num_observables)
    packed = decoder.decode_batch(np.packbits(shots, 1, "little"), bit_packed_shots=True, bit_packed_predictions=True)
    assert np.array_equal(packed, np.packbits(expected, 1, "little"))
    for wrong in (shots[:, 1:], shots[0], shots * 2, shots - 0.5, shots.astype(str)):
        with pytest.raises(hhqec.InputError, match="found"):
            decoder.decode_batch(wrong)


@pytest.mark.parametrize("name", ["bitflip_d5", "depolarizing_d5", "bitflip_d7"])
def test_the_table_gives_the_answers_of_the_network(name, monkeypatch):
    monkeypatch.setattr("hhqec.decoders.lookup._SAMPLED_BLOCKS", 1)
    decoder = hhqec.load_decoder(name)
    shots = shots_for(decoder, 20_000)
    plain = decoder.network.predict(torch.tensor(shots))[0].numpy()
    decoder.compile()
    assert np.array_equal(decoder.decode_batch(shots), plain)
    assert np.array_equal([decoder.decode(shot) for shot in shots[:2000].astype(bool)], plain[:2000])
    with pytest.raises(hhqec.InputError, match="found 2"):
        decoder.decode(np.full(decoder.num_detectors, 2, np.uint8))


def test_corrections_are_valid_and_probabilities_are_near_the_exact_ones():
    decoder = hhqec.load_decoder("depolarizing_d5")
    code, shots = decoder.problem.code, shots_for(decoder, 2000)
    x, z = np.split(decoder.correction(shots).astype(int), 2, axis=1)
    assert np.array_equal(np.hstack([x @ code.z_stabilizers.numpy().T, z @ code.x_stabilizers.numpy().T]) % 2, shots)
    flips = np.column_stack([x @ code.logical_z.numpy(), z @ code.logical_x.numpy()]) % 2
    assert np.array_equal(flips, decoder.decode_batch(shots))
    exact = hhqec.load_decoder("exact", decoder.problem).probabilities(shots)
    assert np.abs(decoder.probabilities(shots) - exact).mean() < 0.02


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[pytest.mark.slow] * name.startswith("leakage")) for name in ready_made()]
)
def test_ready_made_decoders_are_no_worse_than_matching(name):
    decoder = hhqec.load_decoder(name)
    assert decoder.provenance.command.startswith(
        "hhqec train noise=" + name.split("_")[0].replace("leakage", "circuit")
    )
    batch = decoder.problem.sampler().sample(5000, seed=1)
    own, peer = (
        (d.decode_batch(batch[0]) != batch[1].numpy()).any(1).sum()
        for d in (decoder, hhqec.load_decoder("matching", decoder.problem))
    )
    assert own <= peer + 2 * peer**0.5


@pytest.mark.parametrize("mover", ["hybrid", "classical"])
def test_some_decode_more_rounds_and_all_refuse_other_structures(trained, mover):
    longer = hhqec.make_problem("circuit", d=3, p=0.001, rounds=20)
    batch = longer.sampler().sample(4000, 0)
    own, peer = (
        (hhqec.load_decoder(s, longer).decode_batch(batch[0]) != batch[1].numpy()).sum()
        for s in (trained[mover], "correlated")
    )
    assert own < peer
    assert (
        hhqec.load_decoder(trained["recurrent"], hhqec.make_problem("circuit", d=3, p=0.01, rounds=4)).problem.metadata[
            "p"
        ]
        == 0.002
    )
    others = [(mover, {"d": 3, "basis": "X"}), (mover, {"d": 5}), ("recurrent", {"d": 3, "rounds": 5})]
    for kind, settings in others:
        with pytest.raises(hhqec.InputError, match=rf"{kind}\.safetensors.*another structure"):
            hhqec.load_decoder(trained[kind], hhqec.make_problem("circuit", p=0.002, **settings))
    with pytest.raises(hhqec.InputError, match="another structure"):  # Both have four detectors.
        hhqec.load_decoder("bitflip_d3", hhqec.make_problem("phaseflip", d=5, p=0.005))


@pytest.mark.parametrize("path", sorted(FIXTURES.parent.glob("v*/*.safetensors")), ids=lambda path: str(path)[-25:])
def test_stored_files_give_what_they_gave(path):
    decoder = hhqec.load_decoder(path, network=torch.nn.Linear(4, 1))
    stored = json.loads(path.with_name("probabilities.json").read_text())[path.stem]
    shots = [list(map(int, shot)) for shot in stored["shots"]]
    assert decoder.probabilities(shots) == pytest.approx(np.array(stored["probabilities"]), abs=1e-4)


def test_damaged_files_are_refused_or_harmless(trained, tmp_path):
    intact, path, generator = trained["ffnn"].read_bytes(), tmp_path / "bad.safetensors", np.random.default_rng(0)
    reference, refused = hhqec.load_decoder(trained["ffnn"]), 0
    for trial in range(200):
        data, place = bytearray(intact), generator.integers(len(intact))
        data[place] ^= 1 << generator.integers(8)
        path.write_bytes(intact[:place] if trial % 4 == 0 else data)
        try:
            assert hhqec.load_decoder(path).weights_hash == reference.weights_hash
        except hhqec.InputError as error:
            assert "bad.safetensors: expected" in str(error) and "found" in str(error)
            refused += 1
    assert refused > 190


@pytest.mark.parametrize(
    ("metadata", "found"), [(None, "another program"), ({"hhqec": '{"format_version": 99}'}, "version 99")]
)
def test_foreign_and_newer_files(tmp_path, metadata, found):
    safetensors.torch.save_file({"weight": torch.zeros(1)}, tmp_path / "file", metadata)
    with pytest.raises(hhqec.InputError, match=f"file: expected .* found {found}"):
        hhqec.load_decoder(tmp_path / "file")


@pytest.mark.parametrize("kind", [pytest.param(k, marks=[pytest.mark.slow] * (k != "ffnn")) for k in KINDS])
def test_onnxruntime_agrees_with_torch(trained, kind, tmp_path):
    runtime = pytest.importorskip("onnxruntime")
    decoder = hhqec.load_decoder(trained[kind])
    description = export_onnx(decoder, tmp_path / "model.onnx")
    session = runtime.InferenceSession(tmp_path / "model.onnx")
    for shots in (shots_for(decoder, 1), shots_for(decoder, 70)):
        if kind == "hybrid":
            (faults,) = session.run(None, {"detectors": shots.astype(np.float32)})
            assert faults == pytest.approx(decoder.network(torch.tensor(shots)).detach().numpy(), abs=1e-3)
        else:
            flips, probabilities = session.run(None, {"detectors": shots.astype(np.float32)})
            assert np.array_equal(flips, decoder.decode_batch(shots))
            # A calibration may stretch float32's rounding thirtyfold.
            assert probabilities == pytest.approx(decoder.probabilities(shots), abs=1e-4)
    assert ("network only" in description) == (kind == "hybrid")


@pytest.mark.slow
def test_a_version_1_hybrid_still_exports_its_edge_weights(tmp_path):
    runtime, decoder = pytest.importorskip("onnxruntime"), hhqec.load_decoder(FIXTURES / "hybrid.safetensors")
    export_onnx(decoder, tmp_path / "model.onnx")
    features = decoder.network.inputs(shots_for(decoder, 7))
    (weights,) = runtime.InferenceSession(tmp_path / "model.onnx").run(
        None, {"features": features.transpose(0, 1).numpy()}
    )
    assert weights == pytest.approx(decoder.network(features).detach().numpy(), abs=1e-4)


def test_imports_stay_light():
    script = """
import sys, hhqec, hhqec.__main__
sys.argv = ["hhqec", "train", "--help"]
hhqec.__main__.main()
assert not {"torch", "numpy", "hydra"} & set(sys.modules)
hhqec.load_decoder("bitflip_d3").decode([0, 1, 0, 0])
hhqec.load_decoder("circuit_d3").decode([1] * 92)
assert not {"lightning", "hydra", "wandb", "matplotlib"} & set(sys.modules)
"""
    assert (
        "noise=bitflip d=5"
        in subprocess.run([sys.executable, "-c", script], check=True, capture_output=True, text=True).stdout
    )
