import numpy as np
import pytest
import stim
import torch

import hhqec
from hhqec.codes import gf2

SHOTS = 60_000


def assert_same_moments(ours, theirs):
    """Every bit's rate and every pair's, within 5.5 standard errors."""
    a, b = (bits.astype(np.float32).T @ bits.astype(np.float32) / len(bits) for bits in (ours, theirs))
    mean = (a + b) / 2
    assert (np.abs(a - b) <= 5.5 * np.sqrt(2 * mean * (1 - mean) / SHOTS) + 3 / SHOTS).all()


@pytest.mark.parametrize("path", ["_on_cpu", "_in_torch"])
def test_rates_and_pair_correlations_agree_with_stim(flag_problem, path):
    ours = getattr(flag_problem.sampler(), path)(SHOTS, 1).numpy()
    assert_same_moments(
        ours, flag_problem.circuit.compile_detector_sampler(seed=1).sample(SHOTS, append_observables=True)
    )


@pytest.mark.parametrize("path", ["_on_cpu", "_in_torch"])
def test_hyperedges_repeats_observables_and_extreme_probabilities(path):
    text = "error(1) D0\nerror(0.5) D1 L1\nerror(0.8) D1 D2\n"
    text += "repeat 3 {\nerror(0.1) D3 D4 D5 L0 ^ D5 D6\nshift_detectors 2\n}"
    dem = stim.DetectorErrorModel(text)
    ours = getattr(hhqec.Problem.from_dem(dem).sampler(), path)(SHOTS, 2).numpy()
    assert_same_moments(ours, np.hstack(dem.compile_sampler(seed=2).sample(SHOTS)[:2]))


def test_depolarizing_errors_follow_the_eleven_step_cycle():
    problem = hhqec.make_problem("depolarizing", d=3, p=0.02)
    x, z = problem.sampler(labels="raw").sample(SHOTS, 0).labels.bool().chunk(2, dim=1)
    for errors in (x & ~z, x & z, ~x & z):
        assert errors.float().mean().item() == pytest.approx((1 - 0.98**11) / 3, rel=0.02)


@pytest.mark.parametrize("noise", ["bitflip", "phaseflip", "depolarizing"])
@pytest.mark.parametrize("labels", ["raw", "search", "rank", "reduce"])
def test_perfect_labels_explain_the_shots(noise, labels):
    problem = hhqec.make_problem(noise, d=5, p=0.01)
    code, batch = problem.code, problem.sampler(labels=labels).sample(500, 3)
    errors = dict(zip(problem.paulis, batch.labels.split(25, dim=1), strict=True))
    checks = {"X": (code.z_stabilizers, code.logical_z[None]), "Z": (code.x_stabilizers, code.logical_x[None])}
    for k in range(2):
        assert torch.equal(batch[k], torch.cat([gf2.matmul(e, checks[pauli][k].T) for pauli, e in errors.items()], 1))
    assert torch.equal(problem.correction(batch.detectors, batch.observables), problem.label(batch.labels, "reduce"))


def test_phenomenological_noise_equals_a_repeated_measurement_in_stim():
    problem = hhqec.make_problem("phenomenological", d=3, p=0.01, rounds=3)
    code = hhqec.HeavyHexCode(3)
    products = [
        "*".join(f"Z{q}" for q in row.nonzero().flatten().tolist()) for row in [*code.z_stabilizers, code.logical_z]
    ]
    checks, compare = " ".join(products[:4]), "".join(f"DETECTOR rec[{k}] rec[{k - 4}]\n" for k in range(-4, 0))
    noisy = f"X_ERROR({1 - 0.99**11}) 0 1 2 3 4 5 6 7 8\nMPP({2 * 0.01 * 0.99}) {checks}\n{compare}"
    ending = f"MPP {checks}\n{compare}MPP {products[4]}\nOBSERVABLE_INCLUDE(0) rec[-1]"
    circuit = stim.Circuit(f"MPP {checks}\n{noisy * 3}{ending}")
    theirs = circuit.compile_detector_sampler(seed=0).sample(SHOTS, append_observables=True)
    assert_same_moments(torch.cat(problem.sampler().sample(SHOTS, 0), dim=1).numpy(), theirs)


def test_fault_labels_explain_the_shots(flag_problem):
    detectors, observables, faults = flag_problem.sampler(labels="faults").sample(300, 0)
    flips = np.zeros((len(flag_problem.faults), flag_problem.num_detectors + 1), int)
    for row, symptom in enumerate(flag_problem.faults):
        flips[row, list(symptom)] = 1
    assert faults.any() and np.array_equal(faults.numpy() @ flips % 2, torch.cat([detectors, observables], 1))
