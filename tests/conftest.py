import csv
import io
import os
import shutil
import subprocess
import sys
from importlib import import_module
from pathlib import Path

# numpy reads the number of threads as it is imported.
os.environ.update(WANDB_MODE="offline", WANDB_ERROR_REPORTING="false", OMP_NUM_THREADS="1")

import numpy as np
import pytest
import torch

import hhqec
from experiments.example_chip import heron_links
from hhqec.base.allocator import tune_process

SHARED = Path(__file__).parents[2] / "shared" / "data"

torch.set_num_threads(1)
tune_process()


def pytest_runtest_setup(item):
    if item.get_closest_marker("cuda") and not torch.cuda.is_available():
        pytest.skip("there is no CUDA device")


@pytest.fixture(scope="session")
def shared():
    if not SHARED.is_dir():
        pytest.skip("the reference data in ../shared/data is absent")
    return SHARED


@pytest.fixture
def cases(run, monkeypatch):
    """The small inputs, in the folder where commands run. Their modules are forgotten afterwards."""
    shutil.copytree(Path(__file__).parent / "fixtures" / "cases", ".", dirs_exist_ok=True)
    monkeypatch.setattr(sys, "path", list(sys.path))
    yield
    for name in ("nets", "mine"):
        sys.modules.pop(name, None)


@pytest.fixture
def run(tmp_path, monkeypatch, capsys, request):
    """Run a command in this process, in an empty folder, and return what it printed."""
    monkeypatch.chdir(tmp_path)
    if not request.node.get_closest_marker("slow"):
        _skip_repeated_work(monkeypatch)

    def command(verb, *words):
        import_module(f"hhqec.commands.{verb}").main([part for word in words for part in _words(word)])
        return "".join(capsys.readouterr())

    return command


def _skip_repeated_work(monkeypatch):
    """Spare the quick tests some work of the libraries. The slow tests, and commands under `spawn`, still do it."""
    # Hydra composes each config a second time, only to see whether it sets hydra.mode.
    monkeypatch.setattr("hydra._internal.hydra.Hydra.get_mode", lambda *_, **__: None)
    # Hydra copies its whole store for each config, though it copies every entry again as it reads it.
    monkeypatch.setattr("hydra.core.config_store.ConfigStore.__deepcopy__", lambda store, _: store, raising=False)
    # Matplotlib draws each figure a second time, only to find its margins.
    monkeypatch.setattr("matplotlib.figure.Figure.get_layout_engine", lambda _: None)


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
        "classical": flag_problem,
    }
    for kind, problem in problems.items():
        keys = {"hybrid": {"effort": 64}, "classical": {}}.get(kind, {"width": 8})
        model = hhqec.ModelConfig(kind=kind, **keys)
        hhqec.fit(problem, model=model, trainer=trainer, progress=False).save(folder / f"{kind}.safetensors")
    return {kind: folder / f"{kind}.safetensors" for kind in problems}


TITLES = [
    "Qubit",
    "T1 (us)",
    "T2 (us)",
    "Readout assignment error",
    "Readout length (ns)",
    "Single-qubit gate length (ns)",
    "\u221ax (sx) error",
    "CZ error",
    "Gate length (ns)",
    "Operational",
]


@pytest.fixture
def made_up_chip(tmp_path):
    """Writes the calibration CSV of a made-up chip. `cells` replaces figures, by qubit and column."""

    def write(name="toy.csv", *, rows=3, dead=(), cells=None, uneven=1.0, gate="CZ"):
        generator, links = np.random.default_rng(0), heron_links(rows)
        errors = {pair: 0.003 * np.exp(uneven * 0.5 * generator.normal()) for pair in links}
        if gate == "CZ":
            errors |= {(b, a): error for (a, b), error in errors.items()}
        else:
            errors = {pair[:: generator.choice([1, -1])]: error for pair, error in errors.items()}
        table = []
        for qubit in range(20 * rows - 4):
            t1, t2, readout = np.array([300, 150, 0.01]) * np.exp(uneven * 0.3 * generator.normal(size=3))
            own = {pair: error for pair, error in errors.items() if pair[0] == qubit}
            live = ";".join(f"{b}:{error:.6g}" for (a, b), error in own.items() if (min(a, b), max(a, b)) not in dead)
            line = [qubit, f"{t1:.6g}", f"{min(t2, 2 * t1):.6g}", f"{readout:.6g}", 1560, 32, 0.0003, live]
            table.append([*line, ";".join(f"{b}:68" for _, b in own), "Yes"])
        for (qubit, title), value in (cells or {}).items():
            table[qubit][TITLES.index(title)] = value
        text = io.StringIO()
        titles = [title.replace("CZ", gate) for title in TITLES]
        csv.writer(text, quoting=csv.QUOTE_ALL, lineterminator="\n").writerows([titles, *table])
        (tmp_path / name).write_text(text.getvalue(), encoding="utf-8")
        return tmp_path / name

    return write
