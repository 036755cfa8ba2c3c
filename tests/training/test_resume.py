import json
import os
import random
import shutil
import signal
import time
from pathlib import Path

import pytest
import sinter

import hhqec
from hhqec import InputError
from hhqec.base.interrupts import Interrupted
from hhqec.stats.counting import count_all

SETTINGS = "d=5 model.width=16 trainer.batch_size=256 trainer.validation_shots=500 shots=2000 baselines=[]"
FIXTURES = Path(__file__).parents[1] / "fixtures" / "v1"
STOPPER = """
import os, signal, lightning

class Stopper(lightning.Callback):
    def on_validation_batch_start(self, *_):
        if os.path.exists("armed"):
            os.remove("armed")
            signal.raise_signal(signal.SIGINT)
"""


def result(folder):
    content = json.loads(Path(folder, "result.json").read_text())
    return content["weights"], content["results"]


def checkpoints(folder):
    return sorted(Path(folder, "checkpoints").glob("step-*.ckpt"))


def wait_for(condition, process):
    deadline = time.monotonic() + 240
    while not condition():
        assert process.poll() is None and time.monotonic() < deadline, process.communicate(timeout=5)
        time.sleep(0.005)


@pytest.mark.slow
def test_kills_at_random_moments_leave_the_same_weights(run, spawn):
    settings = f"{SETTINGS} trainer.steps=1200 trainer.checkpoint_seconds=0.05"
    run("train", settings, "out=unbroken")
    generator = random.Random(0)
    for number in (signal.SIGKILL, signal.SIGKILL, signal.SIGKILL, signal.SIGINT):
        before, process = checkpoints("broken")[-1:], spawn("train", settings, "out=broken")
        wait_for(lambda: checkpoints("broken")[-1:] > before, process)  # noqa: B023
        time.sleep(generator.uniform(0, 0.25))
        if number == signal.SIGINT:
            process.send_signal(signal.SIGSTOP)
            with pytest.raises(InputError, match="in use by another process"):
                run("train", settings, "out=broken")
            process.send_signal(signal.SIGCONT)
        process.send_signal(number)
        assert "Traceback" not in process.communicate()[1]
        assert process.returncode == (130 if number == signal.SIGINT else -number)
        assert not Path("broken/result.json").exists()
    newest = checkpoints("broken")[-1]
    data = bytearray(newest.read_bytes())
    data[len(data) // 2 : len(data) // 2 + 400] = bytes(range(200)) * 2
    newest.write_bytes(data)
    before = checkpoints("broken")[-2]
    output = run("train", settings, "out=broken")
    assert f"{newest} is damaged" in output and f"Resuming from {before}" in output
    assert result("broken") == result("unbroken")


def test_a_run_killed_while_testing_is_not_trained_again(run):
    run("train", SETTINGS, "trainer.steps=20 out=run")
    expected = result("run")
    Path("run/result.json").unlink()
    assert "Resuming from run/checkpoints/step-000000020.ckpt" in run("train", SETTINGS, "trainer.steps=20 out=run")
    assert result("run") == expected


def test_version_1_run_folders_continue(run):
    shutil.copytree(FIXTURES / "runs", ".", dirs_exist_ok=True)
    train = "d=3 model.width=4 model.depth=1 trainer.steps=40 shots=1000 baselines=[matching]"
    assert "finished already" in run("train", train, "out=finished")
    assert "Resuming from" in run("train", train, "out=interrupted")
    assert result("interrupted")[1] == result("finished")[1]
    assert json.loads(Path("interrupted/result.json").read_text())["trainer"]["teacher"] is False
    run("evaluate", "d=3 shots=3000 out=evaluated")
    assert sinter.read_stats_from_csv_files("evaluated/stats.csv")[0].shots == 3000


def test_a_version_1_run_on_measured_shots_keeps_the_model_that_was_then_the_default(run):
    shutil.copytree(FIXTURES / "measured", ".", dirs_exist_ok=True)
    (folder,) = Path("runs/train").iterdir()
    words = "dem=model.dem dets=dets.01 obs=obs.01 trainer.steps=20 baselines=[matching]"
    assert f"Resuming from {folder}" in run("train", words)
    assert f"{folder} is finished already" in run("train", words)
    assert json.loads((folder / "result.json").read_text())["model"]["kind"] == "hybrid_v1"


@pytest.mark.slow
def test_two_gloo_ranks_reach_the_accuracy_of_one(run, spawn):
    settings = "d=3 trainer.steps=300 trainer.lr=0.02 shots=150000 baselines=[exact] trainer.accelerator=cpu"
    process = spawn("train", settings, "trainer.devices=2 out=two", env=os.environ | {"GLOO_SOCKET_IFNAME": "lo"})
    run("train", settings, "out=one")
    output, errors = process.communicate(timeout=400)
    assert process.returncode == 0 and output.count("Files in two") == 1, errors
    (one, one_exact), (two, two_exact) = (result(folder)[1] for folder in ("one", "two"))
    assert two["shots"] == 150_000 and result("one")[0] != result("two")[0]
    assert two["errors"] / two_exact["errors"] == pytest.approx(one["errors"] / one_exact["errors"], abs=0.02)


def test_a_signal_ends_a_validation_at_once_and_the_run_goes_on_from_just_before_it(run):
    Path("stopper.py").write_text(STOPPER)
    words = f"{SETTINGS} trainer.steps=20 trainer.validations=2 callbacks.stop._target_=stopper.Stopper"
    run("train", words, "out=whole")
    Path("armed").touch()
    with pytest.raises(Interrupted):
        run("train", words, "out=parts")
    assert not Path("parts/metrics.jsonl").exists() and not Path("armed").exists()
    assert "step-000000009.ckpt" in run("train", words, "out=parts") and result("parts") == result("whole")
    assert [json.loads(line)["step"] for line in Path("parts/metrics.jsonl").read_text().splitlines()] == [10, 20]


def test_an_interrupted_test_goes_on_and_gives_the_same_counts(run, monkeypatch):
    words, blocks = "trainer.steps=20 trainer.validation_shots=100 shots=200000", []

    def counted(*arguments, **options):
        blocks.append(1)
        if len(blocks) == 3:
            raise Interrupted(signal.SIGUSR1)
        return count_all(*arguments, **options)

    run("train", words, "out=whole")
    monkeypatch.setattr("hhqec.runs.testing.count_all", counted)
    with pytest.raises(Interrupted):
        run("train", words, "out=broken")
    assert "Resuming the test after 131,072 shots" in run("train", words, "out=broken") and len(blocks) == 5
    whole, broken = (json.loads(Path(name, "result.json").read_text()) for name in ("whole", "broken"))
    assert (whole["results"], whole["paired"]) == (broken["results"], broken["paired"])


def test_a_stored_test_and_a_stored_list_of_tasks_are_read(run, monkeypatch):
    for name, folder in (("test-0.json", "run/checkpoints"), ("tasks.json", "sweep/logs")):
        Path(folder).mkdir(parents=True)
        shutil.copy(FIXTURES / name, folder)
    words = "trainer.lr=0 trainer.steps=1 shots=100 baselines=[matching] out=run"
    assert "Resuming the test after 100 shots" in run("train", [f"init={FIXTURES / 'ffnn.safetensors'}"], words)
    monkeypatch.setattr("hhqec.cluster.slurm.queued_tasks", dict)
    assert "job 7_0 left the queue" in run("status", "out=sweep")


def test_a_steered_run_of_version_2_continues(run):
    shutil.copytree(FIXTURES.parent / "v3/interrupted", "r")
    keys = "noise=circuit rounds=1 leakage.measure=0.01 model.width=2 trainer.steps=6 trainer.validations=2"
    output = run("train", keys, "trainer.validation_shots=64 shots=200 baselines=[] out=r")
    assert "Resuming from" in output and json.loads(Path("r/result.json").read_text())["kept_step"] == 6


def test_a_run_of_version_3_continues(run):
    shutil.copytree(FIXTURES.parent / "v4/interrupted", "r")
    keys = "noise=circuit rounds=1 leakage.measure=0.01 schedule=parallel model.width=2 model.depth=1 shots=200"
    trainer = "trainer.optimizer=adam trainer.steps=4 trainer.validations=2 trainer.validation_shots=64"
    output = run("train", keys, trainer, "baselines=[] out=r")
    assert "Resuming from" in output and json.loads(Path("r/result.json").read_text())["kept_step"] == 4


def test_a_run_with_leakage_that_0_2_gave_no_network_is_found_again(run):
    keys = "noise=circuit rounds=1 leakage.gate=0.001 shots=100 baselines=[] trainer.validation_shots=20"
    run("train", keys, "model=classical")
    (stored,) = Path("runs/train").glob("*/settings.json")
    stored.write_text(json.dumps(json.loads(stored.read_text()) | {"format_version": 2}, indent=1))
    (stored.parent / "result.json").unlink()
    assert "nothing to learn" in run("train", keys) and len(list(Path("runs/train").iterdir())) == 1


def test_a_stored_series_continues_and_its_file_opens_whole(run):
    shutil.copytree(FIXTURES.parent / "v4/series", "series")
    output = run("train", "jobs=series/jobs.csv model=likelihood trainer.steps=5 baselines=[matching] out=series/run")
    assert "Job 2 of 2" in output and "Job 1 of 2" not in output and "Fitting together" not in output
    rows = hhqec.compare_jobs(hhqec.read_jobs("series/jobs.csv"), [FIXTURES.parent / "v4/series.safetensors"])
    found = [(row.json_metadata["weights"][:8], row.shots, row.errors) for row in rows]
    assert found == [("8d30dfe8", 100, 7), ("f0b0e6e5", 100, 10)]


def test_the_decoder_is_saved_before_its_test(run, monkeypatch):
    monkeypatch.setattr("hhqec.runs.testing.count_all", lambda *_, **__: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        run("train", SETTINGS, "trainer.steps=2 out=run")
    assert Path("run/decoder.safetensors").exists() and not Path("run/result.json").exists()


def test_the_title_and_the_folder_show_leakage_and_read_out(run):
    output = run("evaluate", "noise=circuit rounds=1 leakage.gate=0.002 readout=analog shots=100")
    assert "basis=Z leakage.gate=0.002 leakage.measure=0.0 leakage.lifetime=10.0 readout=analog\n" in output
    assert "_leak-gate0.002_measure0.0_life10.0_analog_" in next(Path("runs/evaluate").iterdir()).name
