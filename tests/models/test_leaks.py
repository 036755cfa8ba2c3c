"""Finding leaked qubits: the sites, their labels, the baseline and the network."""

import csv
import json
from itertools import product
from pathlib import Path

import numpy as np
import pytest
import stim
import torch
from torch import nn

import hhqec
from hhqec.decoders.onnx_export import export_onnx
from hhqec.models.leak_graph import LeakGraph
from hhqec.node.step_counts import count_step
from hhqec.runs.making import DecoderMaker
from hhqec.steering.head import OddsHead
from hhqec.steering.leak_beliefs import LeakBeliefs
from hhqec.steering.links import Links
from hhqec.transmons.sites import OWN_QUBIT, PARTNER, RESULT, Sites, sites_of

STRONG = hhqec.Leakage(gate=0.001, measure=0.004, lifetime=8)
PAGE = hhqec.Leakage(gate=0.0001, measure=0.0005, lifetime=12.5)
QUICK = hhqec.TrainerConfig(steps=6, batch_size=8, validation_shots=50, validations=1)
BRIEF = "trainer.steps=4 trainer.validations=1 trainer.validation_shots=40 shots=200"


def leaky(d=3, rounds=4, leakage=STRONG, readout="bits", **keys):
    plain = hhqec.make_problem("circuit", d=d, p=0.001, rounds=rounds, **keys)
    return hhqec.on_transmons(plain, leakage=leakage, readout=readout)


def generated(task="surface_code:rotated_memory_x", distance=3, rounds=4):
    """As Stim generates it, but without coordinates."""
    noise = dict.fromkeys(["after_clifford_depolarization", "before_measure_flip_probability"], 0.002)
    circuit = stim.Circuit.generated(task, distance=distance, rounds=rounds, **noise).flattened()
    lines = (f"DETECTOR {line.partition(')')[2]}" if "DETECTOR" in line else line for line in str(circuit).splitlines())
    return stim.Circuit("\n".join(line for line in lines if "COORDS" not in line))


def errors(problem, decoders, shots):
    return [row.errors for row in hhqec.compare(problem, decoders, shots=shots)]


@pytest.fixture(scope="module")
def ready():
    return hhqec.load_decoder("leakage_flags")


def test_each_fault_of_a_site_is_what_stim_samples_when_it_is_inserted():
    lines = ["R 0 1 2", "H 0", "CX 0 1", "CZ 1 2", "MR 2", "CZ 1 2", "CX 0 1", "H 0", "M 0 1 2"]
    ending = "\n".join(f"DETECTOR rec[-{k}]" for k in (4, 3, 2)) + "\nOBSERVABLE_INCLUDE(0) rec[-1]"

    def symptom(changed):
        sampler = stim.Circuit("\n".join([*changed, ending])).compile_detector_sampler()
        return tuple(np.flatnonzero(sampler.sample(1, append_observables=True)[0]).tolist())

    wanted = {(2, (0,), RESULT), (3, (1,), RESULT), (4, (2,), RESULT), (5, (3,), RESULT)}
    for place, step, pair in ((3, 0, (0, 1)), (4, 0, (1, 2)), (6, 1, (1, 2)), (7, 1, (0, 1))):
        for (own, other), pauli in product((pair, pair[::-1]), "XZ"):
            if found := symptom([*lines[:place], f"{pauli}_ERROR(1) {own}", *lines[place:]]):
                wanted |= {(3 * step + own, found, OWN_QUBIT), (3 * step + other, found, PARTNER)}
    sites = Sites(stim.Circuit("\n".join([*lines, ending])))
    assert {(site, sites.symptoms[k], role) for site, k, role in zip(*sites.faults, strict=True)} == wanted


@pytest.mark.parametrize("convention", ["transmon", "deltakit"])
def test_labels_leave_the_shots_alone_and_explain_every_event(convention):
    circuit = generated().without_noise()
    problem = hhqec.on_transmons(circuit, leakage=hhqec.Leakage(0.002, 0.004, 3, convention))
    batch, sites = problem.sampler(labels="leaks").sample(3000, 1), sites_of(problem)
    assert torch.equal(batch.detectors, problem.sampler().sample(3000, 1).detectors)
    # A qubit also returns in a random state, at the start of the step after its leak.
    leaked = batch.labels.unflatten(1, (sites.steps, -1)).float()
    leaked[:, 1:] += leaked[:, :-1].clone()
    reached = Links(*sites.links[:2], (len(sites), problem.num_detectors))(leaked.flatten(1).T).T > 0
    assert batch.detectors.sum() > 1000 and not batch.detectors[~reached].any()


@pytest.mark.parametrize("form", ["compiled", "in torch"])
def test_labels_follow_the_markov_chain_and_a_boost_raises_only_the_leakage(form):
    problem = leaky(leakage=hhqec.Leakage(gate=0.002, measure=0.005, lifetime=2))
    sampler, chain = problem.sampler(labels="leaks", boost=2), LeakBeliefs(problem)
    chain.scale.fill_(2)
    if form == "in torch":
        sampler._machine.prepare_torch()
        sampler._machine.run = sampler._machine.in_torch
    shares = sampler.sample(20_000, 0).labels.float().mean(0)
    assert shares.numpy() == pytest.approx(chain.mean_chances().numpy(), abs=0.008) and shares.max() > 0.05


def test_belief_propagation_is_exact_where_the_graph_has_no_loop(monkeypatch):
    monkeypatch.setattr("hhqec.base.tuned.LEAK_PASSES", 60)
    text = "M(0.02) 0\nDETECTOR rec[-1]\n" * 4 + "OBSERVABLE_INCLUDE(0) rec[-1]"
    problem = hhqec.on_transmons(stim.Circuit(text), leakage=hhqec.Leakage(measure=0.05, lifetime=3))
    shot, total, wanted = [0, 1, 1, 0], 0, np.zeros(4)
    for path in product((0, 1), repeat=4):
        weight = 1
        for before, now, fired in zip((0, *path), path, shot, strict=False):
            leaks = 2 / 3 if before else 0.05
            weight *= leaks * 0.5 if now else (1 - leaks) * (0.02 if fired else 0.98)
        total, wanted = total + weight, wanted + weight * np.array(path)
    assert LeakBeliefs(problem)(torch.tensor([shot]))[0].numpy() == pytest.approx(wanted / total, rel=1e-3)


@pytest.mark.slow
def test_the_baseline_gains_on_a_circuit_of_stims_and_is_harmless_without_leakage():
    plain = hhqec.Problem.from_circuit(generated(rounds=8))
    fair, usual = errors(hhqec.on_transmons(plain, leakage=STRONG), ["leak_matching", "belief_matching"], 6000)
    assert fair < 0.9 * usual
    shots = plain.sampler().sample(500, 0).detectors
    answers = [hhqec.load_decoder(name, plain).decode_batch(shots) for name in ("leak_matching", "belief_matching")]
    assert np.array_equal(*answers)


def test_the_links_gradient_is_that_of_a_dense_product():
    generator = np.random.default_rng(0)
    sources, targets, dense = generator.integers(7, size=30), generator.integers(5, size=30), torch.zeros(6, 8)
    dense.index_put_((torch.tensor(targets), torch.tensor(sources)), torch.ones(30), accumulate=True)
    rows, outer = torch.randn(8, 3, requires_grad=True), torch.randn(6, 3)
    (found := Links(sources, targets, (8, 6))(rows)).backward(outer)
    assert torch.allclose(found, dense @ rows, atol=1e-5) and torch.allclose(rows.grad, dense.T @ outer, atol=1e-5)


@pytest.mark.parametrize(("width", "depth", "readout"), [(16, 3, "bits"), (32, 4, "analog"), (16, 1, "raw")])
def test_the_kernel_computes_what_torch_does(width, depth, readout):
    problem = leaky(rounds=2, readout=readout)
    model = hhqec.ModelConfig("steered", width=width, depth=depth, learns_from="leaks")
    graph, shots = hhqec.DecoderModule(problem, model).network.graph, problem.sampler().sample(20, 0).detectors
    with torch.no_grad():
        assert graph._suits_the_kernel(shots)
        quick = graph(shots)
    assert torch.allclose(quick, graph(shots), atol=1e-4) and quick.std(0).mean() > 1e-3


@pytest.mark.parametrize("readout", ["raw", "analog"])
def test_it_never_sees_the_data_qubits_results(readout):
    problem = leaky(rounds=2, readout=readout)
    graph, shots = LeakGraph(problem, 16, 2, nn.ReLU()), problem.sampler().sample(9, 0).detectors
    secret = torch.tensor([False] * problem.num_detectors + problem.readouts.secret * 2)
    shown = ~secret & (torch.arange(len(secret)) >= problem.num_detectors)
    assert secret.any() and torch.equal(graph(shots), graph(shots.masked_fill(secret, 7)))
    assert not torch.equal(graph(shots), graph(shots.masked_fill(shown, 7)))


def test_a_step_at_any_width_stays_on_its_device():
    plan = DecoderMaker(leaky(7, 2, readout="analog"), hhqec.ModelConfig(), QUICK, labels="reduce", seed=0).plan
    assert plan.network.keys.learns_from == "leaks" and count_step(plan, 2)["copies_to_device"] == 0


def test_on_a_narrow_problem_with_iq_points_the_convolution_stays_and_still_has_leak_chances():
    problem = leaky(rounds=2, readout="analog")
    decoder, shots = hhqec.DecoderModule(problem).network.decoder(), problem.sampler().sample(9, 0).detectors
    assert decoder.model["learns_from"] == "sum"
    assert np.array_equal(decoder.leak_chances(shots), hhqec.load_decoder("leak_matching", problem).leak_chances(shots))


@pytest.mark.slow
def test_a_short_training_finds_leaks_with_calibrated_chances():
    problem = hhqec.on_transmons(generated(rounds=8), leakage=STRONG)
    trainer = hhqec.TrainerConfig(steps=120, batch_size=32, validations=1, validation_shots=500)
    decoder = hhqec.fit(problem, trainer=trainer, progress=False)
    ours, off = errors(problem, [decoder, decoder.without_network()], 5000)
    assert ours < 0.9 * off
    batch = problem.sampler(labels="leaks").sample(3000, 7)
    chances, labels = decoder.leak_chances(batch.detectors).reshape(3000, -1), batch.labels.numpy()
    for chosen in (chances > 0.5, chances > 0):
        assert labels[chosen].mean() == pytest.approx(chances[chosen].mean(), rel=0.15)


@pytest.mark.slow
def test_both_decoders_that_find_leaks_beat_belief_matching_at_a_larger_distance_and_with_more_leakage(ready):
    ours, fair, usual = errors(leaky(7, 7, PAGE.times(3)), [ready, "leak_matching", "belief_matching"], 1500)
    assert ours < 0.75 * usual and fair < 0.8 * usual


@pytest.mark.slow
@pytest.mark.parametrize("keys", [{"d": 3, "basis": "X"}, {"d": 7}, {"d": 3, "schedule": "dynamic", "resets": False}])
def test_sinter_finds_the_circuit_behind_a_model(ready, keys):
    problem = leaky(rounds=3, **keys)
    shots = problem.sampler().sample(100, 0).detectors.numpy()
    compiled = hhqec.SinterDecoder("leakage_flags").compile_decoder_for_dem(dem=problem.dem)
    found = compiled.decode_shots_bit_packed(bit_packed_detection_event_data=np.packbits(shots, 1, "little"))
    assert np.array_equal(found, ready.for_problem(problem).decode_batch(shots))


@pytest.mark.parametrize(
    ("name", "keys", "warns"),
    [
        ("leakage_flags", {"d": 7, "rounds": 4}, False),
        ("leakage_flags", {"d": 3, "rounds": 30}, False),
        ("leakage_flags", {"d": 5, "schedule": "dynamic"}, True),
        ("leakage_dynamic", {"d": 7, "rounds": 8, "schedule": "dynamic", "basis": "X", "resets": False}, False),
        ("leakage_dynamic", {"d": 5}, True),
    ],
)
@pytest.mark.slow
def test_another_kind_of_circuit_gets_a_warning_and_another_size_does_not(capsys, name, keys, warns):
    hhqec.load_decoder(name).for_problem(leaky(**keys))
    assert ("another kind of circuit" in capsys.readouterr().err) == warns


def test_sinter_is_given_any_other_circuit():
    dem = (circuit := generated()).detector_error_model(decompose_errors=True)
    with pytest.raises(hhqec.InputError, match="circuits="):
        hhqec.SinterDecoder("leakage_flags").compile_decoder_for_dem(dem=dem)
    compiled = hhqec.SinterDecoder("leakage_flags", circuits=[circuit]).compile_decoder_for_dem(dem=dem)
    events, flips = circuit.compile_detector_sampler(seed=0).sample(3000, separate_observables=True, bit_packed=True)
    assert (compiled.decode_shots_bit_packed(bit_packed_detection_event_data=events) != flips).sum() < flips.sum() / 5


@pytest.mark.slow
def test_evaluate_and_init_take_another_distance_with_the_same_leakage(run, ready):
    output = run("evaluate", "decoders=[leakage_flags] d=3 rounds=2 shots=100")
    assert "d=3 p=0.001 rounds=2 basis=Z leakage.gate=0.0001" in output
    assert "leak_matching" in output and "network_off" in output
    assert (
        "leakage." not in run("evaluate", "decoders=[leakage_flags] noise=circuit d=3 shots=9").partition("\nnoise=")[2]
    )
    run("train", "init=leakage_flags d=3 rounds=2 baselines=[] out=r", BRIEF)
    change = hhqec.load_decoder("r").network.graph.readout.weight - ready.network.graph.readout.weight
    assert 0 < change.abs().max() < 0.05


def test_the_commands_draw_and_write_the_leaks_of_raw_results(run):
    keys = "noise=circuit rounds=2 p=0.001 leakage.gate=0.003"
    output = run("train", keys, "readout=raw baselines=[matching] out=r", BRIEF)
    assert (
        "leak_matching" in output and json.loads(Path("r/result.json").read_text())["model"]["learns_from"] == "leaks"
    )
    (decoder := hhqec.load_decoder("r")).network.trust.fill_(0.5)
    decoder.save("d.safetensors")
    run("sample", keys, "shots=300 out=bits.npy")
    output = run("predict", "decoder=d.safetensors measurements=bits.npy leaks=leaks.npy discards=cuts.csv")
    counts = ["".join(map(str, row[::-1])) for row in np.load("bits.npy")]
    shots, _ = hhqec.read_measurements(counts, decoder.problem)
    assert np.load("leaks.npy") == pytest.approx(decoder.leak_chances(shots), abs=1e-6) and "4 steps of" in output
    rows = list(csv.DictReader(Path("cuts.csv").read_text().splitlines()))
    assert {row["decoder"] for row in rows} == {"neural", "by_leak_chances"}
    np.save("dets.npy", shots[:, : decoder.num_detectors])
    for words, cause in [
        ("decoder=d.safetensors dets=dets.npy out=o.01", "readout=raw"),
        ("decoder=d.safetensors measurements=bits.npy leaks=leaks.txt", r"\.npy"),
        ("decoder=circuit_d3 dets=dets.npy leaks=l.npy", "does not look for leaks"),
    ]:
        with pytest.raises(hhqec.InputError, match=cause):
            run("predict", words)


def test_raw_results_of_a_file_are_those_of_the_sampler_and_its_training_shots_stay_known(run):
    problem = leaky(rounds=1, readout="raw", resets=False)
    bits = problem.sampler().measurements(400, 3).numpy()
    shots, _ = hhqec.read_measurements(["".join(map(str, row[::-1])) for row in bits], problem)
    assert np.array_equal(shots, problem.sampler().sample(400, 3).detectors)
    np.save("bits.npy", bits)
    problem.circuit.to_file("c.stim")
    run("train", "circuit=c.stim measurements=bits.npy readout=raw model=recurrent model.width=4 out=r", BRIEF)
    assert hhqec.load_decoder("r").num_inputs == problem.num_inputs
    assert "of 200 shots" in run("predict", "decoder=r circuit=c.stim measurements=bits.npy")


@pytest.mark.slow
def test_discarding_the_likely_leaks_lowers_the_error_rate(run):
    run(
        "train",
        "init=leakage_flags d=3 rounds=6 leakage.gate=0.001 baselines=[] out=r",
        BRIEF,
        "shots=3000 trainer.validation_shots=300",
    )
    cuts = [
        r for r in csv.DictReader(Path("r/discards.csv").read_text().splitlines()) if r["decoder"] == "by_leak_chances"
    ]
    assert float(cuts[9]["error_rate"]) < 0.5 * float(cuts[0]["error_rate"]) and Path("r/leaks.png").exists()


@pytest.mark.slow
def test_a_users_network_finds_the_leaks(run):
    Path("leak_nets.py").write_text(
        "from torch import nn\ndef make(num_detectors, num_sites):\n    return nn.Linear(num_detectors, num_sites)\n"
    )
    keys = "noise=circuit rounds=2 model._target_=leak_nets.make model.head=leaks baselines=[matching]"
    assert "leak_matching" in run("train", keys, "leakage.gate=0.003 out=r", BRIEF)
    assert hhqec.load_decoder("r", network="leak_nets.make").tags(leaky())["head"] == "leaks"
    with pytest.raises(hhqec.InputError, match="network of your own"):
        run("train", "noise=circuit model=recurrent model.head=leaks")
    batch = next(hhqec.ShotDataModule(leaky(), 5, labels="leaks").batches())
    assert batch.labels.shape == (5, len(sites_of(leaky())))
    with pytest.raises(hhqec.InputError, match="no leakage"):
        hhqec.ShotDataModule(hhqec.make_problem("circuit", d=3, p=0.001), labels="leaks")


@pytest.mark.parametrize("d", [3, pytest.param(7, marks=pytest.mark.slow)])
def test_it_is_fine_tuned_on_measured_shots_through_the_sum_or_the_gap(ready, d):
    problem = leaky(d, d)
    shots = problem.sampler().sample(200, 0)[:2]
    tuned = hhqec.fit(problem.circuit, init=ready, shots=shots, trainer=QUICK, progress=False)
    network, batch = tuned.network, problem.sampler().sample(20, 1)
    network.loss(batch).backward()
    assert (network.head.exact is None) == (d == 7) and network.graph.outward[0].grad.abs().sum() > 0


def test_the_gaps_gradient_is_its_finite_difference():
    problem = hhqec.make_problem("circuit", d=7, p=0.004, rounds=7)
    head, batch = OddsHead(problem), problem.sampler().sample(30, 0)
    torch.manual_seed(0)
    logits = (head.base(batch.detectors) + 0.3 * torch.randn(30, len(head.prior))).requires_grad_()
    head.loss(batch.detectors, logits, batch.observables).backward()
    step = 0.01 * logits.grad.sign()
    higher, lower = (head.loss(batch.detectors, logits + each, batch.observables).item() for each in (step, -step))
    assert head.exact is None and higher - lower == pytest.approx(2 * (step * logits.grad).sum().item(), rel=0.1)


@pytest.mark.slow
def test_on_measured_shots_leak_chances_stay_only_where_there_are_leaks(tmp_path):
    plain = hhqec.Problem.from_circuit(generated("repetition_code:memory", 5, 8))
    model = hhqec.ModelConfig(new_faults=False, compact=False)
    trainer = hhqec.TrainerConfig(steps=8, validations=1, folds=2)
    source = hhqec.on_transmons(plain, leakage=hhqec.Leakage(gate=0.004, measure=0.004, lifetime=8))
    with_leaks, without = (
        hhqec.fit(plain, model=model, trainer=trainer, shots=sampler.sample(16_000, 0)[:2], progress=False)
        for sampler in (source.sampler(), plain.sampler(boost=15))
    )
    assert with_leaks.finds_leaks and not without.finds_leaks
    with_leaks.save(tmp_path / "d.safetensors")
    longer = hhqec.on_transmons(generated("repetition_code:memory", 5, 12), leakage=source.leakage)
    batch = longer.sampler(labels="leaks").sample(1000, 0)
    chances = hhqec.load_decoder(tmp_path / "d.safetensors", longer).leak_chances(batch.detectors)
    assert np.corrcoef(chances.ravel(), batch.labels.ravel())[0, 1] > 0.4


@pytest.mark.slow
@pytest.mark.parametrize("keys", [{"learns_from": "leaks"}, {"leak_chances": True}])
def test_onnx_holds_the_leak_chances_and_the_sum(tmp_path, monkeypatch, keys):
    runtime = pytest.importorskip("onnxruntime")
    monkeypatch.setattr("hhqec.base.tuned.LEAK_PASSES", 1)
    problem = leaky(rounds=1, readout="analog")
    decoder = hhqec.DecoderModule(problem, hhqec.ModelConfig("steered", **keys)).network.decoder()
    export_onnx(decoder, tmp_path / "m.onnx")
    shots = problem.sampler().sample(40, 0).detectors.numpy()
    flips, probabilities = runtime.InferenceSession(tmp_path / "m.onnx").run(None, {"detectors": shots.astype("f")})
    assert probabilities == pytest.approx(decoder.probabilities(shots), rel=2e-3, abs=1e-6)
    assert np.array_equal(flips, decoder.decode_batch(shots))


@pytest.mark.slow
def test_it_trains_with_ddp_in_bfloat16(spawn, tmp_path):
    keys = "noise=circuit rounds=2 leakage.gate=0.003 trainer.devices=2 trainer.precision=bf16-mixed"
    output, complaints = (process := spawn("train", keys, BRIEF, "baselines=[matching] out=r")).communicate(timeout=300)
    assert process.returncode == 0, complaints
    assert "leak_matching" in output and (tmp_path / "r/decoder.safetensors").exists()
