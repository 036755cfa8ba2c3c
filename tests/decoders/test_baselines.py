import csv
from pathlib import Path

import numpy as np
import pymatching
import pytest
import stim
import torch

import hhqec
from hhqec.base.errors import UnsupportedProblemError
from hhqec.codes import gf2
from hhqec.sums.table import joint_table

MATCHERS = ["matching", "correlated", "flag_matching", "belief_matching", "union_find"]


def errors_of(name, problem, shots):
    batch = problem.sampler().sample(shots, seed=5)
    return int((hhqec.load_decoder(name, problem).decode_batch(batch.detectors) != batch[1].numpy()).any(1).sum())


@pytest.mark.slow
def test_exact_reproduces_every_published_optimum(shared):
    rows = list(csv.DictReader((shared / "optimum.csv").read_text().splitlines()))
    assert len(rows) == 96
    for row in rows:
        p = float(row["p"])
        flips = p if float(row["syndrome_flip"]) else 0
        problem = hhqec.make_problem(row["noise"], d=int(row["d"]), p=p, p_stabilizer=flips, p_measure=flips)
        table = joint_table(problem)
        optimum = 1 - np.maximum.reduce(list(table.T)).sum()
        assert optimum == pytest.approx(float(row["logical_error_rate"]), rel=1e-6), row


@pytest.mark.parametrize(
    ("noise", "d", "flips", "optimum"),
    [
        ("bitflip", 7, 0, 0.020447243),
        ("bitflip", 5, 0.005, 0.077003792),
        ("phaseflip", 7, 0, 0.094945532),
        ("depolarizing", 5, 0, 0.030173063),
    ],
)
def test_sampled_rates_agree_with_the_optimum(noise, d, flips, optimum):
    problem = hhqec.make_problem(noise, d=d, p=0.005, p_stabilizer=flips, p_measure=flips)
    assert errors_of("exact", problem, 200_000) == pytest.approx(200_000 * optimum, abs=4 * (200_000 * optimum) ** 0.5)


def test_table_equals_a_sum_over_all_errors():
    problem = hhqec.make_problem("bitflip", d=3, p=0.1, steps=1)
    errors, expected = gf2.to_bits(torch.arange(512), 9).numpy().astype(int), np.zeros((16, 2))
    for error in errors:
        syndrome = problem.code.z_stabilizers.numpy() @ error % 2
        expected[syndrome @ [1, 2, 4, 8], error[:3].sum() % 2] += 0.1 ** error.sum() * 0.9 ** (9 - error.sum())
    assert joint_table(problem) == pytest.approx(expected)


def test_exact_reaches_d_15_and_refuses_with_the_width():
    problem = hhqec.make_problem("depolarizing", d=15, p=0.005)
    assert errors_of("exact", problem, 1000) < 0.8 * errors_of("matching", problem, 1000)
    with pytest.raises(UnsupportedProblemError, match=r"its width is 2\d"):
        hhqec.load_decoder("exact", hhqec.make_problem("circuit", d=5, p=0.001))


def test_exact_takes_a_small_problem_that_is_too_wide_to_sum():
    text = "error(0.1) L0 " + " ".join(f"D{k}" for k in range(21))
    assert hhqec.load_decoder("exact", stim.DetectorErrorModel(text)).decode([1] * 21).tolist() == [1]


def test_baselines_on_the_code_are_near_the_optimum():
    problem = hhqec.make_problem("depolarizing", d=5, p=0.005)
    errors = {name: errors_of(name, problem, 30_000) for name in ("exact", "correlated", "matching", "union_find")}
    assert errors["exact"] < errors["correlated"] < errors["matching"] <= errors["union_find"] < 1.6 * errors["exact"]
    noisy = hhqec.make_problem("bitflip", d=5, p=0.005, p_measure=0.005, p_stabilizer=0.005)
    assert errors_of("matching", noisy, 30_000) < 1.05 * errors_of("exact", noisy, 30_000)


def test_matching_is_pymatching(flag_problem):
    shots = flag_problem.sampler().sample(3000, 0).detectors.numpy()
    expected = pymatching.Matching.from_detector_error_model(flag_problem.dem).decode_batch(shots)
    assert (hhqec.load_decoder("matching", flag_problem).decode_batch(shots) != expected).mean() < 0.002


def test_circuit_baselines_are_at_full_strength(shared):
    problem = hhqec.Problem.from_circuit(shared / "heavy-hex-demo/d=5,p=0.001,b=Z,g=cx,r=15.stim")
    for name, rate in {
        "matching": 0.0695,
        "correlated": 0.0219,
        "flag_matching": 0.0149,
        "belief_matching": 0.0125,
    }.items():
        assert errors_of(name, problem, 15_000) < 15_000 * rate + 3 * (15_000 * rate) ** 0.5, name


def test_correlated_avoids_the_split_where_it_is_worse():
    """At d=3 a flag can fire with either of two boundary edges of one detector, and PyMatching keeps only one."""
    problem = hhqec.make_problem("circuit", d=3, p=0.001, rounds=9)
    assert errors_of("correlated", problem, 10_000) < 1.15 * errors_of("matching", problem, 10_000)


@pytest.mark.parametrize("name", MATCHERS)
def test_hyperedges_are_refused_and_never_dropped(name):
    circuit = stim.Circuit.generated("color_code:memory_xyz", distance=3, rounds=3, after_clifford_depolarization=0.005)
    with pytest.raises(UnsupportedProblemError, match="matching would drop them"):
        hhqec.load_decoder(name, hhqec.Problem.from_dem(circuit.detector_error_model()))


@pytest.mark.parametrize("name", [*MATCHERS, "exact", "trellis"])
def test_noiseless_problems(name):
    assert errors_of(name, hhqec.make_problem("circuit", d=3, p=0, rounds=1), 10) == 0


def transversal_cnot(d, rounds, p):
    """Two repetition codes, with a CNOT between them after half of the rounds."""
    checks = " ".join(f"Z{q}*Z{q + 1}" for q in range(2 * d - 1) if q != d - 1)
    lines, width = [f"MPP {checks}"], 2 * (d - 1)
    for k in range(rounds):
        lines += [f"CX {q} {q + d}" for q in range(d) if k == rounds // 2]
        lines += [f"X_ERROR({p}) {' '.join(map(str, range(2 * d)))}", f"MPP({p * (k < rounds - 1)}) {checks}"]
        for check in range(-width, 0):
            control = f"rec[{check - width - d + 1}]" * (k == rounds // 2 and check > -d)
            lines.append(f"DETECTOR rec[{check}] rec[{check - width}] {control}")
    lines += [f"M 0 {d}", "OBSERVABLE_INCLUDE(0) rec[-2]", "OBSERVABLE_INCLUDE(1) rec[-1]"]
    return hhqec.Problem.from_circuit(stim.Circuit("\n".join(lines)))


@pytest.mark.parametrize(("d", "rounds"), [(3, 4), (7, 40)])
def test_no_baseline_loses_to_matching_on_a_circuit_without_flags(d, rounds):
    problem = transversal_cnot(d, rounds, 0.04)
    errors = {name: errors_of(name, problem, 8000) for name in MATCHERS[:4]}
    assert max(errors.values()) <= 1.05 * errors["matching"]


@pytest.mark.parametrize(
    "text",
    [
        "error(0.001) D0 L0\nerror(0.1) D0",
        "error(0.1) D0 L0 ^ D1\nerror(0.001) D0\nerror(0.001) D1 L0\nerror(0.001) D2 D3 ^ D4 D5",
    ],
)
def test_matching_keeps_the_likelier_edge_and_does_not_cut_one(text):
    problem = hhqec.Problem.from_dem(stim.DetectorErrorModel(text))
    assert errors_of("matching", problem, 10_000) <= errors_of("exact", problem, 10_000) + 30


def test_tesseract(flag_problem):
    tesseract = pytest.importorskip("tesseract_decoder")
    assert errors_of("tesseract", flag_problem, 1000) <= errors_of("matching", flag_problem, 1000)
    config = hhqec.load_decoder("tesseract", flag_problem)._decoder.config
    theirs = tesseract.make_tesseract_sinter_decoders_dict()["tesseract-short-beam"]
    for key in ("det_beam", "beam_climbing", "no_revisit_dets", "pqlimit"):
        assert getattr(config, key) == getattr(theirs, key)
    assert len(config.det_orders) == theirs.num_det_orders


def test_a_long_dense_graph_is_decoded_as_well_as_by_pymatching():
    text = (
        (Path(__file__).parents[1] / "fixtures/cases/long.dem").read_text().replace("0.04", "0.09").replace("400", "60")
    )
    problem = hhqec.Problem.from_dem(stim.DetectorErrorModel(text))
    ours, theirs = hhqec.compare(problem, ["flag_matching", "matching"], shots=600)
    assert 30 < ours.errors < 1.15 * theirs.errors
