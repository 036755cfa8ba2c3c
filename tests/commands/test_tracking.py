import inspect
import json
import os
import socket
import struct
import subprocess
import sys
from pathlib import Path

import pytest
import wandb
from wandb.proto.wandb_internal_pb2 import Record

from hhqec.runs.folder import RunFolder

QUICK = "trainer.steps=10 trainer.validations=2 trainer.validation_shots=2000 shots=2000 logger=wandb"


def records(path):
    """LevelDB's log: blocks of 32 KiB, holding fragments with a header of checksum, length and kind."""
    data, place, pending = path.read_bytes(), 7, b""
    while place + 7 <= len(data):
        if -place % 32768 in range(1, 7):
            place += -place % 32768
            continue
        _, length, kind = struct.unpack_from("<IHB", data, place)
        pending, place = pending + data[place + 7 : place + 7 + length], place + 7 + length
        if kind in (1, 4):
            yield Record.FromString(pending)
            pending = b""


def contents(path):
    found = list(records(path))
    (run,) = [record.run for record in found if record.HasField("run")]
    logged = {item.key or item.nested_key[0]: item.value_json for record in found for item in record.history.item}
    config = {item.key: json.loads(item.value_json) for item in run.config.update}
    return run, config, logged, {record.artifact.type for record in found}


@pytest.mark.slow
def test_a_sweep_makes_one_run_for_each_job(run):
    run("train", QUICK, "-m d=3,5 out=sweep")
    runs = []
    for d, folder in zip((3, 5), sorted(Path("sweep").iterdir()), strict=True):
        (file,) = folder.glob("wandb/offline-run-*/*.wandb")
        record, config, logged, artifacts = contents(file)
        assert config["d"] == d and "model" in artifacts
        assert {
            "train/loss",
            "train/shots_per_second",
            "val/logical_error_rate",
            "val/ratio_to_exact",
            "results",
        } <= logged.keys()
        assert (
            json.loads(logged["test/neural"])
            == json.loads((folder / "result.json").read_text())["results"][0]["error_rate"]
        )
        runs.append(record)
    assert runs[0].run_id != runs[1].run_id and runs[0].run_group == runs[1].run_group != ""

    (folder / "result.json").unlink()
    run("train", QUICK, f"d=5 out={folder}")
    assert {contents(file)[0].run_id for file in folder.glob("wandb/offline-run-*/*.wandb")} == {runs[1].run_id}
    run("report", "stats=sweep logger=wandb")
    assert {"plots/bitflip", "thresholds"} <= contents(next(Path("report").glob("wandb/offline-run-*/*.wandb")))[
        2
    ].keys()


@pytest.mark.slow
def test_the_record_is_whole_before_the_run_counts_as_finished(run, monkeypatch):
    """W&B's own process writes it, and a kill that follows result.json must find nothing left to write."""
    finish, closed = RunFolder.finish, []

    def checked(folder, *arguments, **details):
        (file,) = folder.path.glob("wandb/offline-run-*/*.wandb")
        closed.append("WANDB_SERVICE" not in os.environ and any(record.HasField("exit") for record in records(file)))
        finish(folder, *arguments, **details)

    monkeypatch.setattr(RunFolder, "finish", checked)
    run("evaluate", "-m seed=0,1,2 shots=100 logger=wandb")
    assert closed == [True] * 3


@pytest.mark.slow
def test_without_a_key_it_goes_offline_and_says_so(spawn, tmp_path):
    environment = {key: value for key, value in os.environ.items() if key not in ("WANDB_MODE", "WANDB_API_KEY")}
    environment |= {"NETRC": str(tmp_path / "none")}
    process = spawn("evaluate", "shots=100 logger=wandb out=run", env=environment)
    errors = process.communicate()[1]
    assert "No W&B key was found" in errors and process.returncode == 0
    assert "later with: wandb sync run/wandb/offline-run-*\n" in errors
    assert list(tmp_path.glob("run/wandb/offline-run-*/*.wandb"))


@pytest.mark.slow
def test_a_key_that_wandb_itself_stored_is_found(tmp_path):
    """The host is a socket of the test's own, which never answers."""
    environment = {key: value for key, value in os.environ.items() if not key.startswith(("WANDB_MODE", "WANDB_API"))}
    environment |= {"NETRC": str(tmp_path / "netrc"), "WANDB_CONFIG_DIR": str(tmp_path), "HOME": str(tmp_path)}
    server = socket.create_server(("127.0.0.1", 0))
    host = f"http://127.0.0.1:{server.getsockname()[1]}"
    store = "import wandb; wandb.setup(wandb.Settings(silent=True)); "
    store += f"wandb.login(key='a' * 40, host='{host}', verify=False)"
    if "prompt" not in inspect.signature(wandb.login).parameters:
        # Such a wandb calls the host on every login, and does not find its own entry for a host with a port.
        store = "open('netrc', 'w').write('machine 127.0.0.1 login user password ' + 'a' * 40)"
        environment["WANDB_BASE_URL"] = host
    ask = "from hhqec.runs.tracking import _has_key; print(_has_key())"
    answers = [
        subprocess.run(
            [sys.executable, "-c", code], env=environment, cwd=tmp_path, capture_output=True, text=True, timeout=100
        ).stdout
        for code in (ask, store, ask)
    ]
    server.close()
    assert (answers[0].strip(), answers[2].strip()) == ("False", "True")
