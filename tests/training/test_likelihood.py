"""Learning the noise from shots whose true rates are known."""

from pathlib import Path

import numpy as np
import pymatching
import pytest
import sinter
import stim
import torch

import hhqec
from hhqec.models.builtin import likelihood
from hhqec.problems.correlations import measured_correlations, missing_pairs, modelled_pair_rates
from hhqec.problems.rounds import Rounds, stretched_faults
from hhqec.problems.structure import with_rates

QUICK = hhqec.TrainerConfig(steps=150, batch_size=512, lr=0.1, validations=2)


def memory(task="surface_code:rotated_memory_z", rounds=3, p=0.008, d=3):
    noise = dict.fromkeys(("after_clifford_depolarization", "before_measure_flip_probability"), p)
    return hhqec.Problem.from_circuit(stim.Circuit.generated(task, distance=d, rounds=rounds, **noise))


def uneven(problem, more=()):
    """Each kind of fault gets a factor of its own, about 2 either way, and the same in every round."""
    rounds = Rounds(problem)
    seeds = [[*str(rounds.locate(symptom)[1]).encode()] for symptom in problem.faults]
    factors = [np.exp(0.7 * np.random.default_rng(seed).normal()) for seed in seeds]
    rates = {symptom: min(0.3, p * f) for (symptom, p), f in zip(problem.faults.items(), factors, strict=True)}
    return with_rates(problem, rates | dict(more))


def shots_of(problem, count, seed=0):
    detectors, observables, _ = problem.dem.compile_sampler(seed=seed).sample(count)
    return detectors, observables


def ratio_to_optimum(decoder, truth):
    shots = truth.sampler().sample(10_000, 5).detectors
    posterior = hhqec.ExactSum(truth)(shots).softmax(1).numpy()
    chosen = posterior[np.arange(len(shots)), decoder.decode_batch(shots)[:, 0]]
    return (1 - chosen).sum() / posterior.min(1).sum()


@pytest.mark.parametrize("way", ["observables", "syndromes", pytest.param("windows", marks=pytest.mark.slow)])
def test_the_fit_recovers_uneven_rates_and_decodes_like_the_truth(way, monkeypatch):
    guess = memory()
    truth = uneven(guess)
    if way == "windows":
        monkeypatch.setattr(likelihood, "_MOST_EXACT_WIDTH", 0)
        monkeypatch.setattr("hhqec.sums.windows._MOST_OPEN", 7)
    detectors, observables = shots_of(truth, 80_000)
    shots = detectors, None if way == "syndromes" else observables
    decoder = hhqec.fit(guess, model="likelihood", shots=shots, trainer=QUICK, progress=False)
    common = [symptom for symptom, p in truth.faults.items() if p > 0.005]
    misses = [abs(np.log(decoder.problem.faults[symptom] / truth.faults[symptom])) for symptom in common]
    assert np.median(misses) < 0.1 and max(misses) < 0.45
    assert ratio_to_optimum(decoder, truth) < 1.02 < 1.04 < ratio_to_optimum(hhqec.load_decoder("exact", guess), truth)


@pytest.mark.slow
def test_shared_rates_of_a_short_run_decode_a_long_one():
    short, long = memory(rounds=5), memory(rounds=12)
    model = hhqec.ModelConfig(kind="likelihood", shared=True)
    decoder = hhqec.fit(short, model=model, shots=shots_of(uneven(short), 40_000), trainer=QUICK, progress=False)
    assert ratio_to_optimum(decoder.for_problem(long), uneven(long)) < 1.02
    assert decoder.for_problem(hhqec.Problem.from_circuit(long.circuit.without_noise())).num_detectors == 96
    with pytest.raises(hhqec.InputError, match="another structure"):
        decoder.for_problem(memory("surface_code:rotated_memory_x", rounds=12))


@pytest.mark.parametrize("coordinates", [True, False])
@pytest.mark.parametrize("task", ["surface_code:rotated_memory_z", "repetition_code:memory"])
def test_stretching_gives_stims_longer_model(task, coordinates):
    def model(rounds):
        lines = str(memory(task, rounds, d=5).dem.flattened()).splitlines()
        return hhqec.Problem.from_dem(
            stim.DetectorErrorModel("\n".join(x for x in lines if coordinates or "error" in x))
        )

    assert stretched_faults(model(7), model(11)) == pytest.approx(model(11).faults)


def test_correlations_that_the_model_lacks_become_faults():
    guess = memory("repetition_code:memory", rounds=6, p=0.03)
    leak = {(k, k + 6): 0.05 for k in range(0, 8, 2)}
    truth = with_rates(guess, guess.faults | leak)
    detectors, observables = shots_of(truth, 50_000)
    assert measured_correlations(detectors).pair_rates == pytest.approx(modelled_pair_rates(truth), abs=0.004)
    assert missing_pairs(truth, detectors) == {}
    fitted = hhqec.fit(
        guess, model="likelihood", shots=(detectors, observables), trainer=QUICK, progress=False
    ).problem.faults
    assert {symptom: fitted[symptom] for symptom in fitted.keys() - guess.faults.keys()} == pytest.approx(
        leak, rel=0.15
    )


@pytest.mark.slow
def test_train_starts_from_a_noiseless_circuit_and_writes_a_model_for_pymatching(run):
    guess = memory()
    guess.circuit.without_noise().to_file("ideal.stim")
    truth = uneven(guess)
    for name, part in zip(("dets.npy", "obs.npy"), shots_of(truth, 30_000), strict=True):
        np.save(name, part)
    words = "model=likelihood circuit=ideal.stim dets=dets.npy trainer.steps=120 trainer.lr=0.1 trainer.validations=2"
    assert "fitted.dem, fit.png" in run("train", words, "obs=obs.npy out=run")
    fit, *_, guessed = sinter.read_stats_from_csv_files("run/stats.csv")
    assert fit.json_metadata["model"] == "likelihood" and guessed.decoder == "exact" and fit.errors < guessed.errors

    fitted = stim.DetectorErrorModel.from_file("run/fitted.dem")
    assert fitted.get_detector_coordinates() == guess.dem.get_detector_coordinates()
    graphs = [pymatching.Matching.from_detector_error_model(model) for model in (fitted, truth.dem)]
    from_fit, from_truth = hhqec.compare(truth, graphs, shots=50_000)
    assert from_fit.errors < 1.03 * from_truth.errors

    weights = hhqec.load_decoder("run").weights_hash
    Path("run/result.json").unlink()
    assert (
        "Resuming" in run("train", words, "obs=obs.npy out=run") and hhqec.load_decoder("run").weights_hash == weights
    )
    assert "error rate" not in run("train", words, "out=unlabelled") and not Path("unlabelled/stats.csv").exists()
    assert ratio_to_optimum(hhqec.load_decoder("unlabelled"), truth) < 1.05


def test_a_step_runs_on_meta_tensors():
    problem = memory("repetition_code:memory", rounds=1)
    network = hhqec.DecoderModule(problem, "likelihood").network.to("meta")
    network.loss(problem.sampler("meta").sample(8, 0)).backward()
    assert network.by_kind.grad.is_meta and network.predict(torch.zeros(8, 4, device="meta"))[0].shape == (8, 1)


def test_a_decoder_accepts_another_fit_of_its_experiment(shared):
    folder = shared / "sycamore/surface_code_bX_d3_r05_center_3_5"
    trainer = hhqec.TrainerConfig(steps=1, validation_shots=10)
    decoder = hhqec.fit(folder / "pij_from_even_for_odd.dem", model="ffnn", trainer=trainer, progress=False)
    for other in ("pij_from_odd_for_even.dem", "circuit_noisy.stim"):
        assert hhqec.compare(folder / other, [decoder], shots=10)[0].shots == 10


def fitted(problem, shots, **trainer):
    config = hhqec.TrainerConfig(**{"steps": 60, "lr": 0.1, "validations": 2} | trainer)
    return hhqec.fit(problem, model="likelihood", shots=shots, trainer=config, progress=False)


def test_a_fit_that_decodes_worse_than_its_start_is_dropped():
    """The syndromes come from other rates than the flips, so the likelier rates are the worse decoder."""
    start, other = (
        hhqec.Problem.from_dem(stim.DetectorErrorModel(f"error({p}) D0 L0\nerror({q}) D0 D1\nerror({q}) D1"))
        for p, q in ((0.2, 0.05), (0.001, 0.3))
    )
    detectors = shots_of(other, 5000)[0]
    flips = hhqec.load_decoder("exact", start).decode_batch(detectors)
    model, trainer = hhqec.ModelConfig(kind="likelihood", observables=False), hhqec.TrainerConfig(steps=100, lr=0.2)
    decoder = hhqec.fit(start, model=model, shots=(detectors, flips), trainer=trainer, progress=False)
    assert "chose the starting model" in decoder.provenance.reasons[-1]
    assert np.array_equal(decoder.decode_batch(detectors), flips)


@pytest.mark.slow
def test_the_faults_that_leakage_suggests_are_dropped_untrained(shared, cases):
    problem = hhqec.Problem.from_circuit("surface_no_reset.stim")
    path, count = shared.parent / "cases/leaky.b8", problem.circuit.num_measurements
    measurements = stim.read_shot_data_file(path=path, format="b8", num_measurements=count)[:16_000]
    shots = problem.circuit.compile_m2d_converter().convert(measurements=measurements, separate_observables=True)
    model = hhqec.ModelConfig(kind="likelihood", effort=128)
    trainer = hhqec.TrainerConfig(steps=10, batch_size=64, validations=1)
    decoder = hhqec.fit(problem, model=model, shots=shots, trainer=trainer, progress=False)
    assert "left untrained" in decoder.provenance.reasons[-1] and decoder.problem.faults.keys() == problem.faults.keys()


@pytest.mark.parametrize(("column", "name"), [(9, "detector 9"), (24, "observable 0")])
def test_what_is_inverted_is_fitted_and_named(cases, capsys, column, name):
    problem = hhqec.Problem.from_circuit("inverted.stim")
    bits = problem.circuit.compile_detector_sampler(seed=0).sample(20_000, append_observables=True)
    best = (hhqec.load_decoder("exact", problem).decode_batch(bits[1::2, :24]) != bits[1::2, 24:]).sum()
    bits[:, column] ^= True
    fitted(problem, (bits[::2, :24], bits[::2, 24:])).save("file")
    assert f"fitted as such: {name}." in capsys.readouterr().err
    assert (hhqec.load_decoder("file").decode_batch(bits[1::2, :24]) != bits[1::2, 24:]).sum() <= best + 3


def test_a_fit_on_the_papers_noise_gives_corrections(tmp_path):
    problem = hhqec.make_problem("depolarizing", d=3, p=0.01)
    detectors, observables = shots_of(problem, 3000)
    fitted(problem, (detectors, observables)).save(tmp_path / "file")
    decoder = hhqec.load_decoder(tmp_path / "file")
    classes = decoder.correction(detectors).astype(int) @ problem.class_matrix.numpy() % 2
    assert np.array_equal(classes, np.hstack([detectors, decoder.decode_batch(detectors)]))
