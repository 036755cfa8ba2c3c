"""Small files of the kinds that users bring, each with its right result."""

import csv
import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import sinter
import stim

import hhqec
from hhqec import InputError

FIXTURES = Path(__file__).parents[1] / "fixtures"
AWKWARD = "circuit=noise=bitflip,p=0.1.stim"
pytestmark = pytest.mark.usefixtures("cases")


def errors(run, words):
    run("evaluate", words, "out=counts")
    return [row.errors for row in sinter.read_stats_from_csv_files("counts/stats.csv")]


def crossings():
    lines = csv.DictReader(Path("report/thresholds.csv").read_text().splitlines())
    return [float(line["p"] or "nan") for line in lines if line["kind"] == "crossing"]


def test_erasures_exclude_each_other(run):
    assert errors(run, "circuit=erase.stim decoders=[exact] shots=2000000") == [pytest.approx(1000, abs=130)]


def test_an_observable_that_is_not_measured_is_not_scored(run):
    words = "circuit=pauli.stim measurements=pauli_measurements.01"
    output = run("predict", "decoder=exact out=flips.01", words)
    assert "do not hold" in output and "error rate" not in output and Path("flips.01").exists()
    assert "(0 of 200 shots)" in run("predict", "decoder=exact obs=flips.01", words)
    for verb, more in (("predict", "decoder=exact"), ("evaluate", "")):
        with pytest.raises(InputError, match="do not hold"):
            run(verb, words, more)
    with pytest.raises(InputError, match="needs the true observable flips"):
        run("train", words, "model=recurrent")


def test_shots_that_do_not_look_like_the_model_get_a_warning(run):
    """The padding of a b8 file passes for an appended observable."""
    shots = hhqec.make_problem("bitflip", d=3, p=0.01).sampler().sample(2000, 0).detectors
    np.packbits(shots, axis=1, bitorder="little").tofile("dets.b8")
    output = run("predict", "decoder=bitflip_d3 dets=dets.b8 appended=true")
    assert "observable 0 never flips" in output and "other rates than its own" in output


@pytest.mark.parametrize("stored", [False, True])
def test_a_name_is_only_a_label(run, stored):
    if stored:
        shutil.copytree(FIXTURES / "v1/runs/named", "run")
    output = run("train", AWKWARD, "trainer.steps=5 shots=1000 baselines=[matching] out=run")
    assert ("finished already" in output) == stored
    run("predict", "decoder=run dets=events.01 out=flips.01")
    assert Path("flips.01").read_text().split() == ["0", "1", "0", "0"]
    metadata = hhqec.load_decoder("run").problem.metadata
    assert (metadata["noise"], metadata["file_noise"], metadata["p"]) == ("user_circuit", "bitflip", 0.1)


@pytest.mark.parametrize("name", ["belief_matching", "matching", "exact"])
def test_a_noiseless_circuit_is_named_as_the_cause(run, name):
    with pytest.raises(InputError, match=r"ideal\.stim has no noise"):
        run("predict", f"decoder={name} circuit=ideal.stim dets=events.01 out=flips.01")


def test_a_graph_is_matched_as_it_is(run):
    assert max(errors(run, "circuit=pair.stim decoders=[matching,correlated,union_find,exact] shots=20000")) < 10


def test_flag_matching_is_no_worse_without_flags(run):
    matching, *others = errors(run, "circuit=cnot.stim decoders=[matching,flag_matching,belief_matching] shots=50000")
    assert max(others) <= 1.05 * matching < 300


def test_rates_per_round_count_the_observables(run):
    line = next(line for line in run("evaluate", "dem=r=6.dem shots=200000").splitlines() if "matching" in line)
    assert float(line.split()[-1]) == pytest.approx(0.198, abs=0.002)


@pytest.mark.parametrize(
    ("words", "expected"),
    [
        ("saturated.csv", [0.0017]),
        ("qubit_count.csv", [0.01]),
        ("distance_key.csv", [0.009, 0.009]),
        ("noise_key.csv p_key=noise", [0.009, 0.009]),
        ("job_ids.csv", [0.009, 0.009]),
    ],
)
def test_thresholds_of_ordinary_files(run, words, expected):
    run("report", f"stats={words}")
    assert (
        crossings() == pytest.approx(expected, rel=0.025)
        and len(set(Path("report").glob("*.png")) - set(Path("report").glob("*_comparison.png"))) == 1
    )


def test_an_unknown_job_key_is_named_and_can_be_ignored(run):
    Path("tags.csv").write_text(Path("job_ids.csv").read_text().replace('""job""', '""tag""').replace("_0.0", "x"))
    with pytest.raises(InputError, match=r"tag has \d+ values\. Add ignore=\[tag\]"):
        run("report", "stats=tags.csv")
    assert not Path("report").exists()
    run("report", "stats=tags.csv ignore=[tag] where=[d=3,d=5,p<0.02]")
    assert crossings() == pytest.approx([0.009], rel=0.025)


def test_counts_may_have_a_decimal_point_but_not_be_probabilities(run):
    assert "of 100 shots" in run("predict", "decoder=exact circuit=two.stim measurements=counts_with_point.json")
    with pytest.raises(InputError, match="may hold probabilities"):
        hhqec.read_measurements({"00": 0.9, "01": 0.1}, "two.stim")


def test_iq_points_are_recognised(run):
    with pytest.raises(InputError, match=r"IQ points.*clouds"):
        run("predict", "decoder=exact circuit=two.stim measurements=kerneled.json")


def test_registers_all_takes_the_jobs_order():
    circuit = stim.Circuit("M(0.1) 0 1 2\nDETECTOR rec[-3]\nDETECTOR rec[-2]\nOBSERVABLE_INCLUDE(0) rec[-1]")
    job = {"results": [{"header": {"creg_sizes": [["z", 1], ["a", 2]]}, "data": {"memory": ["0x1"]}}]}
    assert hhqec.read_measurements(job, circuit, registers="all")[0].tolist() == [[1, 0]]
    assert hhqec.read_measurements(job, circuit, registers=["a", "z"])[0].tolist() == [[0, 0]]


@pytest.mark.slow
def test_a_square_lattice_is_searched_whole():
    assert min(hhqec.chip_problem("square_top_row_dead.csv").placement.qubits) >= 10
    problem = hhqec.chip_problem("square_good_bottom_half.csv")
    assert min(problem.placement.qubits) >= 50
    assert hhqec.compare(problem, ["matching"], shots=20_000)[0].errors == pytest.approx(0.077 * 20_000, rel=0.1)
    # The same patch five rows up is a poor one, which no search would offer.
    top = min(problem.placement.qubits) // 10 * 10
    moved = [qubit - top for qubit in problem.placement.qubits]
    for named in (moved, moved[:9], sorted(moved)):
        assert set(named) <= set(hhqec.chip_problem("square_good_bottom_half.csv", placement=named).placement.qubits)


def test_each_coupler_keeps_its_own_gate():
    problem, listed = (
        hhqec.chip_problem("mixed_cx_ecr.json", rounds=1),
        json.loads(Path("mixed_cx_ecr.json").read_text()),
    )
    simulator = pytest.importorskip("qiskit_aer").AerSimulator(method="stabilizer")
    circuit = problem.to_qiskit()
    used = {
        (step.name, *(circuit.find_bit(q).index for q in step.qubits)) for step in circuit.data if len(step.qubits) == 2
    }
    assert used <= {(gate["gate"], *gate["qubits"]) for gate in listed["gates"]} and {name for name, *_ in used} == {
        "cx",
        "ecr",
    }
    assert not np.hstack(hhqec.read_measurements(simulator.run(circuit, shots=20).result(), problem)).any()
