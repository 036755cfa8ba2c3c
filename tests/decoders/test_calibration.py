import numpy as np
import pytest
import stim

import hhqec
from hhqec.loading.by_name import ready_made


def assert_calibrated(decoder):
    """Within 10%, on fresh shots, for the shot as a whole and for the observables."""
    sampler, (predicted, observed) = decoder.problem.sampler(), np.zeros((2, 2))
    for seed in range(400):
        detectors, actual, _ = sampler.sample(10_000, seed)
        flips, confidence = decoder.decode_with_confidence(detectors)
        wrong = flips != actual.numpy()
        apart = np.abs(flips - decoder.probabilities(detectors)) if flips.shape[1] > 1 else 1 - confidence
        predicted += (1 - confidence).sum(), apart.sum()
        observed += wrong.any(1).sum(), wrong.sum()
        if observed[0] > 1500:
            break
    assert predicted == pytest.approx(observed, rel=0.1)


@pytest.mark.parametrize(
    "name", [pytest.param(k, marks=[pytest.mark.slow] * k.startswith(("circuit", "leakage"))) for k in ready_made()]
)
def test_ready_made_decoders(name):
    assert_calibrated(hhqec.load_decoder(name))


@pytest.mark.slow
@pytest.mark.parametrize(("head", "boost"), [("class", None), ("bits", 5.0)])
def test_training_on_boosted_noise(head, boost):
    problem = hhqec.make_problem("bitflip", d=3, p=0.001)
    trainer = hhqec.TrainerConfig(steps=150, batch_size=512, lr=0.02, boost=boost, validations=1)
    assert_calibrated(hhqec.fit(problem, model=hhqec.ModelConfig(head=head), trainer=trainer, progress=False))


@pytest.mark.parametrize("name", ["flag_matching", "belief_matching", "trellis"])
def test_baselines(name, flag_problem):
    assert_calibrated(hhqec.load_decoder(name, flag_problem))


@pytest.mark.parametrize("name", ["flag_matching", "belief_matching", "exact", "trellis"])
def test_a_flip_that_no_detector_sees_leaves_doubt(name):
    problem = hhqec.Problem.from_dem(stim.DetectorErrorModel("error(0.1) D0\nerror(0.2) L0"))
    assert hhqec.load_decoder(name, problem).decode_with_confidence([[0]])[1] == pytest.approx([0.8], abs=0.02)


LOOP = hhqec.Problem.from_dem(stim.DetectorErrorModel("error(0.1) D0 D1 L0\nerror(0.1) D1 D2\ndetector D3"))


@pytest.mark.parametrize(
    "name", ["matching", "correlated", "flag_matching", "belief_matching", "union_find", "exact", "trellis"]
)
def test_baselines_refuse_a_shot_that_the_model_cannot_produce(name):
    decoder = hhqec.load_decoder(name, LOOP)
    assert decoder.decode([1, 0, 1, 0]).tolist() == [1]
    for shot in ([1, 0, 0, 0], [0, 0, 0, 1]):
        with pytest.raises(hhqec.InputError, match="No faults"):
            decoder.decode(shot)


@pytest.mark.slow
def test_a_network_is_not_sure_of_such_a_shot(capsys):
    trainer = hhqec.TrainerConfig(steps=60, lr=0.05, validation_shots=10)
    decoder = hhqec.fit(LOOP, model=hhqec.ModelConfig(kind="ffnn"), trainer=trainer, progress=False)
    _, (possible, impossible) = decoder.decode_with_confidence([[1, 0, 1, 0], [1, 0, 1, 1]])
    assert possible > 0.9 and impossible == 0.5 and "cannot produce" in capsys.readouterr().err


def test_other_rates_are_named(capsys):
    hhqec.load_decoder("bitflip_d3", hhqec.Problem.from_dem(hhqec.make_problem("bitflip", d=3, p=0.005).dem))
    assert capsys.readouterr().err == ""
    hhqec.load_decoder("bitflip_d3", hhqec.make_problem("bitflip", d=3, p=0.006))
    assert "other rates than its own" in capsys.readouterr().err
