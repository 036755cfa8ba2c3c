"""The hybrids, and the runs that earlier releases started."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import sinter
import torch

import hhqec
from hhqec.decoders.onnx_export import export_onnx
from hhqec.legacy import guided_sum
from hhqec.sums import outlook
from hhqec.training.presets import named_config

FIXTURES = Path(__file__).parents[1] / "fixtures"
QUICK = "trainer.steps=20 trainer.validations=1 trainer.validation_shots=20 shots=300"


def test_the_compiled_passes_are_the_networks_and_training_improves_them():
    network = hhqec.load_decoder(FIXTURES / "v2/hybrid_d5.safetensors").network
    batch = network.problem.sampler(labels="faults").sample(16, 0)
    pruned = network.pipeline._pruned
    beliefs = outlook.Potentials.make(pruned._frontier)
    beliefs.fired[: network.problem.num_detectors] = batch.detectors.T
    guided_sum.look_ahead(pruned._frontier, pruned._prior, network.corrections(), beliefs)
    compiled = network._fault_logits(torch.from_numpy(beliefs.log_potentials[: network.problem.num_detectors])).T
    assert (compiled - network(batch.detectors)).abs().max() < 0.15
    assert network.loss(batch) < 0.9 * hhqec.DecoderModule(network.problem, "hybrid").network.loss(batch)


def test_training_lowers_the_loss_on_the_faults(trained):
    network = hhqec.load_decoder(trained["hybrid"]).network
    batch = network.problem.sampler(labels="faults").sample(2000, 0)
    assert network.loss(batch) < 0.97 * hhqec.DecoderModule(network.problem, "hybrid").network.loss(batch)


@pytest.mark.slow
def test_a_stored_hybrid_is_near_the_reference(shared):
    """It was trained on our own circuit, and here takes on the shared one."""
    name = "d=5,p=0.001,b=Z,g=cx,r=15"
    problem, arrays = (
        hhqec.Problem.from_circuit(shared / f"heavy-hex-demo/{name}.stim"),
        np.load(shared / f"reference/{name}.npz"),
    )
    network = hhqec.DecoderModule(problem, "hybrid").network
    network.load_state_dict(hhqec.load_decoder(FIXTURES / "v2/hybrid_d5.safetensors").network.state_dict())
    shots = np.unpackbits(arrays["detectors"], axis=1, count=problem.num_detectors, bitorder="little")
    doubt = 1 / (1 + np.exp(np.abs(arrays["logit"])))
    agrees = network.decoder().decode_batch(shots)[:, 0] == (arrays["logit"] > 0)
    assert np.where(agrees, doubt, 1 - doubt).sum() <= 1.02 * doubt.sum()


@pytest.mark.parametrize(
    ("words", "said", "decoders"),
    [
        ("noise=bitflip d=9", "exact sum", ["matching", "exact"]),
        ("noise=circuit d=5 rounds=3", "pruned sum with a network", ["trellis", "network_off"]),
        pytest.param(
            "noise=phenomenological d=13 rounds=3 p=0.006",
            "belief matching",
            ["flag_matching", "belief_matching"],
            marks=pytest.mark.slow,
        ),
    ],
)
def test_train_says_what_share_the_network_has(run, words, said, decoders):
    assert said in run("train", QUICK, words, "model=hybrid out=run")
    rows = sinter.read_stats_from_csv_files("run/stats.csv")
    assert [row.decoder for row in rows[-2:]] == decoders and rows[0].json_metadata["model"] == "hybrid"
    assert rows[0].errors <= min(row.errors for row in rows) + 3


def test_measured_shots_tune_a_hybrids_rates_or_a_version_1_hybrids_network(trained, flag_problem):
    shots, trainer = flag_problem.sampler().sample(400, 0)[:2], hhqec.TrainerConfig(steps=3, validations=1)
    tuned = hhqec.fit(flag_problem, init=trained["hybrid"], shots=shots, trainer=trainer, progress=False)
    assert tuned.provenance.fitted and tuned.provenance.tags["model"] != "hybrid"
    old = hhqec.load_decoder(FIXTURES / "v1/hybrid.safetensors")
    shots = old.problem.sampler().sample(400, 0)[:2]
    assert hhqec.fit(old.problem, init=old, shots=shots, trainer=trainer, progress=False).model == old.model


@pytest.fixture
def stored(run, cases):
    shutil.copytree(FIXTURES / "v2/runs", ".", dirs_exist_ok=True)


def test_an_interrupted_default_run_of_the_second_release_ends_as_it_would_have(run, stored):
    words = "noise=circuit rounds=1 model.effort=8 model.activation=gelu trainer.steps=20 trainer.validation_shots=200"
    assert "step-000000019.ckpt" in run("train", words, "shots=2000 baselines=[matching]")
    (folder,) = Path("runs/train").glob("circuit_*")
    resumed, unbroken = (json.loads((folder / name).read_text()) for name in ("result.json", "unbroken.json"))
    assert resumed["results"] == unbroken["results"] and resumed["model"]["kind"] == "hybrid"


def test_an_interrupted_fit_of_the_second_release_keeps_its_added_fault(run, stored):
    assert "step-000000017.ckpt" in run(
        "train", "dem=model.dem dets=dets.b8 obs=obs.b8 trainer.steps=20 baselines=[matching]"
    )
    (folder,) = Path("runs/train").glob("user_dem_*")
    resumed, unbroken = (json.loads((folder / name).read_text()) for name in ("result.json", "unbroken.json"))
    assert resumed["results"] == unbroken["results"] and (0, 6) in hhqec.load_decoder(folder).problem.faults


def test_finished_runs_of_the_second_release_are_found_and_take_more_shots(run, stored):
    assert "finished already" in run("train", "noise=bitflip d=9 shots=1000 trainer.validation_shots=200")
    assert "does not say which code" in run("evaluate", "decoders=[mine.plain,exact] shots=1500")
    (path,) = Path("runs/evaluate").glob("*/stats.csv")
    assert [row.shots for row in sinter.read_stats_from_csv_files(path)] == [1500, 1500]


@pytest.mark.slow
def test_an_idle_hybrid_exports_its_sum_and_not_its_network(tmp_path):
    runtime, decoder = (
        pytest.importorskip("onnxruntime"),
        hhqec.load_decoder(next((FIXTURES / "v2/runs/runs/train").glob("bitflip_*"))),
    )
    export_onnx(decoder, tmp_path / "model.onnx")
    shots = decoder.problem.sampler().sample(200, 0).detectors.float().numpy()
    (flips,) = runtime.InferenceSession(tmp_path / "model.onnx").run(["flips"], {"detectors": shots})
    assert np.array_equal(flips, decoder.decode_batch(shots))


def test_the_retired_presets_are_still_found(run):
    assert "steps: 20000" in run("train", "noise=circuit model=hybrid_a100 --cfg job")
    assert named_config("hybrid_a100")[0].kind == "hybrid"
