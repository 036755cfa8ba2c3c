"""Error budgets, against exact derivatives and against finite differences of Stim's own samples."""

import csv
from pathlib import Path

import numpy as np
import pytest
import stim

import hhqec
from hhqec.problems.sources import sourced_noise


def budget(run, words):
    output = run("budget", words)
    with Path("budget/budget.csv").open() as file:
        rows = {(row["group"], row["name"]): row for row in csv.DictReader(file)}
    return output, {key: (float(row["share"]), float(row["high"]) - float(row["share"])) for key, row in rows.items()}


def scaled(circuit, is_chosen, factor):
    """Scale the noise of each operation that `is_chosen(name, qubits)`."""
    lines = []
    for step in circuit.flattened():
        if not stim.gate_data(step.name).is_noisy_gate:
            lines.append(str(step))
            continue
        for group in step.target_groups():
            qubits = sorted(target.value for target in group)
            rates = [p * (factor if is_chosen(step.name, qubits) else 1) for p in step.gate_args_copy()]
            lines.append(str(stim.CircuitInstruction(step.name, group, rates)))
    return stim.Circuit("\n".join(lines))


def by_differences(decoder, lower, higher, shots):
    """Return the slope between 0.7 and 1.3 times a rate, and the half-width of its 95% interval."""
    counts = []
    for seed, circuit in enumerate((lower, higher)):
        detectors, flips = circuit.compile_detector_sampler(seed=seed).sample(shots, separate_observables=True)
        counts.append((decoder.decode_batch(detectors) != flips).sum())
    return (counts[1] - counts[0]) / np.mean(counts) / 0.6, 1.96 * np.sqrt(sum(counts)) / np.mean(counts) / 0.6


def assert_agree(share, difference):
    # This is 3 standard deviations.
    assert abs(share[0] - difference[0]) < 1.5 * np.hypot(share[1], difference[1]), (share, difference)


@pytest.mark.slow
@pytest.mark.parametrize("schedule", ["flags", "dynamic"])
def test_the_kinds_agree_with_finite_differences_on_a_built_in_circuit(run, schedule):
    _, shares = budget(run, f"p=0.003 rounds=4 schedule={schedule} decoder=matching")
    keys = {"d": 3, "p": 0.003, "rounds": 4, "schedule": schedule}
    decoder = hhqec.load_decoder("matching", hhqec.make_problem("circuit", **keys))
    for kind, rate in {"gate1": 0.003, "gate2": 0.003, "idle": 0.003, "reset": 0.002, "measure": 0.002}.items():
        circuits = (hhqec.make_problem("circuit", **keys, **{f"p_{kind}": f * rate}).circuit for f in (0.7, 1.3))
        assert_agree(shares["kind", kind], by_differences(decoder, *circuits, 250_000))
    by_kind, by_place = (sum(s for (group, _), (s, _) in shares.items() if (group == "kind") == k) for k in (1, 0))
    assert by_kind == pytest.approx(by_place)


@pytest.mark.slow
def test_kinds_qubits_and_couplers_agree_with_finite_differences_on_a_chip(run):
    _, shares = budget(run, "calibration=example schedule=dynamic rounds=4 decoder=matching")
    problem = hhqec.chip_problem("example", schedule="dynamic", rounds=4)
    names = {
        "gate1": "DEPOLARIZE1",
        "gate2": "DEPOLARIZE2",
        "idle": "PAULI_CHANNEL_1",
        "reset": "X_ERROR",
        "measure": "M",
    }
    chosen = {("kind", kind): lambda name, _, own=own: name == own for kind, own in names.items()}
    for group in ("qubit", "coupler"):
        key = max((key for key in shares if key[0] == group), key=shares.get)
        chosen[key] = lambda _, qubits, key=key: "-".join(map(str, qubits)) == key[1]
    for key, is_chosen in chosen.items():
        circuits = (scaled(problem.circuit, is_chosen, factor) for factor in (0.7, 1.3))
        assert_agree(shares[key], by_differences(hhqec.load_decoder("matching", problem), *circuits, 250_000))
    assert {"budget.csv", "kinds.png", "chip.png"} == {path.name for path in Path("budget").iterdir()}


@pytest.mark.slow
def test_the_intervals_cover_the_exact_derivative(run):
    """A majority of three fails if two bits flip. Exclusive channels and a REPEAT block give the flips."""
    Path("three.stim").write_text(
        "REPEAT 2 {\nX_ERROR(0.05) 0\n}\nPAULI_CHANNEL_1(0.1, 0.1, 0.3) 1\nM 0 1\nM(0.15) 2\n"
        "DETECTOR rec[-1] rec[-2]\nDETECTOR rec[-2] rec[-3]\nOBSERVABLE_INCLUDE(0) rec[-1]"
    )
    a, b, c = 2 * 0.05 * 0.95, 0.2, 0.15
    slopes = [0.05 * (2 - 4 * 0.05) * (b + c - 2 * b * c), b * (a + c - 2 * a * c), c * (a + b - 2 * a * b)]
    exact, covered = np.array(slopes) / (a * b + a * c + b * c - 2 * a * b * c), []
    for seed in range(8):
        _, shares = budget(run, f"circuit=three.stim decoder=exact shots=50000 seed={seed}")
        found = np.array([shares["qubit", name] for name in "012"])
        assert found[:, 1].max() < 0.03
        covered += list(np.abs(found[:, 0] - exact) < found[:, 1])
    assert sum(covered) >= 20


@pytest.mark.parametrize(
    ("key", "kinds"),
    [
        ("after_clifford_depolarization", {"gate1", "gate2"}),
        ("before_round_data_depolarization", {"idle"}),
        ("before_measure_flip_probability", {"measure"}),
        ("after_reset_flip_probability", {"reset"}),
    ],
)
def test_the_noise_of_stims_circuits_is_put_down_to_its_cause(key, kinds):
    circuit = stim.Circuit.generated("surface_code:rotated_memory_x", distance=3, rounds=3, **{key: 0.01})
    assert {source.kind for source in sourced_noise(circuit, {}).sources} == kinds


def test_every_kind_of_channel_has_its_source_and_its_rate():
    circuit = stim.Circuit(
        "R 0 1 2\nTICK\nE(0.1) X0 X1\nELSE_CORRELATED_ERROR(0.2) X0\nHERALDED_ERASE(0.1) 2\nX_ERROR[gate1](0.05) 2\n"
        "PAULI_CHANNEL_2(0.1,0,0,0.05,0,0,0,0,0,0,0,0,0,0,0) 1 2\nMPP(0.03) Z0*Z1 Z2\nMZZ(0.02) 1 2\nMPAD(0.04) 0\n"
        "DETECTOR rec[-1]\nDETECTOR rec[-2]\nDETECTOR rec[-3]\nDETECTOR rec[-5]\nOBSERVABLE_INCLUDE(0) rec[-4]"
    )
    noise = sourced_noise(circuit, {})
    assert [tuple(noise.sources[k]) for k in noise.source_of] == [
        *[("gate2", (0, 1)), ("idle", (2,)), ("gate1", (2,)), ("gate2", (1, 2))],
        *[("measure", (0, 1)), ("measure", (2,)), ("measure", (1, 2)), ("measure", ())],
    ]
    flips = noise.flips.toarray() * noise.probabilities[:, None]
    biases = np.prod([1 - 2 * flips[noise.channel_of == k].sum(0) for k in range(len(noise.source_of))], axis=0)
    sampled = circuit.compile_detector_sampler(seed=0).sample(200_000, append_observables=True).mean(0)
    assert (1 - biases) / 2 == pytest.approx(sampled, abs=0.004)


def test_it_takes_a_colour_code_and_a_trained_decoder_and_says_that_leakage_is_left_out(run):
    stim.Circuit.generated("color_code:memory_xyz", distance=5, rounds=2, after_clifford_depolarization=0.01).to_file(
        "c.stim"
    )
    assert "decoded by trellis" in run("budget", "circuit=c.stim shots=300")
    output = run("budget", "decoder=circuit_d3 leakage.gate=0.01 shots=1000")
    assert "p=0.001 rounds=9" in output and "leakage and" in output and "intervals are rough" in output


@pytest.mark.parametrize(
    ("words", "said"),
    [
        ("dem=long.dem", "Give circuit="),
        ("noise=bitflip", "has no circuit"),
        ("circuit=ideal.stim", "has no noise"),
        ("p=1e-7 shots=100", "Raise shots="),
    ],
)
def test_what_has_no_budget_is_refused(run, cases, words, said):
    with pytest.raises(hhqec.InputError, match=said):
        run("budget", words)
    assert not Path("budget/budget.csv").exists()
