"""hhqec circuit."""

from dataclasses import dataclass
from pathlib import Path

from hhqec.commands.application import Application
from hhqec.files import write_text
from hhqec.runs.inputs import built_in_problem
from hhqec.runs.settings import BuiltInKeys, Invocation


@dataclass(frozen=True, kw_only=True)
class CircuitSettings(BuiltInKeys):
    out: str


def main(words: list[str]) -> None:
    Application("circuit", CircuitSettings, words).run(_write)


def _write(settings: CircuitSettings, _: Invocation) -> None:
    problem = built_in_problem(settings)
    kind, content = ("detector error model", problem.dem) if problem.circuit is None else ("circuit", problem.circuit)
    write_text(Path(settings.out), f"{content}\n")
    print(f"Wrote the {kind} of {problem} to {settings.out}")
