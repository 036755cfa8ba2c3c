"""The parallel and the dynamic schedule, against Stim's analysis and their authors' counts."""

import json
from collections import Counter
from pathlib import Path

import numpy as np
import pytest
import sinter
import stim

import hhqec
from experiments.schedules import PUBLISHED, as_published, matching_errors
from hhqec.problems.rounds import Rounds, stretched
from hhqec.problems.structure import with_rates

both_schedules = pytest.mark.parametrize("schedule", ["parallel", "dynamic"])
both_bases = pytest.mark.parametrize("basis", "XZ")
BRIEF = hhqec.TrainerConfig(steps=3, batch_size=32, validation_shots=50, validations=1)


def memory(schedule="dynamic", *, d=3, p=0.002, **keys):
    return hhqec.make_problem("circuit", d=d, p=p, schedule=schedule, **keys)


def errors(decoder, problem, shots=3000):
    detectors, observables, _ = problem.sampler().sample(shots, 0)
    return (decoder.decode_batch(detectors) != observables.numpy()).sum()


@both_schedules
@both_bases
@pytest.mark.parametrize("resets", [True, False])
@pytest.mark.parametrize("d", [3, 5, 7])
def test_the_distance_is_d_and_no_parity_is_unused(schedule, basis, resets, d):
    for rounds in (2, 5):
        circuit = memory(schedule, d=d, basis=basis, resets=resets, rounds=rounds).circuit
        assert len(circuit.shortest_graphlike_error(ignore_ungraphlike_errors=False)) == d
        assert circuit.missing_detectors().num_detectors == 0


@pytest.mark.slow
@both_schedules
@both_bases
@pytest.mark.parametrize("resets", [True, False])
def test_hyperedges_and_relays_open_no_shorter_way(schedule, basis, resets):
    circuit = hhqec.chip_problem(
        "example", rounds=4, schedule=schedule, basis=basis, resets=resets, placement=0
    ).circuit
    shortest = circuit.search_for_undetectable_logical_errors(
        dont_explore_detection_event_sets_with_size_above=4,
        dont_explore_edges_with_degree_above=6,
        dont_explore_edges_increasing_symptom_degree=False,
    )
    assert len(shortest) == 3 and circuit.missing_detectors().num_detectors == 0


@both_schedules
def test_a_round_has_one_read_out_and_no_qubit_is_used_twice_in_a_layer(schedule):
    layers = str(memory(schedule, d=5, rounds=4, resets=False).circuit.without_noise().flattened()).split("TICK")
    steps = [[step for step in layer.splitlines() if step.split()[:1] in (["CX"], ["H"], ["M"])] for layer in layers]
    assert all(max(Counter(q for step in layer for q in step.split()[1:]).values()) == 1 for layer in steps if layer)
    names = Counter(step.split()[0] for layer in steps for step in layer)
    assert (names["M"], names["CX"]) == (4 + 1, 4 * 9)


def test_only_the_dynamic_schedules_detectors_do_not_grow_with_the_code():
    def heaviest(schedule, d):
        circuit = memory(schedule, d=d, basis="X", rounds=4).circuit.flattened()
        return max(len(step.targets_copy()) for step in circuit if step.name == "DETECTOR")

    assert heaviest("dynamic", 5) == heaviest("dynamic", 11) and heaviest("parallel", 11) > heaviest("parallel", 5)


@pytest.mark.parametrize(("d", "basis"), PUBLISHED)
def test_matching_makes_no_more_errors_than_on_the_published_circuits(d, basis):
    assert 0.4 < matching_errors(as_published(d, basis), 6000) / 6000 / PUBLISHED[d, basis] < 1.15


@pytest.mark.parametrize("schedule", ["flags", "parallel", "dynamic"])
def test_without_resets_no_ancilla_is_reset_after_the_start(schedule):
    problem = memory(schedule, rounds=6, resets=False)
    later = str(problem.circuit.flattened()).partition("TICK")[2]
    assert "\nR " not in later and "CX rec" not in later and problem.metadata["resets"] is False
    assert not problem.circuit.without_noise().compile_detector_sampler().sample(50, append_observables=True).any()


@both_schedules
@both_bases
@pytest.mark.parametrize(("gate", "resets", "state"), [("CZ", False, 1), ("ECR", True, 0)])
def test_the_chips_circuit_is_silent_on_aer(made_up_chip, schedule, basis, gate, resets, state):
    keys = {"rounds": 3, "basis": basis, "resets": resets, "schedule": schedule, "placement": 0}
    problem, other = (hhqec.chip_problem(made_up_chip(gate=gate), **keys, state=each) for each in (state, 1 - state))
    simulator = pytest.importorskip("qiskit_aer").AerSimulator(method="stabilizer")
    result = simulator.run(problem.to_qiskit(), shots=20, memory=True).result()
    assert not np.hstack(hhqec.read_measurements(result, problem)).any()
    assert hhqec.read_measurements(result, other)[1].all()


@both_schedules
def test_the_chips_circuit_passes_the_runtimes_check(schedule):
    is_isa_circuit = pytest.importorskip("qiskit_ibm_runtime.utils.utils").is_isa_circuit
    backend = pytest.importorskip("qiskit_ibm_runtime.fake_provider").FakeFez()
    problem = hhqec.chip_problem(backend, rounds=1, schedule=schedule)
    circuit, clouds = problem.to_qiskit(), problem.cloud_circuits()[0]
    assert not is_isa_circuit(circuit, backend.target)
    measured = [{step.qubits for step in each.get_instructions("measure")} for each in (circuit, clouds)]
    assert measured[0] == measured[1]


@both_bases
def test_the_period_is_found_with_and_without_coordinates(basis):
    for schedule, period in (("flags", 1), ("parallel", 1), ("dynamic", 2)):
        problem = memory(schedule, rounds=6, basis=basis)
        bare = stim.Circuit("\n".join(_without_coordinates(problem.circuit)))
        assert problem.period == hhqec.Problem.from_circuit(bare).period == period


def _without_coordinates(circuit):
    for step in circuit.flattened():
        yield "DETECTOR" + str(step).partition(")")[2] if step.name == "DETECTOR" else str(step)


def test_a_longer_dynamic_experiment_has_no_new_kinds_of_fault_and_each_kind_has_one_rate():
    counts = set()
    for rounds in (12, 20):
        problem = memory(rounds=rounds)
        kinds, rates = Rounds(problem).kinds(list(problem.faults)), np.array([*problem.faults.values()])
        inner = [kind for kind, count in Counter(kinds).items() if count > 2]
        assert np.mean([np.ptp(rates[kinds == kind]) < 1e-12 for kind in inner]) > 0.95
        counts.add(kinds.max())
    assert len(counts) == 1


@both_bases
@pytest.mark.parametrize("rounds", [9, 12])
@pytest.mark.parametrize("kind", ["classical", "steered"])
@pytest.mark.slow
def test_a_decoder_moves_to_an_even_or_odd_number_of_rounds(tmp_path, kind, basis, rounds):
    short, long = (memory(rounds=each, basis=basis, resets=False) for each in (4, rounds))
    model = hhqec.ModelConfig(kind, **{"width": 4} if kind == "steered" else {"effort": 32})
    hhqec.fit(short, model=model, trainer=BRIEF, progress=False).save(path := tmp_path / "short.safetensors")
    assert errors(hhqec.load_decoder(path, long), long, 800) < errors(hhqec.load_decoder("matching", long), long, 800)
    for other in (
        memory("parallel", rounds=rounds, basis=basis, resets=False),
        memory(rounds=rounds, basis="XZ"[basis == "X"]),
    ):
        with pytest.raises(hhqec.InputError, match="another structure"):
            hhqec.load_decoder(path, other)


@both_bases
@pytest.mark.parametrize("rounds", [13, 14])
def test_fitted_rates_move_to_more_rounds(basis, rounds):
    short, guess, truth = (
        memory(rounds=r, basis=basis, p=p) for r, p in ((8, 0.002), (rounds, 0.001), (rounds, 0.002))
    )
    moved = stretched(with_rates(short, short.faults), guess)
    ratios = np.array([moved.faults[symptom] / p for symptom, p in truth.faults.items()])
    assert moved.faults.keys() == truth.faults.keys() and np.mean(np.abs(ratios - 1) < 0.02) > 0.95


@pytest.mark.slow
def test_leakage_and_iq_points_last_and_move_by_rounds(run):
    keys = "noise=circuit schedule=dynamic resets=false leakage.measure=0.01 readout=analog shots=200"
    brief = "model.width=4 trainer.steps=2 trainer.validation_shots=50 trainer.schedule=constant baselines=[]"
    run("train", keys, brief, "rounds=4 p=0.001 out=run")
    (tags, *_) = (row.json_metadata for row in sinter.read_stats_from_csv_files("run/stats.csv"))
    assert (tags["schedule"], tags["training_schedule"], tags["resets"]) == ("dynamic", "constant", False)
    assert "schedule=dynamic d=3 p=0.001 rounds=7" in run("evaluate", keys, "rounds=7 decoders=[run]")
    assert json.loads(Path("run/result.json").read_text())["model"]["kind"] == "steered"


@pytest.mark.parametrize(
    ("verb", "words", "said"),
    [
        ("circuit", "schedule=dynamc out=c.stim", "dynamic"),
        ("evaluate", "noise=bitflip schedule=dynamic", "does not apply to noise=bitflip"),
        ("evaluate", "circuit=cnot.stim resets=false", "no effect"),
        ("predict", "decoder=circuit_d3 dets=events.01 schedule=dynamic", "no effect"),
    ],
)
def test_a_schedule_that_cannot_apply_is_refused(run, cases, verb, words, said):
    with pytest.raises(hhqec.InputError, match=said):
        run(verb, words)
