"""The physics must not depend on a circuit's labels, or on how its observables and errors are written."""

import re
from pathlib import Path

import numpy as np
import pytest
import stim
import torch

import hhqec
from hhqec.node.leakage_peer import deltakit_text
from hhqec.problems.readouts import Readouts
from hhqec.problems.timing import Timing

CASES = Path(__file__).parents[1] / "fixtures" / "cases"
LEAKY = hhqec.Leakage(gate=0.003, measure=0.01, lifetime=2)
QUICK = hhqec.TrainerConfig(steps=4, batch_size=32, validation_shots=64, validations=1)
TWO_QUBIT_GATES = [name for name, gate in stim.gate_data().items() if gate.is_unitary and gate.is_two_qubit_gate]


def unlabelled(circuit):
    return stim.Circuit(
        re.sub(r"DETECTOR\(.*?\)|TICK", lambda found: found[0][:8] * (found[0] != "TICK"), str(circuit))
    )


def generated(task="surface_code:rotated_memory_x", rounds=4, p=0.004):
    noise = {"after_clifford_depolarization": p, "after_reset_flip_probability": p}
    return stim.Circuit.generated(task, distance=3, rounds=rounds, before_measure_flip_probability=3 * p, **noise)


def shots_of(circuit, count=2000, **effects):
    batch = hhqec.on_transmons(circuit, **effects).sampler().sample(count, 0)
    return torch.cat(batch[:2], dim=1).numpy()


def test_a_leak_lasts_as_long_without_coordinates():
    first, second = (shots_of(CASES / f"lifetime_{name}.stim", leakage=LEAKY) for name in ("no_coords", "control"))
    assert np.array_equal(first, second)


@pytest.mark.parametrize("rounds", [1, 2, 5])
def test_a_round_is_read_from_the_operations(made_up_chip, rounds):
    ours = [hhqec.make_problem("circuit", d=d, p=0.001, rounds=rounds).circuit for d in (3, 7)]
    ours += [hhqec.chip_problem(made_up_chip(), rounds=rounds, resets=False, placement=0).circuit]
    for circuit in (*ours, generated(rounds=rounds), generated("repetition_code:memory", rounds)):
        assert hhqec.on_transmons(unlabelled(circuit), leakage=LEAKY).frames.rounds == rounds


def test_a_round_of_a_floquet_code_visits_each_ancilla_once():
    colours = "".join(f"CX 0 {k} 1 {k}\nMR {k}\nCX rec[-1] 0\n" for k in (2, 3, 4))
    timing = Timing.of(list(stim.Circuit(f"REPEAT 4 {{\n{colours}}}\nM 0 1").flattened()))
    assert (timing.steps, timing.steps_per_round) == (12, 3)


def test_the_user_is_told_the_rounds_and_may_say_otherwise(run, cases):
    words = "circuit=lifetime_no_coords.stim leakage.gate=0.003 shots=4000"
    assert "taken to have 5 rounds" in run("evaluate", words)
    assert "taken to have" not in run("evaluate", words, "leakage.rounds=8")
    circuit = CASES / "lifetime_control.stim"
    doubled, halved = (hhqec.Leakage(0.003, lifetime=2, rounds=10), hhqec.Leakage(0.003, lifetime=4 / 3))
    assert np.array_equal(shots_of(circuit, leakage=doubled), shots_of(circuit, leakage=halved))


@pytest.mark.parametrize("model", ["steered", "likelihood"])
def test_a_decoder_without_coordinates_moves_to_more_rounds(model, tmp_path):
    short, long = (unlabelled(generated("repetition_code:memory", rounds, 0.02)) for rounds in (3, 8))
    shots = hhqec.Problem.from_circuit(short).sampler().sample(500, 0)[:2] if model == "likelihood" else None
    hhqec.fit(short, model=model, trainer=QUICK, shots=shots, progress=False).save(tmp_path / "d.safetensors")
    labelled = generated("repetition_code:memory", 8, 0.02)
    for problem in (long, long.detector_error_model(), labelled):
        ours, exact = hhqec.compare(problem, [tmp_path / "d.safetensors", "exact"], shots=2000)
        assert ours.errors < 1.2 * exact.errors


def test_an_ancilla_in_the_observable_changes_nothing():
    names = ("hidden_iq.stim", "hidden_iq_control.stim")
    problems = [hhqec.on_transmons(CASES / name, leakage=LEAKY, readout="analog") for name in names]
    assert problems[0].readouts.secret == problems[1].readouts.secret == [False] * 12 + [True] * 3
    wrong = []
    for problem in problems:
        shots = problem.sampler().sample(5000, 0)
        wrong.append(hhqec.load_decoder("exact", problem).decode_batch(shots.detectors) != shots.observables.numpy())
    assert wrong[0].any() and np.array_equal(*wrong)


def stability(rounds, observable_round):
    """The three checks of a ring multiply to one, so each round's results give the observable."""
    lines = ["RX 0 1 2"]
    for time in range(rounds):
        lines += ["CX 0 3 1 4 2 5 1 3 2 4 0 5", "MR(0.02) 3 4 5"]
        lines += [f"DETECTOR rec[-{k}] rec[-{k + 3}]" for k in (1, 2, 3) if time]
        lines += ["OBSERVABLE_INCLUDE(0) rec[-1] rec[-2] rec[-3]"] * (time == observable_round)
    return stim.Circuit("\n".join([*lines, "MX(0.02) 0 1 2"]))


def test_a_stability_experiment_hides_one_ancilla_in_every_round():
    first, last = (Readouts.of(stability(4, time)) for time in (0, 3))
    assert first.secret == last.secret == [False, False, True] * 4 + [True] * 3
    assert first.of_data == [False] * 12 + [True] * 3


@pytest.mark.parametrize("seed", range(20))
def test_no_observable_follows_from_the_shown_bits_and_the_detectors(seed):
    from hhqec.codes.gf2 import row_reduce
    from hhqec.problems.secrets import secret_measurements

    generator = np.random.default_rng(seed)
    parities = (generator.random((9, 14)) < 0.25).astype(np.uint8)
    symptoms = [tuple(np.flatnonzero(column).tolist()) for column in parities.T]
    hidden = np.array(secret_measurements(symptoms, generator.random(14) < 0.2, detectors=7))

    def unknown_observables(columns):
        every, detectors = (len(row_reduce(torch.tensor(rows[:, columns]))[1]) for rows in (parities, parities[:7]))
        return every - detectors

    assert unknown_observables(hidden) == unknown_observables(np.ones(14, bool))


def test_a_file_of_version_3_keeps_the_inputs_that_it_was_trained_on():
    decoder = hhqec.load_decoder(CASES.parent / "v3/steered_hidden.safetensors")
    assert all(decoder.problem.readouts.secret)
    today = hhqec.on_transmons(CASES / "hidden_iq.stim", leakage=LEAKY, readout="analog")
    assert hhqec.fit(today, init=decoder, trainer=QUICK, progress=False).num_inputs == today.num_inputs


def test_a_run_of_version_2_keeps_the_inputs_that_it_began_with(run, cases):
    import shutil

    shutil.copytree(CASES.parent / "v3/hidden", ".", dirs_exist_ok=True)
    (folder,) = Path("runs/train").iterdir()
    words = "circuit=plain.stim leakage.measure=0.01 readout=analog model.width=2 model.effort=9 trainer.steps=6"
    output = run("train", words, "trainer.validations=2 trainer.validation_shots=64 shots=200 baselines=[]")
    assert f"Resuming from {folder}" in output and all(hhqec.load_decoder(folder).problem.readouts.secret)


def test_paulis_on_one_qubit_multiply():
    text = "RX 0\nRY 1\nE(0.2) X0 Z0 Y1 X1 Z2 Z2 X2 X2\nMX 0\nMY 1\nM 2\nDETECTOR rec[-3]\nDETECTOR rec[-2]"
    text = text.replace("X0 Z0", "Z0 X0") + "\nOBSERVABLE_INCLUDE(0) rec[-1]"
    assert shots_of(stim.Circuit(text), 20_000, readout="asymmetric").mean(0) == pytest.approx([0.2, 0.2, 0], abs=0.01)


def test_an_inverted_result_is_inverted_after_the_read_out():
    circuit = stim.Circuit("X 1\nM !0 !1\nDETECTOR rec[-2]\nOBSERVABLE_INCLUDE(0) rec[-1]")
    problem = hhqec.on_transmons(circuit, leakage=hhqec.Leakage(measure=0.2))
    # A leaked qubit reads as 1, which is recorded as 0.
    assert problem.sampler().measurements(20_000, 0).float().mean(0).tolist() == pytest.approx([0.8, 0], abs=0.01)
    assert shots_of(circuit, 20_000, leakage=problem.leakage).mean(0) == pytest.approx([0.2, 0], abs=0.01)


@pytest.mark.parametrize("gate", TWO_QUBIT_GATES)
def test_each_gate_follows_deltakit_under_its_convention(gate):
    deltakit, inverse = pytest.importorskip("deltakit_stim"), stim.gate_data(gate).inverse.name
    lines = ["M 0", "H 2 3", "CX 2 0 3 1", f"{gate} 0 1", f"{inverse} 0 1", "CX 2 0 3 1", "H 2 3", "M 0 1 2 3"]
    circuit = stim.Circuit(
        "\n".join([*lines, *(f"DETECTOR rec[-{k}]" for k in (1, 2, 3)), "OBSERVABLE_INCLUDE(0) rec[-4]"])
    )
    problem = hhqec.on_transmons(circuit, leakage=hhqec.Leakage(gate=0.08, lifetime=1000, convention="deltakit"))
    theirs = (
        deltakit.Circuit(deltakit_text(problem))
        .compile_detector_sampler(seed=0)
        .sample(200_000, append_observables=True)
    )
    shares = [
        np.bincount(each @ [1, 2, 4, 8]) / len(each)
        for each in (theirs, shots_of(circuit, 200_000, leakage=problem.leakage))
    ]
    assert shares[0] == pytest.approx(shares[1], abs=0.005)


@pytest.mark.parametrize(
    "task",
    [
        "surface_code:rotated_memory_x",
        "surface_code:unrotated_memory_z",
        "repetition_code:memory",
        "color_code:memory_xyz",
    ],
)
def test_stims_generated_circuits_take_an_analog_readout(task):
    circuit = generated(task)
    problem = hhqec.on_transmons(circuit, readout="analog")
    assert set(problem.readouts.errors) == {0.012} and not problem.remarks
    theirs = circuit.compile_detector_sampler(seed=0).sample(40_000).mean(0)
    assert shots_of(circuit, 40_000, readout="analog")[:, : len(theirs)].mean(0) == pytest.approx(theirs, abs=0.008)


def test_points_of_a_generated_circuit_replace_its_flips_and_do_not_add_to_them():
    problem = hhqec.on_transmons(generated("repetition_code:memory", p=0.02), readout="gaussian")
    soft, hard = hhqec.compare(problem, ["exact", "exact:bits"], shots=20_000)
    assert soft.errors < 0.85 * hard.errors
