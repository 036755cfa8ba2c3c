"""hhqec circuit."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

from hhqec.base.errors import InputError
from hhqec.base.files import atomic, write_text
from hhqec.commands.application import Application
from hhqec.runs.inputs import built_in_problem, problem_on_chip, say_remarks
from hhqec.runs.settings import BuiltInKeys, Invocation


@dataclass(frozen=True, kw_only=True)
class CircuitSettings(BuiltInKeys):
    out: str
    clouds: bool = False


def main(words: list[str]) -> None:
    Application("circuit", CircuitSettings, words).run(_write)


def _write(settings: CircuitSettings, invocation: Invocation) -> None:
    out, on_chip = Path(settings.out), problem_on_chip(settings, invocation.typed)
    problem, suffix = on_chip or built_in_problem(settings), out.suffix.lower()
    if on_chip is None and suffix in (".qpy", ".qasm"):
        raise InputError(f"out={out} is a circuit for a chip. End it in .stim, or give calibration=FILE and no p=.")
    if on_chip and suffix not in (".qpy", ".qasm", ".stim"):
        raise InputError(f"out={out} does not tell the circuit's format. End it in .qpy, .qasm or .stim.")
    if settings.clouds and (suffix != ".qpy" or settings.mid_circuit):
        raise InputError(
            "clouds=true adds circuits for a plain measure to a chip's .qpy file. Check out= and mid_circuit=."
        )
    if on_chip and suffix == ".qpy":
        _write_qpy([on_chip.to_qiskit(), *(on_chip.cloud_circuits() if settings.clouds else [])], out)
    elif on_chip and suffix == ".qasm":
        write_text(out, on_chip.to_qasm())
    else:
        write_text(out, f"{problem.dem if problem.circuit is None else problem.circuit}\n")
    say_remarks(problem)
    print(f"Wrote the {'detector error model' if problem.circuit is None else 'circuit'} of {problem} to {out}")


def _write_qpy(circuits: list[Any], path: Path) -> None:
    from qiskit import qpy

    with atomic(path) as temporary, temporary.open("wb") as file:
        qpy.dump(circuits, file)
