"""Jobs of several circuits, IQ points in every form, and the advice that errors give."""

import json
import zipfile
from pathlib import Path

import numpy as np
import pytest
import stim

import hhqec
from hhqec import InputError
from hhqec.problems.inversions import inverted_columns
from hhqec.shots.job import read_job

pytestmark = pytest.mark.usefixtures("cases")
POINTS = "decoder=exact circuit=state0.stim"
EITHER = "decoder=exact circuit=either.stim pub=all"


def rate(output):
    return float(output.partition("Logical error rate ")[2].partition(",")[0])


def test_sweep_bits_follow_their_shuffled_counts(run):
    counts, memory = (
        run("predict", EITHER, f"sweep=states.01 measurements=two_states_{form}.json") for form in ("counts", "memory")
    )
    assert rate(counts) == rate(memory) < 0.02 and "Warning" not in counts + memory
    Path("mixed.01").write_text("0\n1\n" * 2000)
    with pytest.raises(InputError, match="cannot be matched to its shots"):
        run("predict", EITHER, "sweep=mixed.01 measurements=two_states_counts.json")


def test_written_out_counts_keep_their_files_order_for_obs_and_out(run):
    shots = sorted(json.loads(Path("two_states_memory.json").read_text())["results"][0]["data"]["memory"])
    Path("sorted.json").write_text(json.dumps(shots))
    Path("sorted.01").write_text("".join(shot[::-1] + "\n" for shot in shots))
    Path("obs.01").write_text("".join(shot[0] + "\n" for shot in shots))
    found = [
        run("predict", POINTS, f"measurements=sorted.{kind} obs=obs.01 out={kind}.01 confidence={kind}.txt")
        for kind in ("json", "01")
    ]
    assert "shuffled" in found[0] and rate(found[0]) == rate(found[1])
    assert all(Path(f"json.{end}").read_text() == Path(f"01.{end}").read_text() for end in ("01", "txt"))


@pytest.mark.parametrize("form", ["memory", pytest.param("counts", marks=pytest.mark.slow)])
def test_joined_circuits_of_another_state_are_named(run, form, capsys):
    words, warning = f"circuit=state0.stim measurements=two_states_{form}.json", "circuit 1 (counted from 0) prepared"
    for verb, more in (
        ("predict", "decoder=exact"),
        ("evaluate", "shots=500"),
        ("train", "trainer.steps=1 model=likelihood"),
    ):
        assert warning in (output := run(verb, words, more, "pub=all")) and "pub=[0]" in output
    assert "Warning" not in run("predict", words, "decoder=exact pub=[0]")
    hhqec.read_measurements(f"two_states_{form}.json", "state0.stim", pub="all")
    assert warning in capsys.readouterr().err


def test_another_state_shows_even_where_the_raw_flips_are_near_one_half(capsys):
    circuit = stim.Circuit.generated(
        "repetition_code:memory", distance=9, rounds=120, before_round_data_depolarization=0.04
    )
    bits = circuit.compile_sampler(seed=0).sample(600).view(np.uint8)
    bits[300:, -9:] ^= 1
    job = [{"memory": ["".join(map(str, shot[::-1])) for shot in part]} for part in (bits[:300], bits[300:])]
    flips = hhqec.read_measurements(job, circuit, pub="all")[1]
    assert abs(flips[300:].mean() - 0.5) < 0.1 and "circuit 1 (counted from 0)" in capsys.readouterr().err


def test_points_on_an_inverted_result_are_inverted(run):
    files = "measurements=iq_inverted_points.npy clouds=iq_inverted_clouds.npy"
    assert rate(run("predict", "decoder=exact circuit=iq_inverted.stim", files)) < 0.005
    run("sample", "circuit=iq_inverted.stim readout=analog shots=500 out=p.npy clouds=c.npy")
    assert rate(run("predict", "decoder=exact circuit=iq_inverted.stim measurements=p.npy clouds=c.npy")) < 0.02


@pytest.mark.parametrize("factor", [1e-3, 30, 1e3, 1e9])
def test_points_on_another_scale_miss_the_clouds(run, factor):
    np.save("scaled.npy", factor * np.load("points.npy"))
    with pytest.raises(InputError, match="miss the clouds"):
        run("predict", POINTS, "measurements=scaled.npy clouds=clouds.npy")


def test_points_that_go_astray_late_in_a_file_are_noticed(run):
    points = np.load("points.npy")
    np.save("joined.npy", np.vstack([points, 1000 * points]))
    with pytest.raises(InputError, match="miss the clouds"):
        run("predict", POINTS, "measurements=joined.npy clouds=clouds.npy")


def pairs(points):
    return np.stack([points.real, points.imag], axis=-1)


def test_every_form_of_points_gives_the_same_errors(run):
    points, clouds = np.load("points.npy"), np.load("clouds.npy")
    np.savez("points.npz", points)
    np.savez_compressed("pairs.npz", iq=pairs(points).astype(">f8"))
    np.savez("clouds.npz", pairs(clouds))
    np.save("pairs.npy", np.asfortranarray(pairs(points)))
    for files in (
        "points.npy clouds=clouds.npy",
        "points_executor.zip pub=0 clouds=[1,2]",
        "points.npz clouds=clouds.npy",
        "pairs.npz clouds=clouds.npz",
        "pairs.npy clouds=clouds.npy",
    ):
        assert "(27 of 2,000 shots)" in run("predict", POINTS, f"measurements={files}"), files
    expected = hhqec.read_measurements(points, "state0.stim", clouds=clouds)[0]
    items = [{"m_iq": each} for each in (points, *clouds)]
    for result, own in ((items, [1, 2]), (pairs(points), pairs(clouds)), ("points.npz", "clouds.npz")):
        assert np.array_equal(hhqec.read_measurements(result, "state0.stim", clouds=own)[0], expected)


def test_averaged_points_are_told_to_use_kerneled(run):
    containers, mean = pytest.importorskip("qiskit.primitives"), np.load("points.npy").mean(0)
    swept = containers.DataBin(m=np.tile(mean, (3, 1)), shape=(3,))
    pubs = [containers.SamplerPubResult(each) for each in (containers.DataBin(m=mean), swept)]
    for result in (mean, [{"m_avg_iq": mean}], [{"m_avg_iq": mean[None]}], *pubs):
        with pytest.raises(InputError, match="meas_type='kerneled'"):
            hhqec.read_measurements(result, "state0.stim", clouds="clouds.npy")
    np.save("mean.npy", mean)
    with pytest.raises(InputError, match="meas_type='kerneled'"):
        run("predict", POINTS, "measurements=mean.npy clouds=clouds.npy")


def test_the_size_limit_counts_a_point_once(monkeypatch):
    with zipfile.ZipFile("points_executor.zip") as archive:
        job = json.loads(archive.read("job-abc-result.json"))
    monkeypatch.setattr("hhqec.shots.job_formats.MOST_UNPACKED", 10_000)
    assert read_job(job, 5, pub=0).bits.size == 10_000
    with pytest.raises(InputError, match="15,000 measurements"):
        read_job(job, 5, pub="all")


WIDE = "noise=circuit d=5 rounds=5 shots=100 trainer.validation_shots=50"
COLOUR = "circuit=colour.stim trainer.steps=1 shots=100 trainer.validation_shots=50"


@pytest.mark.parametrize(
    ("verb", "words", "wrong", "advice", "right"),
    [
        (
            "predict",
            POINTS,
            "measurements=points.npy",
            r"points\. Add clouds=",
            "measurements=points.npy clouds=clouds.npy",
        ),
        (
            "predict",
            f"{POINTS} out=o.01",
            "dets=points.npy",
            "as measurements=.*clouds=",
            "measurements=points.npy clouds=clouds.npy",
        ),
        (
            "predict",
            POINTS,
            "measurements=points_executor.zip pub=0",
            r"clouds=\[1,2\]",
            "measurements=points_executor.zip pub=0 clouds=[1,2]",
        ),
        ("predict", f"{POINTS} clouds=clouds.npy", "measurements=two.npz", "numpy.save", "measurements=points.npy"),
        ("predict", f"{EITHER} measurements=two_states_memory.json", "", "Add sweep=FILE", "sweep=states.01"),
        (
            "train",
            f"{WIDE} model.effort=8",
            "baselines=[exact]",
            "Use trellis.* in place of exact",
            "baselines=[trellis]",
        ),
        (
            "train",
            f"{WIDE} baselines=[]",
            "model.method=exact",
            "Use trellis.* in place of exact",
            "model.method=trellis",
        ),
        (
            "train",
            f"{WIDE} baselines=[] model=recurrent trainer.steps=1",
            "trainer.teacher=true",
            "Remove trainer.teacher",
            "",
        ),
        (
            "train",
            f"{COLOUR} model.effort=8",
            "baselines=[matching]",
            "trellis in place of a matcher",
            "baselines=[trellis]",
        ),
        ("sample", "noise=circuit shots=5", "out=shots.bin", "End it in one of: 01", "out=shots.01"),
        (
            "sample",
            "shots=5 out=s.01 scale=2",
            "noise=circuit",
            "calibration=FILE in place of any noise=",
            "calibration=toy.csv placement=0",
        ),
    ],
)
def test_following_an_errors_advice_leads_to_a_result(run, made_up_chip, verb, words, wrong, advice, right):
    made_up_chip()
    np.savez("two.npz", np.load("points.npy"), np.load("clouds.npy"))
    colour = stim.Circuit.generated("color_code:memory_xyz", distance=5, rounds=3, after_clifford_depolarization=0.001)
    colour.to_file("colour.stim")
    with pytest.raises(InputError, match=advice):
        run(verb, words, wrong)
    assert run(verb, words, right)


@pytest.mark.slow
def test_a_decoder_is_not_warned_of_the_job_that_it_was_fitted_to(run):
    run("sample", "noise=circuit rounds=2 p=0.004 shots=3000 out=job.b8")
    run("sample", "noise=circuit rounds=2 p=0.004 shots=3000 seed=1 out=other.b8")
    hhqec.make_problem("circuit", d=3, p=0.002, rounds=2).circuit.to_file("c.stim")
    run(
        "train", "circuit=c.stim measurements=job.b8 model=likelihood trainer.steps=1 trainer.lr=0 baselines=[] out=fit"
    )
    for verb, key in (("predict", "decoder=fit"), ("evaluate", "decoders=[fit]")):
        assert "other rates" not in run(verb, key, "circuit=c.stim measurements=job.b8")
        assert "other rates" in run(verb, key, "circuit=c.stim measurements=other.b8")


def test_a_detector_that_fires_half_the_time_is_dead_and_not_inverted(run, flag_problem):
    shots = flag_problem.sampler().sample(40_000, 0).detectors.numpy().copy()
    shots[:, 3] = np.random.default_rng(0).random(len(shots)) < 0.53
    shots[:, 7] ^= 1
    assert inverted_columns(flag_problem, shots) == [7]
    np.save("dets.npy", shots)
    flag_problem.dem.to_file("m.dem")
    output = run("predict", "decoder=matching dem=m.dem dets=dets.npy out=o.01")
    assert "are dead, since they fire about half the time: 3." in output and "allows: detector 7" in output
