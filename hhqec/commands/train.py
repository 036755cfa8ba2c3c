"""hhqec train."""

from typing import Any

import hydra

from hhqec.base.errors import InputError, check_type
from hhqec.base.imports import import_named
from hhqec.commands.application import Application
from hhqec.commands.sweeps import Grid, run_jobs
from hhqec.runs.series_training import SeriesTraining
from hhqec.runs.settings import Invocation, TrainSettings
from hhqec.runs.train import TrainRun


def main(words: list[str]) -> None:
    run_jobs(Application("train", TrainSettings, words), _train, _check)


def make_run(settings: TrainSettings, invocation: Invocation) -> TrainRun | SeriesTraining:
    if settings.jobs:
        return SeriesTraining(settings, invocation)
    callbacks = [_instantiated(name, keys) for name, keys in (settings.callbacks or {}).items() if keys]
    return TrainRun(settings, invocation, callbacks)


def _train(settings: TrainSettings, invocation: Invocation) -> float:
    """Carry out one run, and return its validation error rate. A sweeper must never choose by the test shots."""
    run = make_run(settings, invocation)
    run.execute()
    return run.validation_error_rate()


def _check(grid: Grid[TrainSettings]) -> None:
    for settings, invocation in grid.jobs if len(grid.jobs) > 1 else ():
        make_run(settings, invocation)
        if settings.trainer.ranks > 1 and grid.local:
            raise InputError("-m runs one process at a time. For a sweep of multi-GPU runs, use hhqec submit.")


def _instantiated(name: str, keys: Any) -> Any:
    if not isinstance(keys, dict) or "_target_" not in keys:
        raise InputError(f"callbacks.{name} names no class. Add callbacks.{name}._target_=module.Class.")
    import lightning

    callback = hydra.utils.instantiate(keys | {"_target_": import_named(str(keys["_target_"]))}, _convert_="all")
    check_type(f"callbacks.{name}", callback, lightning.Callback, "the _target_ of a Lightning callback")
    return callback
