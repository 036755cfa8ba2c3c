"""Each model's own keys, what `auto` means, and what a run says of both."""

import json
import re
import subprocess
import sys
from pathlib import Path

import pytest
import sinter

import hhqec
from hhqec.commands.launch import launch
from hhqec.models import builtin, catalogue
from hhqec.problems.names import name_metadata
from hhqec.training.config import TrainerConfig

QUICK = "trainer.validation_shots=100 shots=300 baselines=[]"


def recorded(folder):
    result = json.loads(Path(folder, "result.json").read_text())
    return json.dumps([result["settings"], result["model"]]), sinter.read_stats_from_csv_files(f"{folder}/stats.csv")[0]


@pytest.mark.parametrize(
    ("words", "key"),
    [
        ("model=hybrid noise=circuit rounds=1 model.activation=gelu", "activation"),
        ("trainer.steps=2 model.effort=7", "effort"),
        ("trainer.steps=2 init=bitflip_d3 model.shared=true", "shared"),
        ("noise=circuit rounds=1 trainer.lr=0.5", "lr"),
        ("noise=circuit rounds=1 model=steered model.width=2 trainer.steps=2 model.shared=true", "shared"),
    ],
)
def test_a_key_that_does_not_apply_is_warned_of_and_not_recorded(run, words, key):
    assert f".{key} does not apply" in run("train", QUICK, words, "out=run")
    settings, row = recorded("run")
    assert f'{key}"' not in settings and key not in row.json_metadata


def test_a_steered_run_on_a_stream_records_no_key_of_the_fit(run):
    run("train", QUICK, "noise=circuit rounds=1 model=steered model.width=2 trainer.steps=2 out=run")
    settings, _ = recorded("run")
    assert 'width"' in settings
    assert not [key for key in ("effort", "shared", "new_faults") if f'{key}"' in settings]


@pytest.mark.parametrize("kind", catalogue.kinds())
def test_model_config_and_the_help_have_every_key_of_the_model(capsys, kind):
    keys = catalogue.keys_of(kind)
    assert hhqec.ModelConfig(kind, **{name: key.default for name, key in keys.items()}) == hhqec.ModelConfig(kind)
    launch("train", "", [f"model={kind}", "--help"])
    listed = dict(re.findall(r"^  model\.(\w+)=\S* *(.*)", capsys.readouterr().out, re.MULTILINE))
    assert listed.keys() == keys.keys() and all(listed.values())


def test_model_config_chooses_the_method_and_refuses_a_key_that_no_model_has(flag_problem):
    exact, trellis = (
        hhqec.fit(flag_problem, model=hhqec.ModelConfig(**keys), progress=False).method
        for keys in ({"method": "exact"}, {"method": "trellis", "effort": 8})
    )
    assert (exact, trellis) == ("exact sum", "pruned sum")
    with pytest.raises(hhqec.InputError, match=r"model\.width"):
        hhqec.ModelConfig(widht=3)


def test_an_effort_is_recorded_as_it_is_used(run):
    assert "past the limit" in run("train", QUICK, "noise=circuit rounds=1 model.effort=1000000000000 out=run")
    assert recorded("run")[1].json_metadata["effort"] == 262_144


def test_with_nothing_to_learn_train_says_so_and_names_the_method(run):
    output = run("train", "noise=circuit rounds=1 shots=300 out=run")
    assert "nothing to learn" in output and "would train a network" in output and "\nexact sum " in output
    row, reasons = recorded("run")[1], hhqec.load_decoder("run").provenance.reasons
    assert (row.decoder, row.json_metadata["method"]) == ("neural", "exact sum")
    assert len(reasons) == 2 and all(reason in output for reason in reasons) and not list(Path("run").rglob("*.ckpt"))
    run("report", "stats=run")
    assert (
        "exact sum" in Path("report/report.html").read_text() and "neural" not in Path("report/report.html").read_text()
    )


@pytest.mark.slow
def test_default_runs_import_nothing_of_legacy_and_lightning_only_to_train(tmp_path):
    script = """
import sys
from hhqec.commands.train import main
main(["noise=circuit", "rounds=1", "shots=100"])
assert "lightning" not in sys.modules
main(["trainer.steps=2", "shots=100"])
import hhqec.loading.by_name as by_name
for name in by_name.ready_made():
    by_name.load_decoder(name)
assert not [name for name in sys.modules if name.startswith("hhqec.legacy")]
"""
    subprocess.run([sys.executable, "-c", script], cwd=tmp_path, check=True, capture_output=True)


LINEAR = """
from dataclasses import dataclass

from torch import nn

from hhqec.models.network import Network


@dataclass(frozen=True)
class Keys:
    biased: bool = True


class Linear(Network):
    def __init__(self, problem, keys):
        super().__init__(problem, keys)
        self.layer = nn.Linear(problem.num_detectors, problem.num_observables, keys.biased)

    def forward(self, detectors):
        return self.layer(detectors.float())

    def recipe(self, *, taught, measured):
        return {"steps": 3}


build = Linear
"""


def test_a_new_model_is_one_file_and_one_yaml(run, monkeypatch, tmp_path):
    Path("models").mkdir()
    Path("models/linear.py").write_text(LINEAR)
    Path("conf/model").mkdir(parents=True)
    Path("conf/model/linear.yaml").write_text("kind: linear\n")
    monkeypatch.setattr(builtin, "__path__", [*builtin.__path__, str(tmp_path / "models")])
    assert "linear network" in run("train", QUICK, "--config-dir conf model=linear model.biased=false out=run")
    assert hhqec.load_decoder("run").network.layer.bias is None and recorded("run")[1].json_metadata["biased"] is False
    del sys.modules["hhqec.models.builtin.linear"]


def test_a_files_name_cannot_take_a_key_of_ours():
    ours = {*TrainerConfig.default_keys(), *(key for kind in catalogue.kinds() for key in catalogue.keys_of(kind))}
    assert [key for key in ours if key in name_metadata(f"{key}=1.stim")] == []
