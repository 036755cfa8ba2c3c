"""Users' own networks, decoders and configs."""

import linecache
import os
import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import sinter

import hhqec
from hhqec import InputError

ROOT = Path(__file__).parents[2]
QUICK = "trainer.steps=20 trainer.batch_size=64 trainer.validation_shots=100 shots=500 baselines=[matching]"
MODELS = """
import numpy as np, sinter
from torch import nn

class Net(nn.Sequential):
    def __init__(self, num_observables, activation="gelu", width=8):
        layers = nn.LazyLinear(width), nn.BatchNorm1d(width), nn.Dropout(0.2), nn.Linear(width, num_observables)
        super().__init__(*layers)
        self.activation = activation

class Idle(sinter.Decoder):
    def compile_decoder_for_dem(self, *, dem):
        return self

    def decode_shots_bit_packed(self, *, bit_packed_detection_event_data):
        return np.zeros((len(bit_packed_detection_event_data), 1), np.uint8)

class OnFiles(sinter.Decoder):
    def decode_via_files(self, *, num_shots, obs_predictions_b8_out_path, **_):
        obs_predictions_b8_out_path.write_bytes(bytes(num_shots))
"""


@pytest.fixture(autouse=True)
def own_files(run, monkeypatch):
    monkeypatch.setattr(sys, "path", list(sys.path))
    Path("mine.py").write_text(MODELS)
    yield
    for name in ("mine", "my_models", "my_decoders", "residual_conv"):
        sys.modules.pop(name, None)


def stats(folder):
    return sinter.read_stats_from_csv_files(Path(folder, "stats.csv"))


@pytest.mark.slow
def test_the_manuals_page_runs_as_written(run, capsys):
    for language, code in re.findall(r"```(\w+)\n(.*?)```", (ROOT / "docs/own-model.md").read_text(), re.DOTALL):
        if named := re.match(r"# (\w+\.py)\n", code):
            Path(named[1]).write_text(code)
        elif language == "python":
            exec(code, {})
            errors = dict(line.split() for line in capsys.readouterr().out.splitlines()[-3:])
            assert int(errors["neural"]) <= 1.03 * int(errors["exact"])
        else:
            for _, verb, *words in map(shlex.split, code.replace("\\\n", "").splitlines()):
                run(verb, words)
    neural, matching, _ = stats("mine")
    assert neural.errors <= 1.03 * matching.errors and Path("mine.onnx").exists()


def test_a_file_imports_nothing_until_the_user_names_the_class(run, monkeypatch):
    run("train", QUICK, "model._target_=mine.Net model.width=5 out=run")
    del sys.modules["mine"]
    np.save("dets.npy", np.eye(4))
    with pytest.raises(InputError, match=r"never imports code.*model\._target_=mine\.Net"):
        run("predict", "decoder=run dets=dets.npy out=flips.01")
    assert "mine" not in sys.modules
    run("predict", "decoder=run dets=dets.npy out=flips.01 model._target_=mine.Net")
    run("train", QUICK, "init=run model._target_=mine.Net out=tuned")

    Path("mine-1.dist-info").mkdir()
    Path("mine-1.dist-info/METADATA").write_text("Name: mine\nVersion: 1\n")
    Path("mine-1.dist-info/entry_points.txt").write_text("[hhqec.networks]\nnet = mine:Net\n")
    sys.path.insert(0, str(Path.cwd()))
    module = hhqec.load_decoder("tuned").network.module
    assert (module[0].out_features, module.activation) == (5, "gelu")


@pytest.mark.slow
def test_a_network_with_dropout_resumes_to_the_same_weights(run):
    words = f"{QUICK} model._target_=mine.Net model.activation=relu trainer.checkpoint_seconds=0 out=run"
    run("train", words)
    whole = hhqec.load_decoder("run", network="mine.Net")
    for path in ("result.json", "checkpoints/step-000000020.ckpt"):
        Path("run", path).unlink()
    assert "step-000000019.ckpt" in run("train", words)
    assert hhqec.load_decoder("run", network="mine.Net").weights_hash == whole.weights_hash
    assert whole.network.module.activation == "relu"


def test_sinter_decoders_stand_beside_the_baselines(run):
    run("evaluate", "decoders=[mine.Idle,mine:OnFiles,matching] shots=20000 out=counts")
    idle, on_files, matching = stats("counts")
    assert (idle.decoder, idle.errors) == ("mine.Idle", on_files.errors) and matching.errors < idle.errors / 2
    assert idle.errors / 20000 == pytest.approx((1 - (2 * 0.995**11 - 1) ** 3) / 2, abs=0.01)
    run("train", QUICK, "baselines=[mine.Idle] out=run")
    assert [row.decoder for row in stats("run")] == ["neural", "mine.Idle"]


@pytest.mark.slow
def test_the_example_learns_and_exports(run):
    shutil.copytree(ROOT / "examples", ".", dirs_exist_ok=True)
    small = "rounds=1 trainer.steps=200 trainer.batch_size=256 trainer.validations=1 shots=20000 baselines=[matching]"
    run("train", "--config-dir conf experiment=residual_conv model.channels=8 p=0.005 out=run", small)
    neural, matching = stats("run")
    assert neural.errors < 1.3 * matching.errors
    run("export", "decoder=run model._target_=residual_conv.ResidualConv out=model.onnx")
    decoder = hhqec.load_decoder("run", network="residual_conv.ResidualConv")
    shots = decoder.problem.sampler().sample(50, 0).detectors.float().numpy()
    _, probabilities = pytest.importorskip("onnxruntime").InferenceSession("model.onnx").run(None, {"detectors": shots})
    assert probabilities == pytest.approx(decoder.probabilities(shots), abs=1e-4)


@pytest.mark.slow
def test_a_submitted_job_finds_the_users_config_and_class(run, tmp_path):
    Path("my conf").mkdir()
    Path("my conf/study.yaml").write_text("defaults: [train, _self_]\nmodel: {_target_: mine.Net}\n")
    script = run("submit", QUICK, "--config-name study seed=1 --dry-run", ["--config-dir", "my conf"])
    Path("srun").write_text('#!/bin/sh\nshift\nexec "$@"\n')
    Path("srun").chmod(0o755)
    environment = os.environ | {"PATH": f"{tmp_path}:{os.environ['PATH']}", "SLURM_ARRAY_TASK_ID": "0"}
    subprocess.run(["bash"], input=script.split("#!/bin/bash")[1], env=environment, text=True, check=True)
    (folder,) = Path("runs/sweep").glob("bitflip_*")
    assert stats(folder)[0].json_metadata["model"] == "mine.Net"


def test_a_tensor_outside_the_state_dict_is_named(run, cases):
    with pytest.raises(InputError, match=r"mix differs .* register_buffer"):
        run("train", QUICK, "model._target_=nets.Wiring out=run")
    assert not Path("run").exists()
    problem, trainer = hhqec.make_problem("bitflip", d=3, p=0.005), hhqec.TrainerConfig(steps=5, validation_shots=9)
    hhqec.fit(problem, network="nets.Wiring", trainer=trainer, progress=False).save("file")
    with pytest.raises(InputError, match=r"other answers .* not saved: mix"):
        hhqec.load_decoder("file", network="nets.Wiring")


def test_a_sparse_buffer_is_trained_resumed_and_saved(run, cases):
    run("train", QUICK, "model._target_=nets.Graph out=run")
    Path("run/result.json").unlink()
    assert "Resuming from" in run("train", QUICK, "model._target_=nets.Graph out=run")
    assert hhqec.load_decoder("run", network="nets.Graph").network.module.neighbours.is_sparse


def edit(old, new):
    Path("mine.py").write_text(Path("mine.py").read_text().replace(old, new))
    sys.modules.pop("mine")
    shutil.rmtree("__pycache__", ignore_errors=True)
    linecache.clearcache()


def test_an_edited_network_is_another_run_and_another_decoder(run):
    run("train", QUICK, "model._target_=mine.Net out=run")
    edit("class Idle", "# A comment, and another class.\nclass Busy")
    assert "finished already" in run("train", QUICK, "model._target_=mine.Net out=run")
    edit("nn.Dropout(0.2)", "nn.Tanhshrink()")
    with pytest.raises(InputError, match="code_hash is"):
        run("train", QUICK, "model._target_=mine.Net out=run")
    with pytest.raises(InputError, match="other answers"):
        hhqec.load_decoder("run", network="mine.Net")


@pytest.mark.parametrize("changed", ["code", "file"])
def test_two_versions_of_a_users_decoder_are_never_mixed(run, changed):
    Path("answer").write_text("0")
    run("evaluate", "decoders=[mine.Idle] shots=100 out=first")
    edit(
        "np.zeros((len(bit_packed_detection_event_data), 1),",
        "np.full((len(bit_packed_detection_event_data), 1), int(open('answer').read()),",
    )
    run("evaluate", "decoders=[mine.Idle] shots=100")
    if changed == "file":
        Path("answer").write_text("1")
    else:
        edit("int(open", "1 - int(open")
    assert "finished already" not in run("evaluate", "decoders=[mine.Idle] shots=100")
    rows = sinter.read_stats_from_csv_files(*Path("runs").rglob("stats.csv"))
    assert len(rows) == 2 and abs(rows[0].errors - rows[1].errors) > 50
    with pytest.raises(InputError, match="code_hashes is"):
        run("evaluate", "decoders=[mine.Idle] shots=200 out=first")
