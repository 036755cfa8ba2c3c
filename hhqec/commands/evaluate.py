"""hhqec evaluate."""

from hhqec.commands.application import Application
from hhqec.commands.sweeps import Grid, run_jobs
from hhqec.runs.evaluate import EvaluateRun
from hhqec.runs.settings import EvaluateSettings


def main(words: list[str]) -> None:
    run_jobs(Application("evaluate", EvaluateSettings, words), lambda *job: EvaluateRun(*job).execute(), _check)


def _check(grid: Grid[EvaluateSettings]) -> None:
    for job in grid.jobs if len(grid.jobs) > 1 else ():
        EvaluateRun(*job)
