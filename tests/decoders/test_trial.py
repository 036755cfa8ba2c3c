"""The default decoder where there is nothing to learn, and the range of the pruned sum."""

import numpy as np
import pytest

import hhqec
from experiments.defaults import toric_code
from hhqec.decoders import trial
from hhqec.decoders.classical import ClassicalDecoder
from hhqec.decoders.methods import Method, screen_of


@pytest.fixture(autouse=True)
def short_trials(monkeypatch):
    monkeypatch.setattr(trial, "_BUDGET", 1 << 30)


def default(problem):
    return hhqec.fit(problem, trainer=hhqec.TrainerConfig(validation_shots=20), progress=False)


@pytest.mark.slow
def test_a_large_torus_gets_a_matcher_and_still_has_probabilities(tmp_path):
    problem = toric_code(48, 0.08)
    default(problem).save(tmp_path / "file")
    decoder = hhqec.load_decoder(tmp_path / "file")
    ours, theirs = hhqec.compare(problem, [decoder, "matching"], shots=300)
    assert ours.errors == theirs.errors and ours.json_metadata["method"] == "plain matching"
    assert 0.9 < decoder.decode_with_confidence(problem.sampler().sample(3, 0).detectors)[1].min() < 1


@pytest.mark.slow
def test_beyond_its_range_trellis_says_so_and_is_not_sure(capsys):
    problem = toric_code(48, 0.08)
    detectors, observables, _ = problem.sampler().sample(20, 0)
    flips, confidence = hhqec.load_decoder("trellis", problem).decode_with_confidence(detectors)
    wrong = (flips != observables.numpy()).any(1)
    assert "beyond the range of trellis" in capsys.readouterr().err and wrong.any() and confidence[wrong].max() < 0.9
    with pytest.raises(hhqec.InputError) as error:
        hhqec.load_decoder("exact", problem)
    assert "or a matcher" in str(error.value)


def test_within_its_range_it_says_nothing(flag_problem, capsys):
    hhqec.load_decoder("trellis", flag_problem).decode_batch(flag_problem.sampler().sample(2000, 0).detectors)
    assert "range" not in capsys.readouterr().err


@pytest.mark.slow
def test_the_choice_repeats_and_is_near_the_optimum_with_its_probabilities():
    first, second = (ClassicalDecoder(hhqec.make_problem("circuit", d=3, p=0.001, rounds=9)) for _ in range(2))
    assert first.choice == second.choice and first.choice.method != Method("exact")
    shots = first.problem.sampler().sample(10_000, 1).detectors
    exact = hhqec.load_decoder("exact", first.problem).probabilities(shots)
    flips, confidence = first.decode_with_confidence(shots)
    assert np.array_equal(flips, first.decode_batch(shots)) and first.probabilities(shots) == pytest.approx(exact)
    assert (1 - confidence).sum() <= 1.002 * np.minimum(exact, 1 - exact).sum()


@pytest.mark.slow
def test_where_errors_are_too_rare_to_count_it_does_not_settle_for_plain_matching():
    """Plain matching does not reach this circuit's distance, so at low rates it is far behind."""
    choice = trial.choose_method(hhqec.make_problem("circuit", d=5, p=1e-5, rounds=2))
    assert choice.method.name not in ("matching", "correlated") and "times the rates" in choice.reason


def test_a_margin_sends_only_doubtful_shots_to_the_sum(flag_problem):
    shots = flag_problem.sampler().sample(3000, 0).detectors
    quick = screen_of(flag_problem).gaps(shots.numpy()) > 0
    exact = hhqec.load_decoder("exact", flag_problem).decode_batch(shots)
    narrow, wide = (Method("exact", margin=m).decoder(flag_problem).decode_batch(shots) for m in (1e-6, 1e6))
    assert np.array_equal(wide, exact) and np.array_equal(narrow, quick) and (exact != quick).any()


@pytest.mark.parametrize("model", ["auto", "likelihood", "ffnn", "hybrid"])
def test_the_confidence_in_several_observables_is_their_joint_probability(cases, model):
    problem = hhqec.Problem.from_dem("joint_flips.dem")
    trainer = hhqec.TrainerConfig(steps=150, lr=0.001 if model == "likelihood" else 0.02, validations=1)
    shots = problem.sampler().sample(5000, 0).detectors
    confidence = hhqec.fit(problem, model=model, trainer=trainer, progress=False).decode_with_confidence(shots)[1]
    exact = hhqec.load_decoder("exact", problem).decode_with_confidence(shots)[1]
    assert np.abs(confidence - exact).mean() <= (1e-12 if model == "auto" else 0.03)
