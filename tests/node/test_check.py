import json
import runpy
import subprocess
import sys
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
    "part",
    [
        pytest.param("wandb.sdk.wandb_run.Run.log", marks=pytest.mark.slow),
        "hhqec.runs.train.save_figure",
        "hhqec.runs.folder.version",
    ],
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


def test_two_processes_that_compile_for_different_types_keep_their_own_code(tmp_path):
    (tmp_path / "halving.py").write_text("def half(a):\n    return a / 2\n")
    half = runpy.run_path(str(tmp_path / "halving.py"), run_name=__name__)["half"]
    folder, written = Path(kernel(half).stats.cache_path), {}
    for value in (3, 3.0):  # Each starts from an empty cache, as both would at the same moment.
        kernel(half)(value)
        for path in list(folder.glob("halving*")):
            written.setdefault(path, path.read_bytes())
            path.unlink()
    for path, content in written.items():
        path.write_bytes(content)
    again = kernel(half)
    assert (again(5), again(5.0)) == (2.5, 2.5) and sum(again.stats.cache_hits.values()) == 2


@pytest.mark.slow
def test_warming_up_compiles_every_kernel():
    script = """
import importlib, pkgutil, numba, hhqec
from hhqec.node.warm import warm_up
warm_up()
for found in pkgutil.walk_packages(hhqec.__path__, "hhqec."):
    if found.name.split(".")[1] in ("codes", "problems", "transmons", "sums", "matching", "steering", "decoders"):
        for name, thing in vars(importlib.import_module(found.name)).items():
            if isinstance(thing, numba.core.dispatcher.Dispatcher):
                print(name, len(thing.signatures))
"""
    lines = subprocess.run([sys.executable, "-c", script], check=True, capture_output=True, text=True).stdout
    # Kernels that only other kernels call are loaded from the cache as a part of those.
    unused = {line.split()[0] for line in lines.splitlines() if line.endswith(" 0")}
    assert unused <= {"perfect_matching", "_match_all"} and "_slope_shots 2" in lines


def test_a_damaged_cache_of_kernels_only_costs_a_compilation(tmp_path):
    (tmp_path / "adding.py").write_text("def add(a):\n    return a + 1\n")
    add = runpy.run_path(str(tmp_path / "adding.py"), run_name=__name__)["add"]
    assert kernel(add)(1) == 2
    (path,) = Path(kernel(add).stats.cache_path).glob("adding*.nbc")
    path.write_bytes(path.read_bytes()[:40])
    assert kernel(add)(1) == 2
    assert (again := kernel(add))(1) == 2 and again.stats.cache_hits
