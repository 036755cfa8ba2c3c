from pathlib import Path

import numpy as np
import pytest
import stim

import hhqec
from hhqec import InputError, chip_problem
from hhqec.chips.calibration import read_chip
from hhqec.chips.experiment import Experiment
from hhqec.chips.placement import all_placements, distinct_patches

qiskit = pytest.importorskip("qiskit")
SHARED = {
    "ibm_fez_calibrations_2026-05-05T08_00_06Z.csv": "FakeFez",
    "ibm_kingston_calibrations_2026-06-11T06_33_42Z.csv": "FakeKingston",
    "ibm_marrakesh_calibrations_2025-03-30T03_21_25Z.csv": "FakeMarrakesh",
    "ibm_sherbrooke_calibrations_2025-02-13T20_44_48Z.csv": "FakeSherbrooke",
    "props_kingston.json": "FakeKingston",
    "props_sherbrooke.json": "FakeSherbrooke",
}


def distance(circuit):
    found = circuit.search_for_undetectable_logical_errors(
        dont_explore_detection_event_sets_with_size_above=4,
        dont_explore_edges_with_degree_above=9,
        dont_explore_edges_increasing_symptom_degree=False,
        canonicalize_circuit_errors=True,
    )
    return len(found)


def two_qubit_gates(circuit):
    pairs = [step.qubits for step in circuit.data if len(step.qubits) == 2]
    return sorted(tuple(sorted(circuit.find_bit(qubit).index for qubit in pair)) for pair in pairs)


@pytest.mark.parametrize("resets", [True, False])
@pytest.mark.parametrize("basis", "XZ")
def test_the_distance_is_three(made_up_chip, basis, resets):
    circuit = chip_problem(made_up_chip(), basis=basis, resets=resets, state=1).circuit
    assert distance(circuit) == 3
    assert ("R" in {step.name for step in circuit}) == resets and "rec" not in str(circuit).partition("DETECTOR")[0]


@pytest.mark.slow
@pytest.mark.parametrize(("name", "d"), [*((name, 3) for name in SHARED), ("props_kingston.json", 5)])
def test_real_chips_take_the_circuit_as_it_is(shared, name, d):
    backend = getattr(pytest.importorskip("qiskit_ibm_runtime.fake_provider"), SHARED[name])()
    for basis in "XZ":
        problem = chip_problem(shared / "ibm/calibrations" / name, d=d, rounds=3, basis=basis)
        assert len(problem.circuit.shortest_graphlike_error()) == d
    circuit = problem.to_qiskit()
    pairs = two_qubit_gates(circuit)
    assert len(pairs) == {3: 120, 5: 384}[d] and max(problem.chip.coupler(*pair).error for pair in pairs) < 0.5
    for step in circuit.data:
        qubits = tuple(circuit.find_bit(qubit).index for qubit in step.qubits)
        assert step.name == "barrier" or backend.target.instruction_supported(step.name, qubits)
    assert two_qubit_gates(qiskit.transpile(circuit, backend, optimization_level=0)) == pairs


@pytest.mark.parametrize(
    ("name", "counts"), [("props_sherbrooke.json", [56, 18, 9, 0]), ("props_kingston.json", [74, 45, 12, 3])]
)
def test_the_published_numbers_of_placements(shared, name, counts):
    chip, found = read_chip(shared / "ibm/calibrations" / name), []
    for d in (3, 5):
        placements = distinct_patches(all_placements(Experiment(d, 1, "Z"), chip))
        found += [len(placements), sum("coupler" not in "".join(each.dead) for each in placements)]
    assert found == counts


@pytest.mark.parametrize("gate", ["CZ", "ECR", "CNOT"])
@pytest.mark.parametrize(("basis", "resets", "state"), [("Z", True, 1), ("X", False, 1), ("Z", False, 0)])
def test_without_noise_no_detector_fires_on_aer(made_up_chip, gate, basis, resets, state):
    problem = chip_problem(made_up_chip(gate=gate), rounds=2, basis=basis, resets=resets, state=state)
    simulator = pytest.importorskip("qiskit_aer").AerSimulator(method="stabilizer")
    result = simulator.run(problem.to_qiskit(), shots=20, memory=True).result()
    detectors, observables = hhqec.read_measurements(result, problem)
    assert detectors.shape == (20, problem.num_detectors) and not detectors.any() and not observables.any()
    other = chip_problem(made_up_chip(gate=gate), rounds=2, basis=basis, resets=resets, state=1 - state)
    assert hhqec.read_measurements(result, other)[1].all()


def test_the_qasm_file_defines_its_gates_rightly(made_up_chip):
    loaded = qiskit.qasm2.loads(chip_problem(made_up_chip(gate="ECR"), rounds=1).to_qasm())
    library = qiskit.circuit.library
    for name, gate in (("sx", library.SXGate()), ("ecr", library.ECRGate())):
        assert qiskit.quantum_info.Operator(loaded.get_instructions(name)[0].operation).equiv(gate)


def test_the_noise_is_that_of_the_calibration(made_up_chip):
    problem = chip_problem(made_up_chip(uneven=0), rounds=2, scale=2)
    rates = {name: set() for name in ("DEPOLARIZE2", "M", "X_ERROR", "PAULI_CHANNEL_1")}
    for step in problem.circuit:
        rates.get(step.name, set()).add(tuple(step.gate_args_copy()))
    assert [rates[name] for name in ("DEPOLARIZE2", "M", "X_ERROR")] == [{(2 * 1.25 * 0.003,)}, {(0.02,)}, {(0.02,)}]
    # The longest wait is a reset's. Over it Z decays with T1, and X with T2.
    x, y, z = max(rates["PAULI_CHANNEL_1"])
    assert [1 - 2 * (x + y), 1 - 2 * (y + z)] == pytest.approx(np.exp([-2 * 1.592 / 300, -2 * 1.592 / 150]), rel=1e-9)
    assert not chip_problem(made_up_chip(), scale=0).faults


def test_the_best_placement_makes_the_fewest_errors(made_up_chip):
    path, rates = made_up_chip(uneven=2.5), []
    for rank in (0, "median", len(all_placements(Experiment(3, 1, "Z"), read_chip(path))) // 2 - 1):
        (row,) = hhqec.compare(chip_problem(path, rounds=2, placement=rank), ["exact"], shots=20_000)
        rates.append(row.errors)
    assert 1.1 * rates[0] < rates[1] < rates[2]


def test_placements_can_be_named_and_dead_parts_accepted(made_up_chip, run):
    second = chip_problem(made_up_chip(), placement=1)
    for named in (second.metadata["placement"], second.placement.qubits):
        assert chip_problem(made_up_chip(), placement=named).circuit == second.circuit
    made_up_chip(dead=[(20 + k, 21 + k) for k in (2, 6, 10)])
    with pytest.raises(InputError, match=r"No placement .* coupler (22-23|26-27|30-31).*allow_dead=true"):
        run("circuit", "calibration=toy.csv out=x.stim")
    assert "Warning: it uses dead parts" in run(
        "evaluate", "calibration=toy.csv allow_dead=true decoders=[exact] shots=99"
    )
    assert "dead parts" in run("draw", "calibration=toy.csv") and Path("chip.png").stat().st_size > 20_000


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("calibration=toy.csv d=5", "fits nowhere"),
        ("calibration=toy.csv p=0.1", "use scale="),
        ("calibration=toy.csv placement=[1,2]", "row by row"),
        ("calibration=toy.csv placement=999", "a rank from 0"),
        ("calibration=toy.csv state=2", "0, 1"),
        ("calibration=toy.csv out=x.txt", "End it in .qpy"),
        ("state=1", "calibration=FILE"),
        ("out=x.qpy", "calibration=FILE"),
    ],
)
def test_mistakes_are_named(made_up_chip, run, words, message):
    made_up_chip()
    with pytest.raises(InputError, match=message):
        run("circuit", "out=x.stim", words)
    assert not list(Path().glob("x.*"))


def test_the_three_files_hold_one_circuit(made_up_chip, run):
    problem = chip_problem(made_up_chip(), rounds=2)
    for suffix in ("qpy", "qasm", "stim"):
        run("circuit", f"calibration=toy.csv rounds=2 out=x.{suffix}")
    with Path("x.qpy").open("rb") as file:
        (circuit,) = pytest.importorskip("qiskit.qpy").load(file)
    assert circuit == qiskit.QuantumCircuit.from_qasm_file("x.qasm")
    assert circuit.count_ops()["barrier"] == problem.circuit.num_ticks
    assert stim.Circuit.from_file("x.stim").approx_equals(problem.circuit, atol=1e-6)


@pytest.mark.parametrize(
    ("name", "keys", "present", "absent"),
    [
        ("FakeMiami", {}, {"measure"}, {"reset"}),
        ("FakeBoston", {"mid_circuit": True}, {"measure", "measure_2", "reset_2"}, {"reset"}),
        ("FakeKingston", {"mid_circuit": True}, {"measure", "measure_2", "reset"}, {"reset_2"}),
    ],
)
@pytest.mark.slow
def test_newer_chips_pass_the_runtimes_check(name, keys, present, absent, tmp_path):
    backend = getattr(pytest.importorskip("qiskit_ibm_runtime.fake_provider"), name)()
    problem = chip_problem(backend, rounds=2, **keys)
    circuit = problem.to_qiskit()
    assert not pytest.importorskip("qiskit_ibm_runtime.utils.utils").is_isa_circuit(circuit, backend.target)
    assert present <= set(circuit.count_ops()) and absent.isdisjoint(circuit.count_ops())
    assert chip_problem(backend.properties(), rounds=2, **keys).experiment == problem.experiment
    if keys:
        assert problem.flip_rates[-1] != chip_problem(backend, rounds=2).flip_rates[-1]
    else:
        with pytest.raises(InputError, match="has no reset"):
            chip_problem(backend, resets=True)


def test_the_pulses_of_decoupling_are_modelled_or_said_to_be_missing(made_up_chip):
    plain, decoupled = (chip_problem(made_up_chip(), decoupling=each) for each in (False, True))
    assert "decoupling=true" in plain.remarks[-1] and "decoupling" not in "".join(decoupled.remarks)
    assert 1.02 < sum(decoupled.faults.values()) / sum(plain.faults.values()) < 1.2
