"""Long experiments: the clusters, the stretches that are summed, and the short experiment that chooses the method."""

from unittest.mock import Mock

import numpy as np
import pytest
import stim

import hhqec
from hhqec.decoders import trial
from hhqec.decoders.classical import ClassicalDecoder
from hhqec.decoders.methods import Method, screen_of
from hhqec.decoders.stretched import Stretched
from hhqec.matching import clusters
from hhqec.matching.clusters import ClusterMatcher
from hhqec.problems.stretches import shortened, timeline_of
from hhqec.sums.pruned import Search


def ours(rounds, **keys):
    return hhqec.make_problem("circuit", d=3, p=0.0005, rounds=rounds, **keys)


def surface(rounds, p=0.002, d=3):
    noise = dict.fromkeys(["after_clifford_depolarization", "before_measure_flip_probability"], p)
    return stim.Circuit.generated("surface_code:rotated_memory_x", distance=d, rounds=rounds, **noise)


def bare(circuit):
    """A model with neither a circuit nor coordinates."""
    errors = (
        str(each) for each in circuit.detector_error_model(decompose_errors=True).flattened() if each.type == "error"
    )
    return hhqec.Problem.from_dem(stim.DetectorErrorModel("\n".join(errors)))


def shots_of(problem, count):
    return np.ascontiguousarray(problem.sampler().sample(count, 0).detectors.numpy())


@pytest.mark.parametrize(("p", "agreement"), [(0.002, 0.995), (0.02, 0.8)])
def test_the_clusters_add_up_to_the_matching_of_the_whole_shot(p, agreement):
    problem = hhqec.Problem.from_circuit(surface(60, p))
    quick, shots = screen_of(problem), shots_of(problem, 300)
    weights = quick.weights(shots).clip(min=0.01)
    weights += np.random.default_rng(0).random(weights.shape, np.float32)
    matched = ClusterMatcher(quick.matcher.graphs[0], weights.max(0), 3.0)(shots, weights)
    whole, least = quick.matcher.gaps(shots, weights)[:, 0], np.full(300, np.inf)
    np.minimum.at(least, matched.shots, np.abs(matched.gaps))
    flips = np.bincount(matched.shots[matched.gaps > 0], minlength=300) % 2
    assert (flips == (whole > 0)).mean() >= agreement
    events = np.arange(len(matched.shots))
    firsts, lasts = events - matched.before, events + matched.after
    assert np.array_equal(lasts[firsts], lasts) and np.array_equal(matched.shots[firsts], matched.shots[lasts])
    if p < 0.01:
        close = np.abs(whole) < 3
        assert close.sum() > 20 and least[close] == pytest.approx(np.abs(whole[close]), abs=1e-3)


@pytest.mark.parametrize(
    "make",
    [lambda: ours(48), lambda: ours(41, schedule="dynamic", basis="X"), lambda: bare(surface(50))],
    ids=["flags", "dynamic", "no coordinates"],
)
def test_summing_only_the_doubts_is_nearly_the_sum_of_everything(make):
    problem = make()
    shots, decoder = shots_of(problem, 2500), Method("pruned", Search(64, 256, 3.0), 5.0).decoder(problem)
    chances = hhqec.load_decoder("trellis:512", problem).probabilities(shots)[:, 0]
    flips, confidence = decoder.decode_with_confidence(shots)
    stretched, quick = (
        np.where(each[:, 0], 1 - chances, chances).sum() for each in (flips, screen_of(problem).flips(shots))
    )
    best = np.minimum(chances, 1 - chances).sum()
    assert isinstance(decoder, Stretched) and stretched < 1.012 * best and quick > 1.025 * best
    assert (1 - confidence).sum() == pytest.approx(best, rel=0.25)
    assert decoder.decode_batch(np.zeros((2, problem.num_detectors))).tolist() == [[0], [0]]
    assert decoder.decode_batch(shots[:0]).shape == (0, 1)


def test_where_events_are_dense_a_cluster_is_cut_into_larger_parts_up_to_a_limit(monkeypatch):
    """Uncut, these shots have clusters of hundreds of events."""
    monkeypatch.setattr(clusters, "_weigh", weigh := Mock(wraps=clusters._weigh))
    problem = hhqec.Problem.from_circuit(surface(80, 0.02, d=7))
    decoder = Method("pruned", Search(4, 4, 0.0), 12.0).decoder(problem)
    decoder._matched(shots_of(problem, 3))
    assert 48 < max(np.diff(call.args[3]).max() for call in weigh.call_args_list) <= 128


@pytest.mark.slow
def test_each_of_several_observables_has_its_own_stretches():
    one = bare(surface(40, 0.003)).dem
    second = [
        stim.DemInstruction("error", each.args_copy(), [_shifted(target, 1) for target in each.targets_copy()])
        for each in one
    ]
    first = [
        stim.DemInstruction("error", each.args_copy(), [_shifted(t, 0) for t in each.targets_copy()]) for each in one
    ]
    problem = hhqec.Problem.from_dem(stim.DetectorErrorModel("\n".join(map(str, first + second))))
    method, shots = Method("pruned", Search(32, 128, 3.0), 4.0), shots_of(problem, 300)
    both, alone = method.decoder(problem), method.decoder(hhqec.Problem.from_dem(one))
    apart = np.hstack([alone.decode_batch(shots[:, k::2]) for k in range(2)])
    assert isinstance(both, Stretched) and (both.decode_batch(shots) == apart).mean() > 0.98 and apart.mean() > 0.1


def _shifted(target, copy):
    if target.is_relative_detector_id():
        return stim.target_relative_detector_id(2 * target.val + copy)
    return stim.target_logical_observable_id(copy) if target.is_logical_observable_id() else target


def test_an_observable_that_runs_along_time_is_summed_whole():
    chain = [f"error(0.1) D{k} D{k + 1}" for k in range(59)]
    problem = hhqec.Problem.from_dem(stim.DetectorErrorModel("\n".join(["error(0.1) D0 L0", *chain, "error(0.1) D59"])))
    decoder, shots = Method("exact", margin=2.0).decoder(problem), shots_of(problem, 50)
    assert not isinstance(decoder, Stretched)
    assert np.array_equal(decoder.decode_batch(shots), hhqec.load_decoder("exact", problem).decode_batch(shots))


@pytest.mark.parametrize(("keys", "long", "short"), [({}, 50, 15), ({"schedule": "dynamic", "resets": False}, 40, 16)])
def test_the_short_experiment_is_the_one_that_stim_gives(keys, long, short):
    assert shortened(ours(long, **keys)).fingerprint == ours(short, **keys).fingerprint
    assert shortened(ours(short, **keys)) is None


def with_a_time_for_each_half_round(problem):
    """The same model, with the time coordinates of a circuit that shifts them twice in each round."""
    places, lines = problem.places, [str(each) for each in problem.dem.flattened() if each.type == "error"]
    slots = list(dict.fromkeys(place.slot for place in places))
    late = {place.slot for place in places if place.round == 1}.difference(p.slot for p in places[:4])
    times = np.maximum.accumulate([2 * place.round + (place.slot in late) for place in places])
    lines += [f"detector({slots.index(place.slot)}, {times[k]}) D{k}" for k, place in enumerate(places)]
    return hhqec.Problem.from_dem(stim.DetectorErrorModel("\n".join(lines)))


def test_rounds_are_counted_whole_where_the_time_coordinate_counts_their_halves():
    short, long = (with_a_time_for_each_half_round(ours(rounds)) for rounds in (21, 50))
    assert short.places[-1].round > 40 and timeline_of(short) is None and shortened(short) is None
    assert np.array_equal(timeline_of(long).round_of, timeline_of(ours(50)).round_of)
    assert shortened(long).faults == pytest.approx(ours(15).faults, rel=1e-5)


@pytest.mark.slow
def test_a_long_experiment_takes_its_method_from_a_short_one_and_so_does_one_that_moves(monkeypatch):
    monkeypatch.setattr(trial, "_BUDGET", 1 << 29)
    short, long = ClassicalDecoder(ours(15)), ClassicalDecoder(ours(100))
    assert long.choice.method == short.choice.method and "short experiment" in long.choice.reason
    moved = ClassicalDecoder(ours(15), Method("pruned", Search(16, 64, 2.0), 4.0)).for_problem(ours(100))
    assert isinstance(moved._decider, Stretched)


@pytest.mark.parametrize(
    ("keys", "advice"),
    [
        ("noise=circuit rounds=2 model=steered trainer.steps=1000000", "lower trainer.steps="),
        ("noise=circuit rounds=2 shots=2000000000", "fewer than shots="),
        ("noise=circuit rounds=2 leakage.gate=0.001 trainer.steps=5 shots=100", None),
    ],
)
def test_a_long_training_says_so_before_it_starts(run, monkeypatch, capsys, keys, advice):
    monkeypatch.setattr("hhqec.runs.making.DecoderMaker.run", lambda *_, **__: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        run("train", keys)
    said = capsys.readouterr().err
    assert ("hours on one core" in said and advice in said) if advice else "on one core" not in said, said


def test_a_forecast_does_not_wait_for_leakage_that_is_slow_to_add(run, monkeypatch, capsys):
    monkeypatch.setattr("hhqec.runs.forecast._SLOW_BUILDING_SECONDS", 0)
    monkeypatch.setattr("hhqec.runs.inputs.on_transmons", lambda *_, **__: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        run("train", "noise=circuit rounds=2 leakage.gate=0.001 shots=200000000")
    assert "hours on one core. To shorten that, test on fewer than shots=" in capsys.readouterr().err
