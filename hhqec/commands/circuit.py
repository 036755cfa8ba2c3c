"""hhqec circuit."""

from dataclasses import dataclass, fields, replace
from pathlib import Path
from typing import Any

from hhqec.base.errors import InputError, check_at_least
from hhqec.base.files import atomic, write_text
from hhqec.base.typed import read
from hhqec.commands.application import Application
from hhqec.runs.inputs import built_in_problem, problem_on_chip, say_remarks
from hhqec.runs.series_circuits import most_shots, series_problems, write_table
from hhqec.runs.settings import BuiltInKeys, Invocation


@dataclass(frozen=True, kw_only=True)
class CircuitSettings(BuiltInKeys):
    """Lists for `rounds`, `basis` or `state` ask for a series. `shots` is only checked against IBM's limits."""

    rounds: Any = None
    basis: Any = None
    state: Any = 0
    out: str
    clouds: bool = False
    shots: int | None = None


def main(words: list[str]) -> None:
    Application("circuit", CircuitSettings, words).run(_write)


def _write(settings: CircuitSettings, invocation: Invocation) -> None:
    check_at_least(1, shots=settings.shots)
    if any(isinstance(each, list) for each in (settings.rounds, settings.basis, settings.state)):
        _write_series(settings, invocation)
    else:
        single = read(BuiltInKeys, {each.name: getattr(settings, each.name) for each in fields(BuiltInKeys)})
        _write_one(replace(settings, **vars(single)), invocation)


def _write_series(settings: CircuitSettings, invocation: Invocation) -> None:
    out = Path(settings.out)
    if not settings.calibration or out.suffix.lower() != ".qpy":
        raise InputError(
            "A series of circuits is for a chip. Give calibration= and end out= in .qpy, or sweep with -m."
        )
    _check_clouds(settings)
    problems = series_problems(settings, invocation.typed)
    if settings.clouds and len({frozenset(each.experiment.measured) for each in problems}) > 1:
        raise InputError("A single round of this schedule leaves out some qubits of the clouds. Use 2 rounds or more.")
    circuits = [each.to_qiskit() for each in problems] + (problems[0].cloud_circuits() if settings.clouds else [])
    most, table, result = (
        most_shots(circuits, settings.shots),
        out.with_name(f"{out.stem}_jobs.csv"),
        f"{out.stem}_result.json",
    )
    _write_qpy(circuits, out)
    write_table(table, problems, settings, result=result, clouds=settings.clouds)
    say_remarks(problems[0])
    print(f"Wrote {len(circuits)} circuits to {out}, and their table to {table}.")
    print(f"One job can run each of them for up to {most:,} shots. Save its result as {table.with_name(result)}.")


def _check_clouds(settings: CircuitSettings) -> None:
    if settings.clouds and (Path(settings.out).suffix.lower() != ".qpy" or settings.mid_circuit):
        raise InputError(
            "clouds=true adds circuits for a plain measure to a chip's .qpy file. Check out= and mid_circuit=."
        )


def _write_one(settings: CircuitSettings, invocation: Invocation) -> None:
    out, on_chip = Path(settings.out), problem_on_chip(settings, invocation.typed)
    problem, suffix = on_chip or built_in_problem(settings), out.suffix.lower()
    if on_chip is None and suffix in (".qpy", ".qasm"):
        raise InputError(f"out={out} is a circuit for a chip. End it in .stim, or give calibration=FILE and no p=.")
    if on_chip and suffix not in (".qpy", ".qasm", ".stim"):
        raise InputError(f"out={out} does not tell the circuit's format. End it in .qpy, .qasm or .stim.")
    if settings.shots and suffix != ".qpy":
        raise InputError("shots= checks a .qpy file against IBM's limits for a job. Remove it.")
    _check_clouds(settings)
    if on_chip and suffix == ".qpy":
        circuits = [on_chip.to_qiskit(), *(on_chip.cloud_circuits() if settings.clouds else [])]
        most_shots(circuits, settings.shots)
        _write_qpy(circuits, out)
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
