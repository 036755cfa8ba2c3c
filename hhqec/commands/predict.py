"""hhqec predict."""

from hhqec.commands.application import Application
from hhqec.runs.predict import predict
from hhqec.runs.settings import PredictSettings


def main(words: list[str]) -> None:
    Application("predict", PredictSettings, words).run(lambda settings, invocation: predict(settings, invocation.typed))
