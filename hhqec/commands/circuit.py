"""hhqec circuit."""

from pathlib import Path

from hhqec.commands.arguments import parse
from hhqec.commands.inputs import problem_of
from hhqec.files import write_text


def main(arguments: list[str]) -> None:
    (job,) = parse("circuit", arguments)
    out, problem = Path(job.need("out", str)), problem_of(job)
    write_text(out, f"{problem.dem if problem.circuit is None else problem.circuit}\n")
    print(f"Wrote the {'detector error model' if problem.circuit is None else 'circuit'} of {problem} to {out}")
