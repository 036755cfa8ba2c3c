"""hhqec report."""

from hhqec.commands.application import Application
from hhqec.runs.report import ReportSettings, report


def main(words: list[str]) -> None:
    Application("report", ReportSettings, words).run(report)
