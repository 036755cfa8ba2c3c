"""The default decoder beyond the small cases of the paper's noise."""

from pathlib import Path

import numpy as np
import pytest
import sinter
import stim
import torch

import hhqec
from hhqec.models.choice import build_network
from hhqec.sums import outlook

FIXTURES = Path(__file__).parents[1] / "fixtures"
QUICK = "trainer.steps=20 trainer.validations=1 trainer.validation_shots=20 shots=300"


def test_fault_labels_explain_the_shots(flag_problem):
    detectors, observables, faults = flag_problem.sampler(labels="faults").sample(300, 0)
    flips = np.zeros((len(flag_problem.faults), flag_problem.num_detectors + 1), int)
    for row, symptom in enumerate(flag_problem.faults):
        flips[row, list(symptom)] = 1
    assert faults.any() and np.array_equal(faults.numpy() @ flips % 2, torch.cat([detectors, observables], 1))


def test_the_compiled_passes_are_the_networks_and_training_improves_them():
    network = hhqec.load_decoder("circuit_d5").network
    batch = network.problem.sampler(labels="faults").sample(16, 0)
    pruned = network.pipeline._pruned
    beliefs = outlook.Beliefs.make(pruned._frontier)
    beliefs.fired[: network.problem.num_detectors] = batch.detectors.T
    outlook.look_ahead(pruned._frontier, pruned._prior, network.corrections(), beliefs)
    compiled = network._fault_logits(torch.from_numpy(beliefs.log_potentials[: network.problem.num_detectors])).T
    assert (compiled - network(batch.detectors)).abs().max() < 0.15
    assert network.loss(batch) < 0.9 * network.switched_off().loss(batch)


def test_training_lowers_the_loss_on_the_faults(trained):
    network = hhqec.load_decoder(trained["hybrid"]).network
    batch = network.problem.sampler(labels="faults").sample(2000, 0)
    assert network.loss(batch) < 0.97 * network.switched_off().loss(batch)


def test_the_ready_made_hybrid_is_near_the_reference(shared):
    """It was trained on our own circuit, and here takes on the shared one."""
    name = "d=5,p=0.001,b=Z,g=cx,r=15"
    problem, arrays = (
        hhqec.Problem.from_circuit(shared / f"heavy-hex-demo/{name}.stim"),
        np.load(shared / f"reference/{name}.npz"),
    )
    network = build_network(problem, hhqec.ModelConfig())
    network.load_state_dict(hhqec.load_decoder("circuit_d5").network.state_dict())
    shots = np.unpackbits(arrays["detectors"], axis=1, count=problem.num_detectors, bitorder="little")
    doubt = 1 / (1 + np.exp(np.abs(arrays["logit"])))
    agrees = network.decide(torch.from_numpy(shots))[:, 0].numpy() == (arrays["logit"] > 0)
    assert np.where(agrees, doubt, 1 - doubt).sum() <= 1.02 * doubt.sum()


@pytest.mark.parametrize(
    ("words", "said", "decoders"),
    [
        ("noise=bitflip d=9", "the exact sum is fast here", ["matching", "exact"]),
        ("noise=circuit d=5 rounds=3", "a network, and the pruned sum", ["trellis", "network_off"]),
        ("noise=phenomenological d=13 rounds=3 p=0.006", "so belief matching", ["flag_matching", "belief_matching"]),
    ],
)
def test_train_says_what_share_the_network_has(run, words, said, decoders):
    assert said in run("train", QUICK, words, "out=run")
    rows = sinter.read_stats_from_csv_files("run/stats.csv")
    assert [row.decoder for row in rows[-2:]] == decoders and rows[0].json_metadata["model"] == "hybrid"
    assert rows[0].errors <= min(row.errors for row in rows) + 3


def test_measured_shots_tune_a_hybrids_rates_or_a_version_1_hybrids_network(trained, flag_problem):
    shots, trainer = flag_problem.sampler().sample(400, 0)[:2], hhqec.TrainerConfig(steps=3, validations=1)
    tuned = hhqec.fit(flag_problem, init=trained["hybrid"], shots=shots, trainer=trainer, progress=False)
    assert tuned.provenance.tags["model"] == "likelihood"
    old = hhqec.load_decoder(FIXTURES / "v1/hybrid.safetensors")
    shots = old.problem.sampler().sample(400, 0)[:2]
    assert (
        hhqec.fit(old.problem, init=old, shots=shots, trainer=trainer, progress=False).network.config
        == old.network.config
    )


def test_a_long_dense_graph_is_decoded_as_well_as_by_pymatching():
    text = (FIXTURES / "cases/long.dem").read_text().replace("0.04", "0.09").replace("400", "60")
    problem = hhqec.Problem.from_dem(stim.DetectorErrorModel(text))
    ours, theirs = hhqec.compare(problem, ["flag_matching", "matching"], shots=600)
    assert 30 < ours.errors < 1.15 * theirs.errors
