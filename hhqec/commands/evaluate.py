"""hhqec evaluate."""

from hhqec.commands.application import Application
from hhqec.commands.sweeps import Grid, run_jobs
from hhqec.runs.evaluate import EvaluateRun
from hhqec.runs.series import SeriesEvaluation
from hhqec.runs.settings import EvaluateSettings, Invocation


def main(words: list[str]) -> None:
    run_jobs(Application("evaluate", EvaluateSettings, words), lambda *job: make_run(*job).execute(), _check)


def make_run(settings: EvaluateSettings, invocation: Invocation) -> EvaluateRun | SeriesEvaluation:
    return (SeriesEvaluation if settings.jobs else EvaluateRun)(settings, invocation)


def _check(grid: Grid[EvaluateSettings]) -> None:
    for job in grid.jobs if len(grid.jobs) > 1 else ():
        make_run(*job)
