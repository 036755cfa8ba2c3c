"""hhqec budget."""

from hhqec.commands.application import Application
from hhqec.runs.budget import write_budget
from hhqec.runs.settings import BudgetSettings


def main(words: list[str]) -> None:
    Application("budget", BudgetSettings, words).run(lambda settings, job: write_budget(settings, job.typed))
