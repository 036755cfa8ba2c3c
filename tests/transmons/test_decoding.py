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
from hhqec.matching.graph import MatchingGraph
from hhqec.problems.readouts import to_bytes, to_chances

LEAKY = hhqec.Leakage(gate=0.001, measure=0.01, lifetime=5)
QUICK = hhqec.TrainerConfig(steps=10, batch_size=64, validation_shots=100, validations=1)
KEYS = "calibration=toy.csv rounds=2 placement=0"


def repetition(state=0):
    """Its data bits are the logical state itself, and a 1 has a long tail."""
    rounds = "CX 0 1 2 3\nCX 2 1 4 3\nX_ERROR(0.06) 0 2 4\nMR(0.05) 1 3\n"
    text = "X 0 2 4\n" * state + f"{rounds}DETECTOR(1,0) rec[-2]\nDETECTOR(3,0) rec[-1]\n"
    text += f"{rounds}DETECTOR(1,1) rec[-2] rec[-4]\nDETECTOR(3,1) rec[-1] rec[-3]\nM(0.05) 0 2 4\n"
    text += (
        "DETECTOR(1,2) rec[-3] rec[-2] rec[-5]\nDETECTOR(3,2) rec[-2] rec[-1] rec[-4]\nOBSERVABLE_INCLUDE(0) rec[-1]"
    )
    plain = hhqec.Problem.from_circuit(stim.Circuit(text))
    plain.decay_shares = dict.fromkeys(range(5), 0.9)
    return hhqec.on_transmons(plain, leakage=hhqec.Leakage(measure=0.002), readout="analog")


def test_the_sum_on_points_is_brute_force_with_each_readouts_own_error():
    text = "X_ERROR(0.1) 0 1\nM(0.03) 0 1 0\nDETECTOR rec[-3] rec[-2]\nDETECTOR rec[-3] rec[-1]"
    problem = hhqec.on_transmons(stim.Circuit(f"{text}\nOBSERVABLE_INCLUDE(0) rec[-1]"), readout="analog")
    doubts = to_bytes(torch.tensor([0.3, 0.001, 0.1]))
    joint, rates = np.zeros((2, 2, 2)), np.array([0.1, 0.1, *to_chances(doubts)])
    for faults in product((0, 1), repeat=5):
        a, b, c = faults[0] ^ faults[2], faults[1] ^ faults[3], faults[0] ^ faults[4]
        joint[a ^ b, a ^ c, c] += np.where(faults, rates, 1 - rates).prod()
    shots = np.array([[*events, *doubts, 0, 0, 0] for events in product((0, 1), repeat=2)], np.uint8)
    wanted = (joint[..., 1] / joint.sum(2)).ravel()
    for name in ("exact", "trellis"):
        assert hhqec.load_decoder(name, problem).probabilities(shots)[:, 0] == pytest.approx(wanted, rel=0.02)


@pytest.mark.parametrize(("name", "resets"), [("exact", True), ("flag_matching", True), ("belief_matching", False)])
def test_a_baseline_gains_from_the_points_and_is_itself_without_them(made_up_chip, name, resets):
    cells = {(qubit, "Readout assignment error"): 0.04 for qubit in range(56)}
    plain = hhqec.chip_problem(made_up_chip(cells=cells), rounds=2, resets=resets)
    problem = hhqec.on_transmons(plain, readout="gaussian")
    soft, hard = hhqec.compare(problem, [name, f"{name}:bits"], shots=8000)
    assert hard.decoder == f"{name}:bits" and soft.errors < 0.9 * hard.errors
    shots = plain.sampler().sample(500, 0).detectors
    assert (
        hhqec.load_decoder(name, problem).decode_batch(shots) == hhqec.load_decoder(name, plain).decode_batch(shots)
    ).mean() > 0.99


def mlp(num_inputs):
    return nn.Sequential(nn.Linear(num_inputs, 64), nn.ReLU(), nn.Linear(64, 1))


@pytest.mark.parametrize(
    "choice",
    [
        {"model": "steered"},
        {"model": hhqec.ModelConfig("steered", learns_from="leaks")},
        {"model": hhqec.ModelConfig("recurrent", width=16)},
        {"network": mlp},
    ],
)
@pytest.mark.slow
def test_one_trained_on_state_0_does_as_well_on_state_1(choice):
    trainer = hhqec.TrainerConfig(steps=150, batch_size=256, lr=0.01, validations=1, validation_shots=500)
    decoder = hhqec.fit(repetition(0), trainer=trainer, progress=False, **choice)
    # One that saw the data bits would call nearly every shot of state 1 flipped.
    ours, plain = hhqec.compare(repetition(1), [decoder, "matching"], shots=10_000)
    assert ours.errors < 2.5 * plain.errors
    shots = repetition(0).sampler().sample(50, 0).detectors
    other = shots.clone()
    other[:, [10, 11, 12, 17, 18, 19]] = 7
    assert torch.equal(decoder.network(shots), decoder.network(other))
    other[:, 6] = 7
    assert not torch.equal(decoder.network(shots), decoder.network(other))


def test_a_decoder_of_points_refuses_bits_and_keeps_its_noise_in_its_file(tmp_path):
    problem = repetition()
    hhqec.fit(problem, trainer=QUICK, progress=False).save(tmp_path / "d.safetensors")
    decoder = hhqec.load_decoder(tmp_path / "d.safetensors")
    assert decoder.model["kind"] == "steered" and decoder.problem.fingerprint == problem.fingerprint
    with pytest.raises(hhqec.InputError, match="trained on IQ points"):
        decoder.decode_batch(np.zeros((2, problem.num_detectors)))
    with pytest.raises(hhqec.InputError, match="trained on IQ points"):
        hhqec.SinterDecoder(tmp_path / "d.safetensors").compile_decoder_for_dem(dem=problem.dem)


@pytest.mark.parametrize(("basis", "resets"), list(product("XZ", (True, False))))
def test_all_detectors_leave_no_parity_unused_and_still_split(made_up_chip, basis, resets):
    some, every = (
        hhqec.chip_problem(made_up_chip(), basis=basis, resets=resets, rounds=1, detectors=each)
        for each in ("stabilizers", "all")
    )
    assert some.circuit.missing_detectors().num_detectors == every.num_detectors - some.num_detectors > 0
    assert not every.circuit.missing_detectors().num_detectors
    assert some.to_qasm() == every.to_qasm() and MatchingGraph.of(every).num_primary
    measurements = some.circuit.compile_sampler(seed=0).sample(30_000)
    errors = []
    for problem in (some, every):
        events, flips = problem.circuit.compile_m2d_converter().convert(
            measurements=measurements, separate_observables=True
        )
        errors.append((hhqec.load_decoder("exact", problem).decode_batch(events) != flips).sum())
    assert errors[1] < errors[0] * 1.01


@pytest.mark.parametrize("basis", "XZ")
def test_all_detectors_keep_the_distance(basis):
    problem = hhqec.make_problem("circuit", d=5, p=0.001, rounds=2, basis=basis, detectors="all")
    assert not problem.circuit.missing_detectors().num_detectors
    assert len(problem.dem.shortest_graphlike_error(ignore_ungraphlike_errors=True)) == 5


@pytest.fixture(scope="module")
def job_folder(tmp_path_factory):
    return tmp_path_factory.mktemp("job")


@pytest.fixture
def job(run, made_up_chip, job_folder):
    """A job's points and clouds, which are sampled once and written anew for each test."""
    made_up_chip()
    points, clouds = job_folder / "points.npy", job_folder / "clouds.npy"
    if not clouds.exists():
        run("sample", KEYS, "leakage.measure=0.02 readout=analog shots=3000", [f"out={points}", f"clouds={clouds}"])
    np.save("points.npy", np.load(points))
    np.save("clouds.npy", np.load(clouds)[:, :1500])
    return np.load("points.npy"), np.load("clouds.npy")


@pytest.mark.slow
def test_a_file_of_points_is_decoded_by_every_command(run, job):
    files = "measurements=points.npy clouds=clouds.npy"
    output = run("train", KEYS, files, "trainer.steps=4 trainer.validations=1 model.new_faults=false out=r")
    assert "exact:bits" in output and "detectors=all" in output and "known for 23 of the 23" in output
    assert Path("r/clouds.png").exists() and Path("r/discards.png").exists()
    np.save("other.npy", job[1][:, :1000])
    assert "1,500" in run("evaluate", KEYS, "measurements=points.npy clouds=other.npy decoders=[r,exact,matching]")
    assert "of 1,500 shots" in run("predict", KEYS, files, "decoder=r")
    run("predict", KEYS, files, "decoder=exact out=flips.npy confidence=sure.npy discards=cuts.csv")

    problem = hhqec.chip_problem("toy.csv", rounds=2)
    shots, flips = hhqec.read_measurements(job[0], problem, clouds=job[1])
    predicted = hhqec.load_decoder("exact", hhqec.on_transmons(problem, readout="analog")).decode_batch(shots)
    assert (predicted == np.load("flips.npy")).all()
    cuts, sure = list(csv.DictReader(Path("cuts.csv").read_text().splitlines())), np.load("sure.npy")
    for cut in (cuts[0], cuts[7]):
        kept = np.argsort(-sure)[: int(cut["shots"])]
        assert int(cut["errors"]) == (predicted != flips)[kept].sum()
    assert float(cuts[7]["error_rate"]) < 0.7 * float(cuts[0]["error_rate"])


def swapped(clouds, qubits):
    clouds[:, :, qubits] = clouds[::-1, :, qubits]
    return clouds


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda points, clouds: (points, None), "clouds="),
        (lambda points, clouds: (points, clouds[::-1]), "swapped, on all qubits"),
        (lambda points, clouds: (points, swapped(clouds, [0])), r"swapped, on qubit \d+:"),
        (lambda points, clouds: (points, clouds[[0, 0]]), "coincide"),
        (lambda points, clouds: (points, clouds[:, :, 1:]), "23 measured qubits"),
        (lambda points, clouds: (points, clouds.real), "expected complex"),
        (lambda points, clouds: (points, clouds * np.nan), "NaN"),
        (lambda points, clouds: (np.vstack([points, points[:1] * np.nan]), clouds), "NaN"),
        (lambda points, clouds: (points[:, 1:], clouds), "IQ points of shape"),
        (lambda points, clouds: (points.real > 2, clouds), "complex IQ points"),
        (lambda points, clouds: (points + 40j, clouds), "none of their qubit's clouds"),
    ],
)
def test_bad_points_name_their_cause(run, job, change, cause):
    points, clouds = change(job[0], job[1][:, :300])
    np.save("points.npy", points)
    np.save("clouds.npy", clouds)
    with pytest.raises(hhqec.InputError, match=cause):
        run(
            "predict",
            KEYS,
            "decoder=matching measurements=points.npy out=o.01",
            "clouds=clouds.npy" * (clouds is not None),
        )
    assert not Path("o.01").exists()


@pytest.mark.slow
def test_one_job_can_hold_the_experiment_and_its_clouds(run, job):
    runtime = pytest.importorskip("qiskit_ibm_runtime")
    from qiskit import qpy
    from qiskit.primitives import DataBin, PrimitiveResult, SamplerPubResult

    run("circuit", KEYS, "clouds=true out=all.qpy")
    with Path("all.qpy").open("rb") as file:
        _, zeros, ones = qpy.load(file)
    order = [ones.find_bit(step.qubits[0]).index for step in ones.data if step.name == "measure"]
    assert order == sorted(hhqec.chip_problem("toy.csv", rounds=2).placement.qubits)
    assert (zeros.count_ops().get("x", 0), ones.count_ops()["x"]) == (0, 23)

    result = PrimitiveResult([SamplerPubResult(DataBin(m=each.astype(complex))) for each in (job[0], *job[1])])
    Path("job.json").write_text(json.dumps(result, cls=runtime.RuntimeEncoder))
    outputs = [
        run("predict", KEYS, "decoder=exact", files).partition("Logical")[2].splitlines()[0]
        for files in ("measurements=job.json clouds=[1,2]", "measurements=points.npy clouds=clouds.npy")
    ]
    assert outputs[0] == outputs[1]


def test_a_real_jobs_points_are_read(shared):
    from hhqec.shots.job import read_job

    points = read_job(shared / "ibm/results/repetition_iq_result.json", 9, registers=["all"]).bits
    runtime = pytest.importorskip("qiskit_ibm_runtime")
    theirs = json.loads((shared / "ibm/results/repetition_iq_result.json").read_text(), cls=runtime.RuntimeDecoder)
    assert np.array_equal(points, np.hstack([*theirs[0].data.values()]))


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ("noise=bitflip readout=analog", "need a circuit"),
        ("noise=circuit leakage.lifetime=3", "no effect"),
        ("noise=circuit leakage.gate=2", "leakage.gate"),
        ("noise=circuit readout=analog model=ffnn", "bits alone"),
        ("noise=circuit leakage.gate=0.001 model=recurrent trainer.teacher=true", "No teacher"),
        ("noise=bitflip detectors=all", "does not apply"),
    ],
)
def test_keys_that_do_not_fit_are_refused(run, keys, cause):
    with pytest.raises(hhqec.InputError, match=cause):
        run("train", keys)
