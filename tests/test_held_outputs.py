"""What users' scripts read from our results, against the values that release 0.2.0 wrote.

A difference here breaks those scripts, so the stored values may gain cases but must not change.
"""

import json
import shutil
from pathlib import Path

import pytest
import sinter

FIXTURES = Path(__file__).parent / "fixtures"
HELD = FIXTURES / "held_outputs.json"
BRIEF = "trainer.steps=2 trainer.validations=1 trainer.validation_shots=50 shots=100"
COUNTS = {
    "ready-made": "noise=depolarizing d=3 decoders=[depolarizing_d3,matching,exact]",
    "other rates": "noise=bitflip d=5 p=0.01 decoders=[bitflip_d5,correlated]",
    "steered": "decoders=[circuit_d5_steered]",
    "flag circuit": "noise=circuit d=3 p=0.002 basis=X detectors=all decoders=[belief_matching,trellis:64]",
    "leakage": "noise=circuit d=3 leakage.gate=0.001 readout=analog decoders=[matching,flag_matching:bits]",
    "chip": "calibration=mixed_cx_ecr.json resets=false decoders=[matching]",
    "own circuit": "circuit=surface_no_reset.stim decoders=[matching]",
    "file 1": "decoders=[v1/ffnn.safetensors]",
    "file 2": "decoders=[v2/hybrid.safetensors]",
    "file 3": "decoders=[v3/classical.safetensors]",
}
TRAININGS = {
    "ffnn": f"noise=bitflip d=3 {BRIEF}",
    "classical": "noise=circuit d=3 rounds=2 model.method=exact shots=100 baselines=[matching]",
    "steered": f"noise=circuit d=3 rounds=1 model=steered model.width=4 baselines=[] {BRIEF}",
    "recurrent": f"noise=circuit d=3 rounds=2 model=recurrent model.width=4 baselines=[] {BRIEF}",
}
EXPORTS = [
    "depolarizing_d3",
    "circuit_d3",
    "v2/hybrid.safetensors",
    "v1/bits.safetensors",
    "v1/recurrent.safetensors",
    "v3/steered_points.safetensors",
]


def counted(run, words):
    run("evaluate", words, "shots=64 out=counted")
    rows = sinter.read_stats_from_csv_files("counted/stats.csv")
    return {row.strong_id: {"decoder": row.decoder, "json_metadata": row.json_metadata} for row in rows}


def trained(run, words):
    """The weights depend on the processor, so their hash and the `strong_id` that follows from it are left out."""
    run("train", words, "out=trained")
    result = json.loads(Path("trained/result.json").read_text())
    rows = sinter.read_stats_from_csv_files("trained/stats.csv")
    fields = {name: type(value).__name__ for name, value in result.items()}
    fields |= {f"results.{name}": type(value).__name__ for name, value in result["results"][0].items()}
    fields |= {f"{part}.{name}": "" for part in ("trainer", "seconds", "versions", "hardware") for name in result[part]}
    return {"fields": fields, "tags": [row.json_metadata | {"weights": ""} for row in rows]}


def exported(run, source):
    run("export", f"decoder={source} out=model.onnx")
    session = pytest.importorskip("onnxruntime").InferenceSession("model.onnx")
    return [[port.name, port.type, port.shape[1:]] for port in session.get_inputs() + session.get_outputs()]


@pytest.fixture
def held(cases):
    for version in ("v1", "v2", "v3"):
        shutil.copytree(FIXTURES / version, version)
    return json.loads(HELD.read_text())


@pytest.mark.parametrize("name", COUNTS)
def test_rows_keep_their_strong_id_and_tags(run, held, name):
    assert counted(run, COUNTS[name]) == held["counts"][name]


@pytest.mark.parametrize("name", TRAININGS)
def test_a_training_keeps_its_tags_and_the_fields_of_its_result(run, held, name):
    now, stored = trained(run, TRAININGS[name]), held["trainings"][name]
    assert now["tags"] == stored["tags"]
    assert now["fields"].items() >= stored["fields"].items()


@pytest.mark.slow
@pytest.mark.parametrize("source", EXPORTS)
def test_an_export_keeps_the_names_types_and_shapes_of_its_ports(run, held, source):
    assert exported(run, source) == held["exports"][source]
