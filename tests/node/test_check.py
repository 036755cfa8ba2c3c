import json
from pathlib import Path

import pytest
import torch

from hhqec import InputError
from hhqec.node import checks
from hhqec.problems.sampler import Sampler

QUICK = "trainer.steps=5 trainer.validation_shots=50 shots=100 out=run"


@pytest.fixture
def old_driver(monkeypatch):
    """The driver lists a GPU, and torch cannot start it."""

    def refuse(*_):
        raise RuntimeError("The NVIDIA driver on your system is too old (found version 11040).")

    monkeypatch.setattr(torch.cuda, "is_available", lambda: False)
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 1)
    monkeypatch.setattr(torch.cuda, "get_device_name", refuse)


def test_an_old_driver_costs_no_run(run, old_driver):
    assert "This run uses the CPU" in run("train", QUICK)
    assert json.loads(Path("run/result.json").read_text())["hardware"]["gpus"] == []
    for verb, words in (("check", ""), ("train", "trainer.accelerator=cuda")):
        with pytest.raises(InputError, match="newer than the driver"):
            run(verb, words)


@pytest.mark.parametrize(
    "part", ["wandb.sdk.wandb_run.Run.log", "hhqec.runs.train.save_figure", "hhqec.runs.folder.version"]
)
def test_nothing_optional_costs_a_run(run, monkeypatch, part):
    monkeypatch.setattr(part, lambda *_: 1 / 0)
    assert "Warning: could not" in run("train", QUICK, "logger=wandb" * ("wandb" in part))
    assert json.loads(Path("run/result.json").read_text())["results"]


def test_wrong_results_fail_the_check(monkeypatch, flag_problem):
    assert checks._samples(flag_problem, "cpu")[0]
    sample = Sampler.sample
    monkeypatch.setattr(Sampler, "sample", lambda *a, **k: (b := sample(*a, **k))._replace(detectors=b[0].roll(1, 1)))
    assert not checks._samples(flag_problem, "cpu")[0]
    assert checks._verdict(lambda: 1 / 0) == (False, "ZeroDivisionError: division by zero")
