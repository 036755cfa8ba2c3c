from itertools import product

import numpy as np
import pytest
import torch

import hhqec
from hhqec.sums.table import joint_table

NOISES = {
    "biased": ("pauli", {"bias_z": 30}),
    "with no Y, so not independent": ("pauli", {"bias_x": 1, "bias_y": 0, "bias_z": 2}),
    "only Y": ("pauli", {"bias_x": 0, "bias_z": 0}),
    "damping": ("damping", {}),
    "amplitude damping alone": ("damping", {"p_phase": 0}),
}
P = 0.02
PAULIS = np.array([[[1, 0], [0, 1]], [[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]])


def chances(noise, options):
    """Of I, X, Y and Z. For damping they are twirled from the Kraus operators of eleven steps."""
    if noise == "pauli":
        weights, p_cycle = np.array([options.get(f"bias_{k}", 1) for k in "xyz"]), 1 - (1 - P) ** 11
        return np.array([1 - p_cycle, *(p_cycle * weights / weights.sum())])
    phase, images = options.get("p_phase", P), PAULIS
    amplitude_damping = np.array([[[1, 0], [0, (1 - P) ** 0.5]], [[0, P**0.5], [0, 0]]])
    phase_damping = np.array([[[1, 0], [0, (1 - phase) ** 0.5]], [[0, 0], [0, phase**0.5]]])
    for kraus in [amplitude_damping, phase_damping] * 11:
        images = np.einsum("kab,pbc,kdc->pad", kraus, images, kraus.conj())
    kept = np.einsum("pab,pba->p", PAULIS, images).real / 2
    return np.array([[1, 1, 1, 1], [1, 1, -1, -1], [1, -1, 1, -1], [1, -1, -1, 1]]) @ kept / 4


def brute_force(noise, options):
    """The probability of each syndrome and class, over all 4^9 errors."""
    code, errors = hhqec.HeavyHexCode(3), np.array(list(product(range(4), repeat=9)))
    x, z = np.isin(errors, (1, 2)).astype(int), np.isin(errors, (2, 3)).astype(int)
    bits = np.column_stack(
        [
            x @ code.logical_z.numpy(),
            z @ code.logical_x.numpy(),
            x @ code.z_stabilizers.numpy().T,
            z @ code.x_stabilizers.numpy().T,
        ]
    )
    return np.bincount(bits % 2 @ 2 ** np.arange(8), chances(noise, options)[errors].prod(1), 256).reshape(64, 4)


@pytest.mark.parametrize("name", NOISES)
def test_the_sums_and_the_sampler_agree_with_brute_force(name):
    noise, options = NOISES[name]
    problem, expected = hhqec.make_problem(noise, d=3, p=P, **options), brute_force(noise, options)
    syndromes = torch.arange(64)[:, None] >> torch.arange(6) & 1
    assert joint_table(problem) == pytest.approx(expected, abs=1e-12)
    assert hhqec.ExactSum(problem)(syndromes).exp().numpy() == pytest.approx(expected, abs=1e-12)
    for labels in (None, "reduce"):
        batch = problem.sampler(labels=labels).sample(300_000, 0)
        seen = np.bincount(
            torch.cat([batch.observables, batch.detectors], 1).numpy() @ 2 ** np.arange(8), minlength=256
        )
        assert (np.abs(seen - 300_000 * expected.ravel()) <= 5 * np.sqrt(300_000 * expected.ravel()) + 1).all()
    assert torch.equal(batch.labels, problem.correction(batch.detectors, batch.observables))


@pytest.mark.parametrize("name", ["with no Y, so not independent", "damping"])
def test_repeated_rounds_are_exact_also_from_a_file(name, tmp_path):
    """With a perfect syndrome, two rounds are two independent cycles."""
    noise, options = NOISES[name]
    problem = hhqec.make_problem(
        "phenomenological", d=3, p=P, rounds=2, channel=noise, p_measure=0, p_stabilizer=0, **options
    )
    one = brute_force(noise, options)
    expected = np.stack(
        [sum(np.outer(one[:, a], one[:, a ^ total]) for a in range(4)).ravel() for total in range(4)], 1
    )
    trainer = hhqec.TrainerConfig(validation_shots=10)
    hhqec.fit(problem, trainer=trainer, progress=False).save(tmp_path / "file")
    for each in (problem, hhqec.load_decoder(tmp_path / "file").problem):
        assert joint_table(each)[: 64 * 64] == pytest.approx(expected, abs=1e-12)


def test_training_says_that_damping_is_an_approximation(run):
    output = run("train", "noise=damping noise.p_phase=0.02 trainer.steps=200 shots=20000 out=run")
    assert "an approximation" in output
    neural, exact = hhqec.compare(hhqec.load_decoder("run").problem, ["run", "exact"])
    assert neural.errors < 1.02 * exact.errors


@pytest.mark.parametrize(
    ("noise", "options", "message"),
    [
        ("pauli", {"bias_x": 0, "bias_y": 0, "bias_z": 0}, "no proportion"),
        ("pauli", {"bias_x": -1}, "out of range"),
        ("damping", {"p_phase": 2}, "probability"),
        ("phenomenological", {"bias_z": 2}, "does not apply"),
    ],
)
def test_mistakes_are_named(noise, options, message):
    with pytest.raises(hhqec.InputError, match=message):
        hhqec.make_problem(noise, d=3, p=0.01, **options)
