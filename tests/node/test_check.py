import json
import runpy
from pathlib import Path

import pytest
import torch

import hhqec
from hhqec import InputError
from hhqec.base.jit import kernel
from hhqec.commands.launch import launch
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


def test_a_gpu_that_is_absent_is_named(run):
    if torch.cuda.is_available():
        pytest.skip("there is a CUDA device")
    for call in (
        lambda: run("train", QUICK, "trainer.accelerator=cuda"),
        lambda: hhqec.load_decoder("bitflip_d3", device="cuda"),
        lambda: hhqec.make_problem("bitflip", d=3, p=0.1).sampler("cuda:1"),
    ):
        with pytest.raises(InputError, match="sees no GPU"):
            call()


def test_running_out_of_memory_is_one_line(monkeypatch):
    def on_the_gpu(_):
        raise torch.OutOfMemoryError("CUDA out of memory. Tried to allocate 20.00 GiB")

    monkeypatch.setattr("hhqec.commands.launch.on_stop_signal", lambda _: None)
    for main, where in ((on_the_gpu, "memory on the GPU"), (lambda _: torch.empty(1 << 46), r"memory\.")):
        monkeypatch.setattr("hhqec.commands.draw.main", main)
        with pytest.raises(SystemExit, match=f"Error: out of {where}"):
            launch("draw", None, [])


@pytest.mark.parametrize("ending", ["nbi", "nbc"])
def test_a_damaged_cache_of_kernels_only_costs_a_compilation(tmp_path, ending):
    (tmp_path / "adding.py").write_text("def add(a):\n    return a + 1\n")
    add = runpy.run_path(str(tmp_path / "adding.py"), run_name=__name__)["add"]
    assert kernel(add)(1) == 2
    (path,) = Path(kernel(add).stats.cache_path).glob(f"adding*.{ending}")
    path.write_bytes(path.read_bytes()[:40])
    assert kernel(add)(1) == 2
    assert (again := kernel(add))(1) == 2 and again.stats.cache_hits
