"""Writing the circuits of a series of jobs into one QPY file, with the table that will decode its result."""

import os
from collections import Counter
from dataclasses import replace
from itertools import product
from pathlib import Path
from typing import Any

from hhqec.base.errors import InputError
from hhqec.base.files import write_csv
from hhqec.base.typed import converted
from hhqec.chips.problem import ChipProblem
from hhqec.problems.builtin import rounds_of
from hhqec.runs.inputs import problem_on_chip
from hhqec.runs.settings import ChipKeys
from hhqec.shots.job_formats import MOST_UNPACKED

# IBM's "Job limits": the shots of all circuits together, and the control system's instructions for one qubit.
MOST_EXECUTIONS, _MOST_INSTRUCTIONS = 10_000_000, 26_800_000
_INSTRUCTIONS = {"rz": 1, "sx": 2, "x": 2, "cx": 5, "cz": 5, "ecr": 5, "measure": 10, "reset": 17, "barrier": 0}
_INSTRUCTIONS_TO_START = 50
_OPTIONS = ("schedule", "resets", "detectors", "mid_circuit", "decoupling")


def series_problems(keys: ChipKeys, typed: set[str]) -> list[ChipProblem]:
    """Return a problem for each combination of the listed rounds, bases and states.

    All lie on one placement, which is chosen for the longest experiment in the first basis.
    """
    rounds, bases, states = (_listed(key, getattr(keys, key)) for key in ("rounds", "basis", "state"))
    counts = [rounds_of(converted("rounds", each, int | str | None), keys.d) for each in rounds]
    bases = [converted("basis", basis or "Z", str).upper() for basis in bases]
    for key, values in {"rounds": counts, "basis": bases, "state": states}.items():
        if len(set(map(str, values))) < len(values):
            raise InputError(f"{key}= lists a value twice. Remove the repeat.")
    longest = problem_on_chip(replace(keys, rounds=max(counts), basis=bases[0], state=states[0]), typed)
    assert longest is not None
    placed = replace(keys, placement=list(longest.placement.qubits))
    combinations = product(bases, counts, states)
    return [problem_on_chip(replace(placed, basis=b, rounds=r, state=s), typed) or longest for b, r, s in combinations]


def most_shots(circuits: list[Any], shots: int | None) -> int:
    """Refuse Qiskit circuits that one job cannot hold, and return the most shots that each may have."""
    instructions = Counter[int]()
    for circuit in circuits:
        for step in circuit.data:
            cost = _INSTRUCTIONS[step.name.removesuffix("_2")]
            for qubit in step.qubits if cost else ():
                instructions[circuit.find_bit(qubit).index] += cost
    if (most := max(instructions.values()) + _INSTRUCTIONS_TO_START * len(circuits)) > _MOST_INSTRUCTIONS:
        raise InputError(
            f"These circuits need {most:,} instructions on one qubit, and IBM's limit for a job is "
            f"{_MOST_INSTRUCTIONS:,}. Write them into several files, with fewer rounds in each."
        )
    allowed, readable = MOST_EXECUTIONS // len(circuits), MOST_UNPACKED // max(each.num_clbits for each in circuits)
    if shots and shots > allowed:
        raise InputError(
            f"{len(circuits)} circuits of {shots:,} shots are past IBM's limit of {MOST_EXECUTIONS:,} for one job. "
            f"Use shots={allowed} or fewer, or write several files."
        )
    if shots and shots > readable:
        raise InputError(f"hhqec could not read the result of {shots:,} shots. Use shots={readable} or fewer.")
    return min(allowed, readable)


def write_table(path: Path, problems: list[ChipProblem], keys: ChipKeys, *, result: str, clouds: bool) -> None:
    """Write the table of jobs. `result` is the file, beside it, in which the job's result is expected."""
    assert keys.calibration
    calibration = (
        os.path.relpath(keys.calibration, path.parent) if Path(keys.calibration).exists() else keys.calibration
    )
    rows = []
    for pub, problem in enumerate(problems):
        experiment, count = problem.experiment, len(problems)
        row = {"measurements": result, "pub": pub, "calibration": calibration}
        row |= {key: getattr(experiment, key) for key in ("d", "rounds", "basis", "state", *_OPTIONS)}
        row["placement"] = f"[{','.join(map(str, problem.placement.qubits))}]"
        row |= {
            key: getattr(keys, key) for key in ("allow_dead", "scale") if getattr(keys, key) != getattr(ChipKeys, key)
        }
        rows.append(row | ({"clouds": f"[{count},{count + 1}]"} if clouds else {}))
    write_csv(path, [list(rows[0]), *(row.values() for row in rows)])


def _listed(key: str, value: Any) -> list[Any]:
    if value == []:
        raise InputError(f"{key}=[] is empty. Give at least one value.")
    return value if isinstance(value, list) else [value]
