import json
import re
from pathlib import Path

import numpy as np
import pytest
import sinter
import stim

import hhqec
from hhqec import InputError
from hhqec.base.files import bundled
from hhqec.commands.application import Application
from hhqec.commands.train import make_run
from hhqec.runs.settings import TrainSettings

QUICK = "trainer.steps=10 trainer.batch_size=64 trainer.validation_shots=100 trainer.validations=2 shots=500"


def stats(folder):
    return sinter.read_stats_from_csv_files(Path(folder, "stats.csv"))


def test_the_default_run_reaches_the_optimum_and_prints_little(spawn, tmp_path):
    process = spawn("train", "noise=bitflip d=3 out=run")
    output, errors = process.communicate()
    assert process.returncode == 0 and "arning" not in errors and "training" in errors
    assert len(output.splitlines()) < 10 and "95% interval" in output
    neural, matching, exact = stats(tmp_path / "run")
    assert (neural.decoder, matching.decoder, exact.decoder) == ("neural", "matching", "exact")
    assert neural.errors <= 1.01 * exact.errors
    assert neural.json_metadata["weights"] == hhqec.load_decoder(tmp_path / "run").weights_hash
    assert {"seed", "settings", "versions", "hardware"} <= json.loads((tmp_path / "run/result.json").read_text()).keys()


def test_bad_input_exits_with_one_line(spawn):
    process = spawn("train", "d=4")
    assert process.communicate() == ("", "Error: d=4 is not a supported distance. Use an odd d from 3 to 31.\n")
    assert process.returncode == 1


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("d=1", "odd d from 3"),
        ("d=100001", "odd d from 3 to 31"),
        ("d=five", "whole number"),
        ("p=1.5", "from 0 to 1"),
        ("p=nan", "from 0 to 1"),
        ("noise=amplitude", "Use one of: bitflip"),
        ("nosie=bitflip", "Did you mean noise"),
        ("d=3,5", "add -m"),
        ("-m d=3,4", "d=4"),
        ("rounds=3", "does not apply"),
        ("trainer.steps=0", "1 or more"),
        ("d=7 labels=search", "labels=reduce"),
        ("out=/dev/null/run", "Choose another out="),
        ("circuit=missing.stim", "Cannot read missing.stim"),
        ("circuit=any.stim p=0.1", "no effect"),
        ("d=5 init=bitflip_d3", "trained for noise=bitflip d=3"),
        ("d", "key=value"),
        ("trainer.stesp=3", "Did you mean trainer.steps"),
        ("model.widht=3", "Did you mean model.width"),
        ("noise.p_mesure=0.1", "Did you mean noise.p_measure"),
        ("trainer.max_steps=3", "Use trainer.steps"),
        ("callbacks.mine.patience=3", "names no class"),
        ("model._target_=nowhere.Net", "Cannot import nowhere.Net"),
        ("model._target_=torch.nn.Linear", "missing a required argument"),
        ("noise=circuit rounds=dd", "such as 3d"),
        ("d=${nothing}", "nothing"),
        ("--config-dir nowhere", "not found"),
        ("--frobnicate", "unrecognized"),
        ("-m hydra/launcher=ray", "Use one of: basic"),
        ("-m p=interval(0.1,0.2)", "not a grid"),
    ],
)
def test_bad_input_is_refused_before_anything_is_written(run, words, message):
    with pytest.raises(InputError, match=message) as error:
        run("train", words)
    assert "\n" not in str(error.value) and not list(Path().iterdir())


def test_seeds_and_folders(run):
    run("train", QUICK, "-m seed=0,1")
    first, second = sorted(Path("runs/train").iterdir())
    run("train", QUICK, "out=again")
    assert [(r.strong_id, r.errors) for r in stats(first)] == [(r.strong_id, r.errors) for r in stats("again")]
    assert stats(first)[0].json_metadata["weights"] != stats(second)[0].json_metadata["weights"]
    assert (stats(first)[0].json_metadata["steps"], stats(first)[0].json_metadata["training_steps"]) == (11, 10)
    assert f"{first} is finished already" in run("train", QUICK)
    with pytest.raises(InputError, match=r"p is 0\.005 there and 0\.01 here"):
        run("train", QUICK, "p=0.01 out=again")


@pytest.mark.parametrize("words", ["p=0", "noise=circuit p=0", "noise=phenomenological p=0 noise.channel=depolarizing"])
def test_no_noise_gives_no_errors(run, words):
    run("train", QUICK, words, "trainer.steps=40 trainer.lr=0.03 out=run")
    assert {row.errors for row in stats("run")} == {0}


def test_the_papers_counts(run):
    """A network that has learned only to do nothing is perfect by the lenient count, and poor by the strict one."""
    run("train", "experiment=paper d=5 trainer.samples=10000 trainer.epochs=40 trainer.lr=5 out=run")
    neural = stats("run")[0]
    assert neural.shots == 3000 and neural.custom_counts["lenient"] <= 1
    assert neural.custom_counts["strict"] / 3000 == pytest.approx(1 - 0.995 ** (11 * 25), abs=0.03)


@pytest.mark.parametrize("task", ["surface_code:rotated_memory_x", "color_code:memory_xyz"])
def test_a_file_whose_name_is_awkward(run, task):
    name = "my d\u00e9j\u00e0 ${x}/d=3,p=0.002,b=Z.stim"
    Path(name).parent.mkdir()
    stim.Circuit.generated(task, distance=3, rounds=3, after_clifford_depolarization=0.002).to_file(name)
    run("train", QUICK, [f"circuit={name}", "out=a=b,c d"])
    metadata = stats("a=b,c d")[0].json_metadata
    assert (metadata["model"], metadata["d"], metadata["p"]) == ("classical", 3, 0.002)
    run("evaluate", [f"circuit={name}", "decoders=[matching,a=b,c d/decoder.safetensors]", "shots=100", "out=counts"])
    assert [row.decoder for row in stats("counts")] == ["matching", "neural"]


def test_several_observables_without_coordinates(run):
    Path("two.dem").write_text(str(hhqec.make_problem("depolarizing", d=3, p=0.005).dem))
    run("train", QUICK, "dem=two.dem shots=20000 out=run")
    errors = {row.decoder: row.errors for row in stats("run")}
    assert errors["neural"] < 1.1 * errors["exact"]


def test_fine_tuning_learns_from_measured_shots_and_never_tests_on_them(run):
    """The device's observable is the opposite of the model's."""
    batch = hhqec.make_problem("bitflip", d=3, p=0.005).sampler().sample(4000, 0)
    np.save("dets.npy", batch.detectors)
    np.save("obs.npy", 1 - batch.observables)
    data = "dets=dets.npy obs=obs.npy"
    run("train", data, "init=bitflip_d3 select=0:3000 trainer.lr=0.02 out=tuned")
    neural, matching, _ = stats("tuned")
    assert neural.shots == 1000 and neural.errors < 100 < 900 < matching.errors
    assert "Leaving out" in run("evaluate", data, "decoders=[tuned,matching] out=counts")
    assert [(row.shots, row.errors) for row in stats("counts")] == [(1000, neural.errors), (1000, matching.errors)]
    assert f"({neural.errors} of 1,000 shots)" in run("predict", data, "decoder=tuned")
    for verb, words in (("evaluate", "decoders=[tuned] select=0:10"), ("train", "init=tuned select=3000:")):
        with pytest.raises(InputError, match="shots are left"):
            run(verb, data, words)


CONFIGS = [f"{path.parent.name}={path.stem}" for path in sorted(bundled("conf").glob("*/*.yaml"))]


@pytest.mark.parametrize("choice", CONFIGS)
def test_every_config_makes_a_run(choice, run):
    runs = []
    Application("train", TrainSettings, [choice]).run(lambda *job: runs.append(make_run(*job)))
    assert [each.is_finished() for each in runs] == [False] and not list(Path().iterdir())


def test_fine_tuning_that_gains_nothing_says_so(run):
    batch = hhqec.make_problem("bitflip", d=3, p=0.005).sampler().sample(2000, 0)
    np.save("dets.npy", batch.detectors)
    np.save("obs.npy", batch.observables)
    output = run("train", "dets=dets.npy obs=obs.npy init=bitflip_d3 trainer.lr=0 out=run")
    assert "keeps its starting weights" in output
    assert hhqec.load_decoder("run").weights_hash == hhqec.load_decoder("bitflip_d3").weights_hash


def test_the_table_gives_a_verdict_from_the_paired_shots(run):
    output = run(
        "train", "noise=depolarizing d=5 init=depolarizing_d5 trainer.steps=1 trainer.lr=0 shots=50000 out=run"
    )
    verdicts = dict(re.findall(r"^(matching|exact) .* (\w+) \([\d.]+ \u00b1", output, re.MULTILINE))
    assert verdicts == {"matching": "better", "exact": "tied"} and Path("run/learning.png").exists()
    assert "worse (" in run("train", QUICK, "d=5 out=brief")


@pytest.mark.parametrize(
    ("key", "hint"),
    [
        ("distance", "d"),
        ("trainer.learning_rate", "trainer.lr"),
        ("lr", "trainer.lr"),
        ("max_shots", "shots"),
        ("colour", None),
    ],
)
def test_a_hint_knows_the_usual_names_and_is_never_far(run, key, hint):
    with pytest.raises(hhqec.InputError, match=rf"Did you mean {hint}\?" if hint else "--cfg lists"):
        run("train", f"{key}=5")
