"""hhqec evaluate."""

from typing import TYPE_CHECKING

from hhqec.commands.application import Application
from hhqec.commands.sweeps import Grid, run_jobs
from hhqec.runs.settings import EvaluateSettings, Invocation

if TYPE_CHECKING:
    from hhqec.runs.evaluate import EvaluateRun


def main(words: list[str]) -> None:
    run_jobs(Application("evaluate", EvaluateSettings, words), lambda *job: make_run(*job).execute(), _check)


def make_run(settings: EvaluateSettings, invocation: Invocation) -> "EvaluateRun":
    """torch takes seconds to load, so the keys are read first."""
    from hhqec.runs.evaluate import EvaluateRun

    return EvaluateRun(settings, invocation)


def _check(grid: Grid[EvaluateSettings]) -> None:
    for job in grid.jobs if len(grid.jobs) > 1 else ():
        make_run(*job)
