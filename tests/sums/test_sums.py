"""The exact and the pruned sum, against brute force, the table, and the shared reference."""

import csv
from itertools import product

import numpy as np
import pytest
import stim
import torch

import hhqec
from hhqec.codes import gf2
from hhqec.node.step_counts import OperationCounter
from hhqec.problems.faults import to_dem
from hhqec.sums import pruned
from hhqec.sums.outlook import Potentials
from hhqec.sums.pruned_plain import plain_pruned_sum
from hhqec.sums.table import joint_table


def random_problem(seed, rates=(1e-5, 0.01, 0.1, 0.3, 0.5, 0.8)):
    """Hyperedges, one to three observables, faults that no detector sees, and detectors that no fault touches."""
    generator = np.random.default_rng(seed)
    detectors, observables = generator.integers(1, 7), generator.integers(1, 4)
    symptoms = [tuple(np.flatnonzero(generator.random(detectors + observables) < 0.3)) for _ in range(10)]
    faults = [(generator.choice(rates), [symptom]) for symptom in symptoms if symptom]
    return hhqec.Problem.from_dem(to_dem(faults, detectors, observables))


def every_shot(problem):
    return gf2.to_bits(torch.arange(2**problem.num_detectors), problem.num_detectors)


def brute_force(problem, rates):
    joint = np.zeros(2 ** (problem.num_detectors + problem.num_observables))
    masks = np.array([sum(1 << k for k in symptom) for symptom in problem.faults])
    for happened in map(np.array, product([False, True], repeat=len(masks))):
        joint[np.bitwise_xor.reduce(masks[happened])] += np.where(happened, rates, 1 - rates).prod()
    return joint.reshape(-1, 2**problem.num_detectors).T


def both_forms(layer):
    return layer, lambda shots, rates: layer.in_torch(shots.device)(shots, torch.atleast_2d(rates))


@pytest.mark.parametrize("seed", range(25))
def test_the_sums_equal_brute_force(seed):
    problem = random_problem(seed)
    layer, shots = hhqec.ExactSum(problem), every_shot(problem)
    expected = brute_force(problem, layer.rates.numpy())
    for form in both_forms(layer):
        assert form(shots, layer.rates).exp().numpy() == pytest.approx(expected, rel=1e-9, abs=0)

    # A search that prunes may miss explanations of a shot that would take years to come up.
    possible = expected.sum(1) > 1e-9
    posterior = expected[possible] / expected[possible].sum(1, keepdims=True)
    classes = gf2.to_bits(torch.arange(expected.shape[1]), problem.num_observables).numpy()
    trellis = hhqec.load_decoder("trellis:65536", problem)
    assert trellis.probabilities(shots[possible]) == pytest.approx(posterior @ classes, abs=1e-3)
    flips, confidence = trellis.decode_with_confidence(shots[possible])
    assert confidence == pytest.approx(posterior.max(1), abs=1e-3)
    assert posterior[np.arange(len(flips)), gf2.to_integers(torch.tensor(flips))] == pytest.approx(confidence, abs=1e-3)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("each_shot", [False, True])
def test_gradients(seed, each_shot):
    problem = random_problem(seed, rates=(0.05, 0.2, 0.7) if seed else (0.5, 0.1))
    layer, shots = hhqec.ExactSum(problem), problem.sampler().sample(11, 0).detectors
    rates = layer.rates * torch.linspace(0.8, 1, 11)[:, None] if each_shot else layer.rates.clone()
    if each_shot:
        assert torch.allclose(layer(shots, rates)[3], layer(shots, rates[3])[3])
    for form in both_forms(layer):
        assert torch.autograd.gradcheck(
            lambda p, form=form: form(shots, p).exp(), rates.requires_grad_(), fast_mode=True
        )


def test_exclusive_channels_are_summed_as_such():
    lines = "HERALDED_ERASE(0.1) 0 1 2\nM 0 1 2\nDETECTOR rec[-4]\nDETECTOR rec[-5]\nDETECTOR rec[-6]\n"
    checks = "DETECTOR rec[-1] rec[-2]\nDETECTOR rec[-2] rec[-3]\nOBSERVABLE_INCLUDE(0) rec[-1]"
    problem = hhqec.Problem.from_circuit(stim.Circuit(lines + checks))
    layer = hhqec.ExactSum(problem)
    for form in both_forms(layer):
        joint = form(every_shot(problem), layer.rates).exp()
        assert joint.amin(1).sum().item() == pytest.approx(0.1**3 / 2)
        assert joint.numpy() == pytest.approx(joint_table(problem))


def test_every_published_optimum(shared):
    """Past 16 detectors, the sum is held to the table, which gives those optima in test_baselines.py."""
    for row in csv.DictReader((shared / "optimum.csv").read_text().splitlines()):
        p, d = float(row["p"]), int(row["d"])
        flips = p if float(row["syndrome_flip"]) else 0
        problem = hhqec.make_problem(row["noise"], d=d, p=p, p_stabilizer=flips, p_measure=flips)
        if problem.num_detectors <= 16:
            joint = hhqec.ExactSum(problem)(every_shot(problem)).exp()
            assert 1 - joint.amax(1).sum().item() == pytest.approx(float(row["logical_error_rate"]), rel=1e-6), row
        elif p == 0.005:
            shots = torch.randint(2, (200, problem.num_detectors), generator=torch.Generator().manual_seed(0))
            expected = joint_table(problem)[gf2.to_integers(shots)]
            assert hhqec.ExactSum(problem)(shots).exp().numpy() == pytest.approx(expected, rel=1e-9, abs=0)


def reference(shared, d, basis, count):
    name = f"d={d},p=0.001,b={basis},g=cx,r={3 * d}"
    problem = hhqec.Problem.from_circuit(shared / f"heavy-hex-demo/{name}.stim")
    arrays = np.load(shared / f"reference/{name}.npz")
    shots = np.unpackbits(arrays["detectors"][:count], axis=1, count=problem.num_detectors, bitorder="little")
    return problem, shots, arrays["logit"][:count]


@pytest.mark.parametrize("basis", "XZ")
def test_the_log_odds_of_the_reference(shared, basis):
    problem, shots, expected = reference(shared, 3, basis, 2000)
    joint = hhqec.ExactSum(problem)(torch.from_numpy(shots))
    assert (joint[:, 1] - joint[:, 0]).numpy() == pytest.approx(expected, abs=1e-3)


def test_trellis_is_near_the_reference(shared):
    problem, shots, logits = reference(shared, 5, "Z", 10_000)
    doubt = 1 / (1 + np.exp(np.abs(logits)))
    agrees = hhqec.load_decoder("trellis", problem).decode_batch(shots)[:, 0] == (logits > 0)
    assert np.where(agrees, doubt, 1 - doubt).sum() <= 1.01 * doubt.sum()


@pytest.mark.parametrize("p", [1e-5, 0.1])
@pytest.mark.slow
def test_a_thousand_rounds_against_a_closed_form(p):
    """A chain of detectors has two explanations: some set of its links, and all the others."""
    text = f"error({p}) D0 L0\nrepeat 1000 {{\nerror({p}) D0 D1\nshift_detectors 1\n}}\nerror({p}) D0"
    links = torch.zeros(3, 1002, dtype=torch.uint8)
    links[1, 1:1002:2], links[2, 5:1002:2] = 1, 1
    weights = links.sum(1, keepdim=True).double()
    weights = torch.cat([weights, 1002 - weights], dim=1)
    expected = weights * np.log(p) + (1002 - weights) * np.log1p(-p)
    layer = hhqec.ExactSum(stim.DetectorErrorModel(text))
    for form in both_forms(layer):
        found = form(links[:, 1:] ^ links[:, :-1], layer.rates)
        assert torch.allclose(found[1:], expected[1:], rtol=1e-10) and torch.allclose(found[0, 0], expected[0, 0])


@pytest.mark.slow
def test_a_thousand_rounds_of_the_flag_circuit_are_no_wider_and_agree_with_the_pruned_sum():
    short, long = (hhqec.make_problem("circuit", d=3, p=1e-5, rounds=rounds) for rounds in (5, 1000))
    layer, shots = hhqec.ExactSum(long), long.sampler(boost=30).sample(8, 0).detectors
    assert layer.width <= hhqec.ExactSum(short).width
    exact = layer(shots).softmax(1)[:, 1].numpy()
    assert hhqec.load_decoder("trellis:16384", long).probabilities(shots)[:, 0] == pytest.approx(exact, abs=0.02)


def test_it_runs_on_meta_tensors():
    layer = hhqec.ExactSum(hhqec.make_problem("circuit", d=3, p=0.001, rounds=1)).to("meta")
    rates = layer.rates.clone().requires_grad_()
    joint = layer(torch.zeros(5, 12, dtype=torch.uint8, device="meta"), rates)
    joint.sum().backward()
    assert joint.shape == (5, 2) and rates.grad.is_meta


@pytest.mark.parametrize("each_shot", [False, True])
def test_a_device_gets_few_operations_for_each_detector(each_shot):
    layer = hhqec.ExactSum(problem := hhqec.make_problem("circuit", d=3, p=0.001, rounds=9)).to("meta")
    shots = torch.zeros(256, problem.num_detectors, dtype=torch.uint8, device="meta")
    rates = (layer.rates.expand(256, -1) if each_shot else layer.rates).clone().requires_grad_()
    layer(shots)
    with OperationCounter() as counter:
        layer(shots, rates).sum().backward()
    assert counter.operations <= 25 * problem.num_detectors and not counter.uploads


@pytest.mark.parametrize("rate", [-0.1, 1.5, float("nan")])
def test_a_rate_must_be_a_probability(rate):
    layer = hhqec.ExactSum(stim.DetectorErrorModel("error(0.1) D0 L0\nerror(0.2) D0"))
    with pytest.raises(hhqec.InputError, match="from 0 to 1"):
        layer(torch.tensor([[1]]), torch.tensor([0.1, rate]))


def test_exclusive_rates_must_add_up_to_one_at_most():
    layer = hhqec.ExactSum(stim.Circuit("HERALDED_ERASE(0.1) 0\nDETECTOR rec[-1]\nM 0\nOBSERVABLE_INCLUDE(0) rec[-1]"))
    with pytest.raises(hhqec.InputError, match=r"add up to 1\.2"):
        layer(torch.tensor([[1]]), torch.tensor([0.6, 0.6]))


def test_float32_rates_keep_a_class_of_tiny_odds_possible():
    layer = hhqec.ExactSum(hhqec.make_problem("phaseflip", d=15, p=1e-7))
    shots = torch.zeros(1, 14)
    single, double = layer(shots, layer.rates.float()), layer(shots)
    assert single.dtype == torch.float32 and double[0, 1] < -150 and torch.allclose(single.double(), double, atol=1e-3)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_rate_of_one_half_stays_in_the_compiled_form(dtype):
    problem = random_problem(3, rates=(0.5, 0.499, 0.1))
    layer, shots = hhqec.ExactSum(problem), problem.sampler().sample(20, 0).detectors
    rates = layer.rates.to(dtype).requires_grad_()
    compiled = layer.unchecked(shots, rates)
    assert "Compiled" in type(compiled.grad_fn).__name__
    in_torch = layer.in_torch(shots.device)(shots, rates[None])
    slopes = [torch.autograd.grad(joint.logsumexp(1).sum(), rates)[0] for joint in (compiled, in_torch)]
    assert torch.allclose(*slopes, atol=1e-4, rtol=1e-4)


@pytest.mark.parametrize("states", [64, 4096])
def test_the_compiled_pruned_sum_is_held_to_the_plain_one(states):
    """With room for every state both are exact. With little, they still agree on all but doubtful shots."""
    problem = hhqec.make_problem("circuit", d=3, p=0.004, rounds=1 if states > 64 else 2)
    shots = problem.sampler().sample(25, 0).detectors.numpy()
    plain = [plain_pruned_sum(problem.faults, shot, states).get((0,), 0.0) for shot in shots]
    compiled = pruned.PrunedSum(problem.faults, problem.num_detectors, 1).one_pass(shots, states).probabilities[:, 0]
    assert compiled == pytest.approx(plain, abs=1e-3 if states > 64 else 0.1) and max(plain) > 0.5


def test_dead_shots_are_tried_again_and_never_answered_silently(monkeypatch):
    """The cheap way to explain D0 leads nowhere, which one state cannot foresee."""
    text = "error(0.3) D0 D1\nerror(0.3) D1 D2 D3\nerror(0.3) D2 D4\nerror(0.3) D3 D5\nerror(1e-9) D0 L0"
    decoder = hhqec.load_decoder("trellis:1", stim.DetectorErrorModel(text))
    assert decoder.decode([1, 0, 0, 0, 0, 0]).tolist() == [1]
    monkeypatch.setattr(pruned, "MOST_EFFORT", 4)
    with pytest.raises(hhqec.InputError, match="finds no faults"):
        decoder._sum(np.array([[0, 0, 0, 0, 0, 1]], np.uint8), pruned.Search.of(1))


def test_trellis_takes_the_colour_code():
    circuit = stim.Circuit.generated("color_code:memory_xyz", distance=3, rounds=3, after_clifford_depolarization=0.01)
    trellis, exact = hhqec.compare(circuit, ["trellis", "exact"], shots=20_000)
    assert trellis.errors <= 1.01 * exact.errors


@pytest.mark.slow
def test_trellis_takes_keys_of_several_words():
    wide = (
        "error(0.01) L0 "
        + " ".join(f"D{k}" for k in range(150))
        + "".join(f"\nerror(0.01) D{k} L{k}" for k in range(150))
    )
    problem = hhqec.Problem.from_dem(stim.DetectorErrorModel(wide))
    assert hhqec.compare(problem, ["trellis"], shots=300)[0].errors == 0


@pytest.mark.slow
def test_a_long_experiments_copy_of_the_outlook_gives_the_same_sums():
    """These rounds are past the size at which the outlook is copied, and the exact sum is the judge."""
    problem = hhqec.make_problem("phenomenological", d=3, p=0.0002, rounds=9000, channel="depolarizing")
    shots = problem.sampler().sample(20, 0).detectors.numpy()
    pruned, exact = (hhqec.load_decoder(name, problem) for name in ("trellis", "exact"))
    assert not Potentials.make(pruned._sum._frontier).by_shot.flags.f_contiguous
    assert pruned.probabilities(shots) == pytest.approx(exact.probabilities(shots), abs=0.02)


def test_a_large_wide_model_is_refused_from_its_first_faults(monkeypatch):
    monkeypatch.setattr("hhqec.sums.exact._FIRST_FAULTS", 9000)
    problem = hhqec.make_problem("circuit", d=15, p=0.001, rounds=8)
    with pytest.raises(hhqec.InputError, match="width is over"):
        hhqec.load_decoder("exact", problem)
    assert "faults" not in vars(problem)
