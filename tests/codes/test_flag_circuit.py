import pytest

import hhqec


@pytest.mark.parametrize("basis", "XZ")
@pytest.mark.parametrize("d", [3, 5, 7])
def test_detectors_are_deterministic_and_the_distance_is_d(d, basis):
    circuit = hhqec.make_problem("circuit", d=d, p=0.001, rounds=3, basis=basis).circuit
    assert not circuit.without_noise().compile_detector_sampler().sample(50, append_observables=True).any()
    assert len(circuit.shortest_graphlike_error()) == d
    assert len(set(map(tuple, circuit.get_detector_coordinates().values()))) == circuit.num_detectors


@pytest.mark.parametrize("basis", "XZ")
@pytest.mark.parametrize("d", [3, *(pytest.param(d, marks=pytest.mark.slow) for d in (5, 7))])
def test_matching_agrees_with_the_published_circuits(shared, d, basis):
    ours = hhqec.make_problem("circuit", d=d, p=0.001, rounds=3 * d, basis=basis)
    theirs = hhqec.Problem.from_circuit(shared / f"heavy-hex-demo/d={d},p=0.001,b={basis},g=cx,r={3 * d}.stim")
    errors = []
    for problem in (ours, theirs):
        batch = problem.sampler().sample(30_000, seed=0)
        errors.append((hhqec.load_decoder("matching", problem).decode_batch(batch.detectors) != batch[1].numpy()).sum())
    assert errors[0] == pytest.approx(errors[1], rel=0.2)


def test_each_rate_can_be_set_apart():
    rates = {"p_gate1": 0.01, "p_gate2": 0.02, "p_idle": 0.03, "p_reset": 0.04, "p_measure": 0.05}
    circuit = hhqec.make_problem("circuit", d=3, p=0, rounds=1, **rates).circuit
    found = {(op.name, *op.gate_args_copy()) for op in circuit if op.name.startswith(("DEPOL", "X_ERROR", "M"))}
    assert found == {
        ("DEPOLARIZE1", 0.01),
        ("DEPOLARIZE2", 0.02),
        ("DEPOLARIZE1", 0.03),
        ("X_ERROR", 0.04),
        ("M", 0.05),
    }
