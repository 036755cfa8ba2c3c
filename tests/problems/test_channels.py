"""Every noise instruction of Stim, against Stim's own sampler."""

import numpy as np
import pytest
import scipy.stats
import stim

import hhqec
from hhqec.problems.parity_checks import ParityChecks

SHOTS = 100_000
INSTRUCTIONS = {
    "X_ERROR": "X_ERROR(0.7) 0 1",
    "Y_ERROR": "Y_ERROR(0.2) 0 0",
    "Z_ERROR": "Z_ERROR(1) 0\nZ_ERROR(0.5) 1",
    "I_ERROR": "I_ERROR(0.3) 0",
    "II_ERROR": "II_ERROR(0.3) 0 1",
    "DEPOLARIZE1": "DEPOLARIZE1(0.6) 0 1",
    "DEPOLARIZE2": "DEPOLARIZE2(0.8) 0 1",
    "PAULI_CHANNEL_1": "PAULI_CHANNEL_1(0.4, 0, 0.3) 0 1 0\nPAULI_CHANNEL_1(0.1, 0.7, 0.2) 1",
    "PAULI_CHANNEL_2": f"PAULI_CHANNEL_2({','.join(str(k / 150) for k in range(1, 16))}) 1 0",
    "E": "E(0.3) X0 Z1\nE(0.2) Y1",
    "ELSE_CORRELATED_ERROR": "E(0.3) X0\nELSE_CORRELATED_ERROR(0.5) Z0 Y1\nELSE_CORRELATED_ERROR(1) X1\nE(0.1) Z1",
    "HERALDED_ERASE": "HERALDED_ERASE[my tag](0.4) 0 1",
    "HERALDED_PAULI_CHANNEL_1": "REPEAT 2 {\nHERALDED_PAULI_CHANNEL_1(0.05, 0.1, 0.2, 0.3) 0\n}",
    "MPAD": "MPAD(0.2) 0 1",
    "MPP": "MPP(0.2) X0*X2 Y1*Y3",
    **{f"M{p}{p}": f"M{p}{p}(0.2) 0 2" for p in "XYZ"},
    **{f"M{r}{p}": f"R{p} 4\nM{r}{p}(0.2) 4 !4" for r in ("", "R") for p in ("", "X", "Y")},
}


def probe(noise):
    """Qubits 0 and 1 are halves of Bell pairs, so every Pauli error on them shows. Every result is a detector too."""
    bell = "MPP X0*X2 Z0*Z2 X1*X3 Z1*Z3\n"
    count = stim.Circuit(noise).num_measurements
    lines = [f"DETECTOR rec[{k}] rec[{k - 4 - count}]" for k in (-4, -3, -2)]
    lines += [f"DETECTOR rec[{-5 - k}]" for k in range(count)] + [f"OBSERVABLE_INCLUDE(0) rec[-1] rec[{-5 - count}]"]
    return stim.Circuit(f"H 0 1\nCX 0 2 1 3\n{bell}{noise}\nX_ERROR(0.01) 0\n{bell}" + "\n".join(lines))


def assert_follows(shots, circuit):
    """The whole distribution: the same outcomes, equally often."""
    theirs = circuit.compile_detector_sampler(seed=1).sample(len(shots), append_observables=True)
    powers = 1 << np.arange(shots.shape[1])
    counts = np.array([np.bincount(bits @ powers, minlength=2 * powers[-1]) for bits in (shots, theirs)])
    assert scipy.stats.chi2_contingency(counts[:, counts.any(0)]).pvalue > 1e-6


def test_the_list_has_every_noisy_gate():
    assert {name for name, gate in stim.gate_data().items() if gate.is_noisy_gate} <= INSTRUCTIONS.keys()


@pytest.mark.parametrize("path", ["_on_cpu", "_in_torch"])
@pytest.mark.parametrize("name", INSTRUCTIONS)
def test_shots_follow_the_circuit(name, path):
    circuit = probe(INSTRUCTIONS[name])
    assert_follows(getattr(hhqec.Problem.from_circuit(circuit).sampler(), path)(SHOTS, 1).numpy(), circuit)


def test_the_check_tells_the_approximation_from_the_circuit():
    circuit = probe(INSTRUCTIONS["HERALDED_ERASE"])
    approximate = hhqec.Problem.from_dem(hhqec.Problem.from_circuit(circuit).dem)
    with pytest.raises(AssertionError):
        assert_follows(approximate.sampler()._on_cpu(SHOTS, 1).numpy(), circuit)


def test_a_decoder_file_keeps_the_channels(tmp_path):
    problem = hhqec.Problem.from_circuit(probe("REPEAT 2 {\nHERALDED_ERASE(0.123456789) 0\n}"))
    hhqec.fit(problem, trainer=hhqec.TrainerConfig(steps=2, validation_shots=10), progress=False).save(
        tmp_path / "file"
    )
    assert hhqec.load_decoder(tmp_path / "file").problem.noise == problem.noise


def test_parity_checks_equal_brute_force():
    generator = np.random.default_rng(0)
    shots = (np.arange(64)[:, None] >> np.arange(6) & 1).astype(np.uint8)
    for _ in range(200):
        symptoms = [tuple(np.flatnonzero(generator.random(7) < 0.35).tolist()) for _ in range(generator.integers(8))]
        faults = {symptom: generator.choice([0.1, 0.1, 1]) for symptom in symptoms if symptom}
        reached = {0}
        for symptom, p in faults.items():
            reached = {state ^ sum(1 << k for k in symptom if k < 6) for state in reached} | (
                reached if p < 1 else set()
            )
        assert set(np.flatnonzero(~ParityChecks(faults, 6).broken(shots))) == reached
