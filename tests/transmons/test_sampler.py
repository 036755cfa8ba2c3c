import json

import numpy as np
import pytest
import stim
import torch

import hhqec
from hhqec.node.leakage_peer import deltakit_text
from hhqec.node.step_counts import OperationCounter
from hhqec.problems.readouts import to_chances
from hhqec.transmons.machine import Machine

SHOTS = 100_000
LEAKY = hhqec.Leakage(gate=0.002, measure=0.01, lifetime=3)
ODD_GATES = """
    RX 0 1
    RY 2
    R 3 4
    S 0
    SQRT_X 1
    ISWAP 0 3
    CXSWAP 2 4
    E(0.05) X0 Z2
    ELSE_CORRELATED_ERROR(0.2) Y3
    PAULI_CHANNEL_2(0.01,0.02,0,0,0.03,0,0,0,0,0,0.04,0,0,0,0.05) 1 4
    PAULI_CHANNEL_1(0.02,0.03,0.1) 0 2
    SWAPCX 2 4
    ISWAP_DAG 0 3
    S_DAG 0
    X 3
    MX(0.01) 0 1
    MRY(0.02) 2
    M(0.03) 3
    CX rec[-1] 4
    M 4
    DETECTOR rec[-5]
    DETECTOR rec[-4]
    DETECTOR rec[-3]
    DETECTOR rec[-2]
    OBSERVABLE_INCLUDE(0) rec[-1]
"""


def bits(problem, seed=1):
    batch = problem.sampler().sample(SHOTS, seed)
    return np.hstack([batch.detectors[:, : problem.num_detectors], batch.observables])


def worst_sigmas(ours, theirs):
    """Over all rates and all pairs' joint rates."""
    first, second = (each.astype(np.float32).T @ each.astype(np.float32) / len(each) for each in (ours, theirs))
    mean = (first + second) / 2
    return (np.abs(first - second) / np.sqrt((mean * (1 - mean) + 1e-5) * 2 / SHOTS)).max()


@pytest.fixture
def on_chip(made_up_chip):
    return lambda **keys: hhqec.chip_problem(made_up_chip(), rounds=3, **keys)


@pytest.mark.parametrize("readout", ["asymmetric", "analog", "gaussian"])
@pytest.mark.parametrize("keys", [{"basis": "X"}, pytest.param({"resets": False, "state": 1}, marks=pytest.mark.slow)])
def test_without_leakage_the_rates_and_correlations_are_stims(on_chip, readout, keys):
    circuit = on_chip(**keys).circuit
    theirs = circuit.compile_detector_sampler(seed=0).sample(SHOTS, append_observables=True)
    assert worst_sigmas(bits(hhqec.on_transmons(circuit, readout=readout)), theirs) < 5


def test_any_gate_channel_and_feedback_follows_stim():
    circuit = stim.Circuit(ODD_GATES)
    theirs = circuit.compile_detector_sampler(seed=0).sample(SHOTS, append_observables=True)
    assert worst_sigmas(bits(hhqec.on_transmons(circuit, readout="asymmetric")), theirs) < 4.5


@pytest.mark.parametrize("resets", [True, False])
def test_with_leakage_they_are_deltakits_under_its_conventions(on_chip, resets):
    deltakit = pytest.importorskip("deltakit_stim")
    circuit, leakage = on_chip(resets=resets).circuit, hhqec.Leakage(0.004, 0.01, 3, convention="deltakit")
    problem = hhqec.on_transmons(circuit, leakage=leakage)
    sampler = deltakit.Circuit(deltakit_text(problem)).compile_detector_sampler(seed=0)
    theirs = sampler.sample(SHOTS, append_observables=True)
    assert worst_sigmas(bits(problem), theirs) < 5
    assert worst_sigmas(bits(hhqec.Problem.from_circuit(circuit)), theirs) > 30


def test_a_leaked_qubit_reads_as_one_through_resets_for_its_lifetime():
    rounds, leak, lifetime = 30, 0.02, 5
    text = f"REPEAT {rounds} {{\nCX 1 0\nMR 0\nDETECTOR(0, 0) rec[-1]\nSHIFT_COORDS(0, 1)\nR 1\n}}\n"
    circuit = stim.Circuit(text + "M 2\nDETECTOR(1, 0) rec[-1]\nOBSERVABLE_INCLUDE(0) rec[-1]")
    found = bits(hhqec.on_transmons(circuit, leakage=hhqec.Leakage(measure=leak, lifetime=lifetime)))[:, :rounds]
    leaked, expected = 0.0, []
    for _ in range(rounds):
        returned = leaked / lifetime
        leaked += (1 - leaked + returned) * leak - returned
        expected.append(leaked + returned * (1 - leak) / 2)  # One that has just returned is in a random state.
    assert found.mean(0) == pytest.approx(expected, abs=0.004)


@pytest.mark.parametrize("readout", ["asymmetric", "analog"])
def test_bits_have_the_calibrations_two_errors(shared, readout):
    chip = hhqec.chip_problem(shared / "ibm/calibrations/props_kingston.json", rounds=1)
    listed = json.loads((shared / "ibm/calibrations/props_kingston.json").read_text())["qubits"]
    qubit = max(chip.placement.qubits, key=lambda each: chip.decay_shares[each])
    figures = {each["name"]: each["value"] for each in listed[qubit]}
    error = figures["readout_error"]
    text = f"M({error}) {qubit}\nDETECTOR rec[-1]\nX {qubit}\nM({error}) {qubit}\nOBSERVABLE_INCLUDE(0) rec[-1]"
    plain = hhqec.Problem.from_circuit(stim.Circuit(text))
    plain.decay_shares = chip.decay_shares
    wanted = figures["prob_meas1_prep0"], figures["prob_meas0_prep1"]
    assert wanted[1] > 2 * wanted[0]
    assert bits(hhqec.on_transmons(plain, readout=readout)).mean(0) == pytest.approx(wanted, abs=0.0012)


def test_a_readouts_doubt_is_its_chance_of_being_wrong():
    plain = hhqec.Problem.from_circuit(
        stim.Circuit(
            "H 0\nCX 0 1\nM(0.05) 0\nM(1e-9) 1\nDETECTOR rec[-1] rec[-2]\nM(0.1) 2\nOBSERVABLE_INCLUDE(0) rec[-1]"
        )
    )
    plain.decay_shares = {0: 0.8}
    shots = hhqec.on_transmons(plain, readout="analog").sampler().sample(4 * SHOTS, 0).detectors
    doubts, wrong = to_chances(shots[:, 1]).numpy(), shots[:, 0].numpy()
    for low, high in ((0, 0.02), (0.02, 0.1), (0.1, 0.3)):
        chosen = (doubts > low) & (doubts <= high)
        assert wrong[chosen].mean() == pytest.approx(doubts[chosen].mean(), rel=0.08)


def test_the_form_for_a_gpu_gives_the_same_shots(on_chip):
    problem = hhqec.on_transmons(on_chip(), leakage=LEAKY)
    machine = Machine(
        problem.frames.program, problem.frames.detectors + problem.frames.observables, torch.device("cpu")
    )
    machine.prepare_torch()
    assert worst_sigmas(machine.in_torch(SHOTS, 2).numpy(), bits(problem)) < 5


def test_sampling_on_a_device_copies_nothing(on_chip):
    problem = hhqec.on_transmons(on_chip(), leakage=LEAKY, readout="analog")
    sampler = problem.sampler("meta")
    with OperationCounter() as counter:
        batch = sampler.sample(100, 0)
    assert batch.detectors.shape == (100, problem.num_inputs)
    assert counter.operations > 0 == counter.uploads


def test_a_seed_decides_the_shots(on_chip):
    sampler = hhqec.on_transmons(on_chip(), leakage=LEAKY, readout="analog").sampler()
    first, again, other = (sampler.sample(700, seed).detectors for seed in (1, 1, 2))
    assert torch.equal(first, again) and not torch.equal(first, other)


@pytest.mark.parametrize(
    ("text", "readout", "cause"),
    [
        ("MPP(0.1) Z0*Z1", "asymmetric", "MPP"),
        ("DEPOLARIZE1(0.1) 0\nM 0", "analog", r"M\(0.01\)"),
    ],
)
def test_what_cannot_be_sampled_is_named(text, readout, cause):
    with pytest.raises(hhqec.InputError, match=cause):
        hhqec.on_transmons(stim.Circuit(f"{text}\nDETECTOR rec[-1]\nOBSERVABLE_INCLUDE(0) rec[-1]"), readout=readout)
