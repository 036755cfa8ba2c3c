"""hhqec predict."""

from hhqec.commands.application import Application
from hhqec.runs.predict import predict, predict_jobs
from hhqec.runs.settings import Invocation, PredictSettings


def main(words: list[str]) -> None:
    Application("predict", PredictSettings, words).run(_predict)


def _predict(settings: PredictSettings, invocation: Invocation) -> None:
    (predict_jobs if settings.jobs else predict)(settings, invocation.typed)
