"""Where a job's figures go besides its own files: Lightning's loggers, or a W&B run, which a restart continues."""

import inspect
import os
import shlex
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import sinter

from hhqec.base.errors import InputError, first_line
from hhqec.base.files import read_text, write_text
from hhqec.base.progress import optional, say
from hhqec.runs.settings import Invocation, LoggerKeys
from hhqec.stats.intervals import interval
from hhqec.stats.table import method_of


def lightning_logger(keys: LoggerKeys, folder: Path) -> Any:
    """Return Lightning's CSV or TensorBoard logger, or False if neither was asked for."""
    from lightning.pytorch.loggers import CSVLogger, TensorBoardLogger

    if keys.name == "csv":
        return CSVLogger(folder, name="csv")
    try:
        return keys.name == "tensorboard" and TensorBoardLogger(folder, name="tensorboard", version="")
    except ModuleNotFoundError:
        raise InputError("logger=tensorboard needs its package. Run: pip install tensorboard") from None


@contextmanager
def wandb_run(keys: LoggerKeys, invocation: Invocation, folder: Path, config: dict[str, Any]) -> Iterator[Any]:
    """Yield the job's W&B run, or None if W&B was not asked for."""
    if keys.name != "wandb":
        yield None
        return
    import wandb

    marker = folder / "wandb_id"
    if not marker.exists():
        write_text(marker, uuid.uuid4().hex[:16])
    options: dict[str, Any] = {"project": keys.project, "entity": keys.entity, "group": keys.group or invocation.sweep}
    options |= {"job_type": invocation.verb, "name": folder.resolve().name}
    options |= {"id": read_text(marker).strip(), "dir": str(folder.resolve()), "config": config}
    options["settings"] = wandb.Settings(silent=True, console="off", init_timeout=30)
    # Artifacts are staged under the home folder by default, which a container may not be able to write.
    staging = {} if "WANDB_DATA_DIR" in os.environ else {"WANDB_DATA_DIR": str(folder.resolve() / "wandb")}
    os.environ.update(staging)
    mode: Any = "offline" if keys.offline else os.environ.get("WANDB_MODE", "online")
    if mode == "online" and not _has_key():
        say("No W&B key was found, so the run is logged offline. `wandb login` stores one.")
        mode = "offline"
    try:
        run = wandb.init(mode=mode, resume="allow" if mode == "online" else None, **options)
    except wandb.Error as error:
        say(f"W&B is out of reach ({first_line(error)}), so the run is logged offline.")
        wandb.teardown()
        run = wandb.init(mode=(mode := "offline"), **options)
    if mode == "offline":
        say(f"Upload the W&B run later with: wandb sync {shlex.quote(str(folder))}/wandb/offline-run-*")
    run.define_metric("*", step_metric="step")
    exit_code = 1
    try:
        yield run
        exit_code = 0
    finally:
        # Otherwise the next job of a sweep would log into this run.
        with optional("close the W&B run"):
            run.finish(exit_code)
        # W&B's own process writes the run's file, and only this waits for it. A kill after result.json could cut it.
        with optional("stop W&B"):
            wandb.teardown()
        for key in staging:
            del os.environ[key]


@optional("log the results to W&B")
def log_results(run: Any, rows: list[sinter.TaskStats], decoder_file: Path | None = None, **config: Any) -> None:
    import wandb

    names = [
        f"{row.decoder}_{k}" if sum(r.decoder == row.decoder for r in rows) > 1 else row.decoder
        for k, row in enumerate(rows)
    ]
    data = [
        [n, r.errors, r.shots, r.errors / r.shots, *interval(r.errors, r.shots), method_of(r)]
        for n, r in zip(names, rows, strict=True)
    ]
    metrics: dict[str, Any] = {f"test/{line[0]}": line[3] for line in data}
    if decoder_file:
        run.config.update(config | {"method": method_of(rows[0])}, allow_val_change=True)
        metrics |= {f"test/ratio_to_{row.decoder}": rows[0].errors / row.errors for row in rows[1:] if row.errors}
        run.log_artifact(str(decoder_file), name=f"decoder-{run.id}", type="model")
    run.log(
        metrics | {"results": wandb.Table(["decoder", "errors", "shots", "error_rate", "low", "high", "method"], data)}
    )


def _has_key() -> bool:
    """Return whether W&B has a login.

    Where it keeps one changes between its versions, so it is asked, and no file is read.
    """
    import wandb

    if os.environ.get("WANDB_API_KEY") or os.environ.get("WANDB_IDENTITY_TOKEN_FILE"):
        return True
    try:
        if "prompt" in inspect.signature(wandb.login).parameters:
            # Its greeting would ask the host for the user's name, and wait for ever behind a firewall.
            wandb.setup(wandb.Settings(silent=True))
            return wandb.login(prompt=False, verify=False)
        return bool(wandb.api.api_key)
    except wandb.Error:
        return False
