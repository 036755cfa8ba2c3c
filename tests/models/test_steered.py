import json
from pathlib import Path

import numpy as np
import pytest
import sinter
import stim
import torch
from torch import nn

import hhqec
from hhqec.decoders.onnx_export import export_onnx
from hhqec.models.config import ModelConfig
from hhqec.node.step_counts import OperationCounter, count_step
from hhqec.runs.making import DecoderMaker
from hhqec.steering.head import OddsHead

QUICK = hhqec.TrainerConfig(steps=12, batch_size=64, validation_shots=100, validations=1)


def circuit(d=3, basis="Z", rounds=4, p=0.002):
    return hhqec.make_problem("circuit", d=d, p=p, rounds=rounds, basis=basis)


def steered(problem, **keys):
    """With random shifts, which it trusts."""
    network = hhqec.DecoderModule(problem, ModelConfig("steered", width=8, arguments=keys)).network
    torch.manual_seed(0)
    nn.init.normal_(network.readout.weight, std=0.3)
    network.trust.fill_(1)
    return network.decoder()


def shots_of(problem, count=400):
    return problem.sampler().sample(count, 5).detectors.numpy()


def test_untrained_it_is_the_exact_sum(flag_problem):
    shots, decoder = shots_of(flag_problem), hhqec.DecoderModule(flag_problem, "steered").network.decoder()
    wanted = hhqec.load_decoder("exact", flag_problem).probabilities(shots)
    assert decoder.uncalibrated(shots).probabilities == pytest.approx(wanted, rel=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize(("basis", "method"), [("X", "beliefs and exact sum"), ("Z", "beliefs and pruned sum")])
def test_on_a_wide_problem_its_sum_alone_beats_correlated_matching(basis, method):
    problem = circuit(5, basis, 8, p=0.0025)
    off = steered(problem).without_network()
    ours, correlated = hhqec.compare(problem, [off, "correlated"], shots=2500)
    assert off.method == method and ours.errors < 0.95 * correlated.errors


@pytest.mark.slow
def test_it_learns_what_the_other_sector_knows_from_the_faults():
    problem = circuit(5, "X", 5, p=0.003)
    model = ModelConfig("steered", width=32, arguments={"beliefs": False, "learns_from": "faults"})
    trainer = hhqec.TrainerConfig(steps=150, lr=0.01, validations=1, validation_shots=500)
    decoder = hhqec.fit(problem, model=model, trainer=trainer, progress=False)
    ours, off = hhqec.compare(problem, [decoder, decoder.without_network()], shots=20_000)
    assert ours.errors < 0.9 * off.errors


def test_from_the_faults_it_never_sees_its_own_sector():
    problem = circuit(5, "Z", 8)
    network, shots = steered(problem).network, torch.tensor(shots_of(problem, 20))
    changed = shots.clone()
    changed[:, network.head.detectors] ^= 1
    assert network.keys.learns_from == "faults" and torch.equal(network(shots), network(changed))


@pytest.mark.parametrize("analog", [False, True])
def test_the_beliefs_on_a_device_are_those_of_the_cpu(made_up_chip, analog):
    problem = hhqec.chip_problem(made_up_chip(), rounds=6, resets=False, basis="X")
    problem = hhqec.on_transmons(problem, readout="analog") if analog else problem
    head, shots = OddsHead(problem), torch.tensor(shots_of(problem, 50))
    rates = head.shot_rates(shots) if analog else None
    odds = head.torch_beliefs(head.events(shots), None if rates is None else rates / (1 - rates))[:, : len(head.prior)]
    assert (0.48 * head.base(shots).sigmoid()).numpy() == pytest.approx((odds / (1 + odds)).clamp(max=0.4704), rel=2e-3)


@pytest.mark.parametrize(
    ("d", "basis"),
    [pytest.param(3, "Z", marks=pytest.mark.slow), pytest.param(5, "X", marks=pytest.mark.slow), (5, "Z")],
)
def test_a_step_stays_on_its_device(d, basis):
    job = DecoderMaker(circuit(d, basis, 8), ModelConfig("steered", width=8), QUICK, labels="reduce", seed=0)
    assert count_step(job.plan, 2)["copies_to_device"] == 0


def test_a_narrow_sum_decodes_on_its_device():
    problem = circuit(5, "X", 8)
    network, shots = steered(problem).network.to("meta"), torch.zeros(9, problem.num_detectors, device="meta")
    network.predict(shots)
    with OperationCounter() as counter:
        assert network.predict(shots).flips.shape == (9, 1)
    assert counter.uploads == 0


def test_it_decodes_more_rounds_with_the_same_weights():
    short, long = circuit(5, "X", 8), circuit(5, "X", 20)
    decoder = steered(short)
    moved = decoder.for_problem(long)
    assert moved.weights_hash == decoder.weights_hash
    ours, plain = hhqec.compare(long, [moved.without_network(), "matching"], shots=1000)
    assert ours.errors < plain.errors


@pytest.mark.parametrize("text", ["repetition_code:memory", "color_code:memory_xyz"])
def test_it_needs_no_coordinates(text):
    dem = stim.Circuit.generated(text, distance=3, rounds=4, after_clifford_depolarization=0.01).detector_error_model()
    problem = hhqec.Problem.from_dem(
        stim.DetectorErrorModel("\n".join(str(e) for e in dem.flattened() if e.type == "error"))
    )
    ours, exact = hhqec.compare(
        problem, [hhqec.fit(problem, model="steered", trainer=QUICK, progress=False), "exact"], shots=4000
    )
    assert ours.errors <= 1.1 * exact.errors + 3


def test_its_file_works_in_sinter_and_as_a_start(flag_problem, tmp_path):
    decoder, shots = steered(flag_problem), shots_of(flag_problem)
    decoder.save(path := tmp_path / "d.safetensors")
    compiled = hhqec.SinterDecoder(path).compile_decoder_for_dem(dem=flag_problem.dem)
    packed = np.packbits(shots, axis=1, bitorder="little")
    assert isinstance(compiled, sinter.CompiledDecoder)
    assert (
        compiled.decode_shots_bit_packed(bit_packed_detection_event_data=packed) == decoder.decode_batch(shots)
    ).all()
    tuned = hhqec.fit(flag_problem, init=path, trainer=QUICK, progress=False)
    assert 0 < (tuned.network.readout.weight - decoder.network.readout.weight).abs().max() < 0.05


def test_every_table_shows_the_network_off(run, flag_problem):
    steered(flag_problem).save("d.safetensors")
    assert "network_off" in run("evaluate", "decoders=[d.safetensors,matching] shots=200")


def onnx_agrees(decoder, tmp_path, tolerance=1e-4):
    runtime = pytest.importorskip("onnxruntime")
    export_onnx(decoder, tmp_path / "m.onnx")
    shots = shots_of(decoder.problem, 60)
    flips, probabilities = runtime.InferenceSession(tmp_path / "m.onnx").run(None, {"detectors": shots.astype("f")})
    assert probabilities == pytest.approx(decoder.probabilities(shots), rel=10 * tolerance, abs=tolerance / 100)
    assert (flips == decoder.decode_batch(shots)).all()


@pytest.mark.slow
def test_onnx_holds_the_network_the_beliefs_and_the_sum(tmp_path, monkeypatch):
    # Export is slow, so a small problem stands in for a wide one.
    monkeypatch.setattr("hhqec.steering.sector.is_narrow", lambda *_: False)
    monkeypatch.setattr("hhqec.base.tuned.BELIEF_ITERATIONS_IN_STEP", 2)
    decoder = steered(hhqec.on_transmons(circuit(basis="X", rounds=2), readout="analog"))
    assert decoder.network.head.method == "beliefs and exact sum"
    onnx_agrees(decoder, tmp_path)


def test_a_wide_sum_is_not_exported(tmp_path):
    with pytest.raises(hhqec.InputError, match="too wide"):
        export_onnx(steered(circuit(5, "Z", 8)), tmp_path / "m.onnx")


def test_a_users_network_can_set_the_odds(run):
    Path("odds_nets.py").write_text(
        "from torch import nn\n"
        "def make(num_detectors, num_faults):\n"
        "    nn.init.zeros_((layer := nn.Linear(num_detectors, num_faults, bias=False)).weight)\n"
        "    return layer\n"
        "def short(num_detectors):\n"
        "    return nn.Linear(num_detectors, 1)\n"
    )
    keys = "noise=circuit p=0.002 model.head=odds trainer.steps=5 trainer.validation_shots=200 shots=3000"
    run("train", keys, "model._target_=odds_nets.make baselines=[exact] out=r")
    ours, exact, *_ = json.loads(Path("r/result.json").read_text())["results"]
    assert ours["errors"] <= 1.05 * exact["errors"]
    assert hhqec.load_decoder("r", network="odds_nets.make").network.head.is_narrow
    with pytest.raises(hhqec.InputError, match="a shift for each fault"):
        run("train", keys, "model._target_=odds_nets.short")
    with pytest.raises(hhqec.InputError, match="network of your own"):
        run("train", keys, "model=recurrent")


@pytest.mark.slow
def test_on_shots_with_leakage_the_network_stays_and_on_plain_ones_it_goes():
    plain = hhqec.Problem.from_circuit(
        stim.Circuit.generated(
            "repetition_code:memory",
            distance=3,
            rounds=6,
            after_clifford_depolarization=0.02,
            before_measure_flip_probability=0.02,
        )
    )
    leaky = hhqec.on_transmons(plain, leakage=hhqec.Leakage(gate=0.01, measure=0.02, lifetime=6))
    model, trainer = ModelConfig(new_faults=False), hhqec.TrainerConfig(steps=200, validations=2, folds=4)
    fits = [
        hhqec.fit(plain, model=model, trainer=trainer, shots=source.sampler().sample(40_000, 0)[:2], progress=False)
        for source in (leaky, plain)
    ]
    assert fits[0].method == "steered network" and fits[1].network is None
    ours, off = hhqec.compare(leaky, [fits[0], fits[0].without_network()], shots=40_000)
    assert ours.errors < 0.97 * off.errors
