import os
import subprocess
import sys
from importlib import import_module
from pathlib import Path

import pytest
import torch

import hhqec

SHARED = Path(__file__).parents[2] / "shared" / "data"

os.environ.update(WANDB_MODE="offline", WANDB_ERROR_REPORTING="false", OMP_NUM_THREADS="1")
torch.set_num_threads(1)


def pytest_runtest_setup(item):
    if item.get_closest_marker("cuda") and not torch.cuda.is_available():
        pytest.skip("there is no CUDA device")


@pytest.fixture(scope="session")
def shared():
    if not SHARED.is_dir():
        pytest.skip("the reference data in ../shared/data is absent")
    return SHARED


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """Run a command in this process, in an empty folder, and return what it printed."""
    monkeypatch.chdir(tmp_path)

    def command(verb, *words):
        import_module(f"hhqec.commands.{verb}").main([part for word in words for part in _words(word)])
        return "".join(capsys.readouterr())

    return command


def _words(word):
    """A string holds words separated by spaces. A list holds them as they are."""
    return word.split() if isinstance(word, str) else word


@pytest.fixture
def spawn(tmp_path):
    """Start a command as a user would."""
    started = []

    def start(verb, *words, **options):
        command = [sys.executable, "-m", f"hhqec.{verb}", *(part for word in words for part in _words(word))]
        options = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True, "cwd": tmp_path} | options
        started.append(subprocess.Popen(command, **options))
        return started[-1]

    yield start
    for process in started:
        process.kill()
        process.wait()


@pytest.fixture(scope="session")
def flag_problem():
    return hhqec.make_problem("circuit", d=3, p=0.002, rounds=4)


@pytest.fixture(scope="session")
def trained(flag_problem, tmp_path_factory):
    """The file of a briefly trained decoder of each kind."""
    folder = tmp_path_factory.mktemp("trained")
    trainer = hhqec.TrainerConfig(steps=12, batch_size=128, validation_shots=100, validations=1)
    problems = {
        "ffnn": hhqec.make_problem("depolarizing", d=3, p=0.005),
        "hybrid": flag_problem,
        "recurrent": flag_problem,
    }
    for kind, problem in problems.items():
        model = hhqec.ModelConfig(kind=kind, width=8, effort=64 if kind == "hybrid" else None)
        hhqec.fit(problem, model=model, trainer=trainer, progress=False).save(folder / f"{kind}.safetensors")
    return {kind: folder / f"{kind}.safetensors" for kind in problems}
