from itertools import combinations, product

import numpy as np
import pytest
import torch

from hhqec import HeavyHexCode, InputError
from hhqec.codes import gf2
from hhqec.codes.labels import label


def supports(matrix):
    """Each row as the paper writes it: "11 12" is qubits (1,1) and (1,2) at d=5."""
    return sorted(" ".join(f"{q // 5 + 1}{q % 5 + 1}" for q in row.nonzero().flatten().tolist()) for row in matrix)


def rank(*matrices):
    return len(gf2.row_reduce(torch.vstack(matrices))[1])


def overlap(a, b):
    return torch.atleast_2d(a).long() @ torch.atleast_2d(b).long().T % 2


def random_errors(d, shots, p=0.3):
    return (torch.rand(shots, d * d, generator=torch.Generator().manual_seed(d)) < p).to(torch.uint8)


def test_operators_are_those_of_the_appendix():
    code = HeavyHexCode(5)
    x_gauges = "12 13 22 23,14 15 24 25,21 22 31 32,23 24 33 34,32 33 42 43,34 35 44 45,41 42 51 52,43 44 53 54"
    assert supports(code.x_gauges) == sorted(f"{x_gauges},11 12,13 14,52 53,54 55".split(","))
    squares = "11 12 21 22,13 14 23 24,22 23 32 33,24 25 34 35,31 32 41 42,33 34 43 44,42 43 52 53,44 45 54 55"
    assert supports(code.z_stabilizers) == sorted(f"{squares},15 25,35 45,21 31,41 51".split(","))
    assert supports(code.z_gauges) == sorted(f"{i}{j} {i + 1}{j}" for i in range(1, 5) for j in range(1, 6))
    assert supports(code.x_stabilizers) == [" ".join(f"{i}{j} {i}{j + 1}" for i in range(1, 6)) for j in range(1, 5)]
    assert supports([code.logical_z, code.logical_x]) == ["11 12 13 14 15", "11 21 31 41 51"]


@pytest.mark.parametrize("d", [3, 5, 7, 11])
def test_algebra(d):
    code = HeavyHexCode(d)
    assert not overlap(torch.vstack([code.z_stabilizers, code.logical_z]), code.x_gauges).any()
    assert not overlap(torch.vstack([code.x_stabilizers, code.logical_x]), code.z_gauges).any()
    assert overlap(code.logical_x, code.logical_z).item() == 1
    assert (rank(code.z_stabilizers), rank(code.x_stabilizers)) == ((d * d - 1) // 2, d - 1)
    # Stabilizers are products of gauges, and the numbers of classes are those of the paper's two tables.
    assert d * d - rank(code.x_gauges, code.x_stabilizers) == d * d - len(code.x_gauges) == (d * d + 1) // 2
    assert d * d - rank(code.z_gauges, code.z_stabilizers) == d * d - len(code.z_gauges) == d


@pytest.mark.parametrize("d", [3, 5])
def test_distance(d):
    code = HeavyHexCode(d)
    for checks, logical in ((code.z_stabilizers, code.logical_z), (code.x_stabilizers, code.logical_x)):
        columns = torch.vstack([checks, logical]).T.numpy()
        for weight in range(1, d + 1):
            flips = columns[np.array(list(combinations(range(d * d), weight)))].sum(1) % 2
            assert (~flips[:, :-1].any(1) & (flips[:, -1] == 1)).any() == (weight == d)


@pytest.mark.parametrize(("d", "pauli"), list(product([3, 5], "XZ")))
def test_representative_is_the_brute_force_minimum(d, pauli):
    code, errors, powers = HeavyHexCode(d), random_errors(d, 40), 2 ** np.arange(d * d)
    group = np.zeros(1, np.int64)
    for generator in code.gauges(pauli).numpy() @ powers:
        group = np.concatenate([group, group ^ generator])
    expected = [(group ^ error).min() for error in errors.numpy() @ powers]
    assert (code.representative(errors, pauli).numpy() @ powers).tolist() == expected


def test_worked_examples():
    code = HeavyHexCode(3)

    def on(*qubits):
        return torch.tensor([[int(q in qubits) for q in range(1, 10)]])

    assert torch.equal(code.representative(on(4, 7, 8), "X"), on(5))
    assert torch.equal(code.representative(on(2), "X"), on(1))
    assert torch.equal(code.representative(on(7), "Z"), on(1))


def test_representative_beyond_64_qubits_under_autocast():
    code, errors = HeavyHexCode(25), random_errors(25, 50, p=0.9)
    gauges = overlap(random_errors(25, 50)[:, : len(code.x_gauges)], code.x_gauges.T).byte()
    with torch.autocast("cpu", torch.bfloat16):
        moved = code.representative(errors ^ gauges, "X")
        parity = gf2.matmul(torch.ones(1, 625), torch.ones(625, 1))
    assert parity.item() == 1
    assert torch.equal(moved, code.representative(errors, "X"))
    assert torch.equal(overlap(moved, code.z_stabilizers), overlap(errors, code.z_stabilizers))


@pytest.mark.parametrize(("d", "pauli"), [(3, "X"), (5, "X"), (5, "Z"), (9, "Z")])
def test_search_equals_reduce(d, pauli):
    code, errors = HeavyHexCode(d), random_errors(d, 2000)
    assert torch.equal(label(code, errors, pauli, "search"), label(code, errors, pauli, "reduce"))


@pytest.mark.parametrize(("d", "pauli"), [(3, "X"), (5, "X"), (5, "Z"), (9, "X")])
def test_rank_gives_the_lightest_sample_of_each_class(d, pauli):
    code, errors = HeavyHexCode(d), random_errors(d, 1500, p=1.5 / d**2)
    classes = [tuple(row) for row in code.representative(errors, pauli).tolist()]
    lightest = {}
    for key, error in sorted(zip(classes, errors.tolist(), strict=True), key=lambda pair: pair[1][::-1]):
        lightest.setdefault(key, error)
    assert label(code, errors, pauli, "rank").tolist() == [lightest[key] for key in classes]


def test_search_refuses_what_is_out_of_reach():
    with pytest.raises(InputError, match=r"2\^24 .*labels=reduce"):
        label(HeavyHexCode(7), random_errors(7, 1), "X", "search")
