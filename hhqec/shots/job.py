"""The measurements of a Qiskit job: choosing its circuit, and putting its registers in the order of measurement."""

import re
import zipfile
import zlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from tokenize import TokenError
from typing import Any

import numpy as np

from hhqec.base.arrays import distinct_rows
from hhqec.base.errors import InputError, first_line, some_of
from hhqec.shots.job_formats import CircuitResult, check_size, circuit_results, documents

JOB_FORMAT, JOB_EXTENSIONS = "qiskit", (".json", ".zip")
_DAMAGE = (ValueError, LookupError, TypeError, AttributeError, OverflowError, RuntimeError, EOFError, SyntaxError)
# So many repeats, each beside its twin, do not happen by chance.
_GROUPED_REPEATS = 30


@dataclass(frozen=True)
class Job:
    """A job's bits or IQ points in memory, which `Dataset` reads as it does a `ShotFile`.

    Attributes:
        bits: (shots, measurements). Shots that have no order in time are shuffled.
        circuits: for each shot, the number of the job's circuit that it comes from.
        origins: for each shuffled shot, its place before the shuffle. It is None if they were not shuffled.
        holds_counts: whether the file gives only how often each outcome occurred, and no single shots.
    """

    name: str
    bits: np.ndarray
    circuits: np.ndarray
    origins: np.ndarray | None = None
    holds_counts: bool = False

    @property
    def in_time_order(self) -> bool:
        return self.origins is None

    def alongside(self, rows: np.ndarray, name: object) -> np.ndarray:
        """Put the rows of another file, such as the sweep bits, into the order of the shuffled shots."""
        rows = rows[self.origins]
        for circuit in np.unique(self.circuits) if self.holds_counts else ():
            own = rows[self.circuits == circuit]
            if (own != own[0]).any():
                raise InputError(
                    f"{self} holds counts, which have no order, so the rows of {name} cannot be matched to its shots. "
                    "Give the same row for all shots of a circuit, or a result that lists single shots."
                )
        return rows

    def __str__(self) -> str:
        return self.name

    @property
    def width(self) -> int:
        return self.bits.shape[1]

    @property
    def holds_points(self) -> bool:
        return self.bits.dtype.kind == "c"

    def expected_shots(self) -> int:
        return len(self.bits)

    def blocks(self, size: int) -> Iterator[np.ndarray]:
        return (self.bits[start : start + size] for start in range(0, len(self.bits), size))


def read_job(
    source: Any, width: int, *, registers: Sequence[str] | None = None, pub: Any = None, others: Sequence[int] = ()
) -> Job:
    """Read the measurements of a job, from a path, parsed JSON or Qiskit's result. `width` is their number in a shot.

    `others` are circuits of the job that are not the experiment.
    """
    is_path = isinstance(source, str | Path)
    name = str(source) if is_path else "The result"
    try:
        results = [
            each for item in (documents(source) if is_path else [source]) for each in circuit_results(item, width)
        ]
        left = [k for k in range(len(results)) if k not in others]
        numbers = _chosen(results, left if others and (pub == "all" or (pub is None and len(left) == 1)) else pub)
        chosen = [results[k] for k in numbers]
        check_size(sum(each.shots * sum(register.width for register in each.registers.values()) for each in chosen))
        bits = np.concatenate([_in_order(each, width, registers) for each in chosen])
    except InputError as error:
        raise InputError(f"{name}: {error}") from None
    except (*_DAMAGE, TokenError, zlib.error, zipfile.BadZipFile) as error:
        raise InputError(
            f"{name} is damaged, or is no result of a Sampler or an Executor ({type(error).__name__}: "
            f"{first_line(error)}). Give the job's result JSON, its zip, its counts or its memory."
        ) from None
    if not len(bits):
        raise InputError(f"{name} has no shots. Give the result of a finished job.")
    circuits = np.repeat(np.array(numbers, np.int32), [each.shots for each in chosen])
    holds_counts = not all(each.in_time_order for each in chosen)
    if not holds_counts and (bits.dtype.kind == "c" or not _is_grouped(bits)):
        return Job(name, bits, circuits)
    # Any selection of shuffled counts is a fair sample. NumPy keeps this generator's stream the same for good.
    origins = np.random.RandomState(0).permutation(len(bits))
    return Job(name, bits[origins], circuits[origins], origins, holds_counts)


def _chosen(results: list[CircuitResult], pub: Any) -> list[int]:
    if not results:
        raise ValueError("it holds no circuit")
    if pub == "all" or (pub is None and len(results) == 1):
        return list(range(len(results)))
    indices = list(pub) if isinstance(pub, list | tuple) else [pub]
    if indices and all(type(k) is int and 0 <= k < len(results) for k in indices) and len(set(indices)) == len(indices):
        return indices
    listed = some_of([f"{k} has {each.shots:,} shots of {_described(each)}" for k, each in enumerate(results)])
    raise InputError(
        f"It holds {len(results)} circuit{'s' * (len(results) > 1)} ({listed}). "
        f"Choose with pub=, from 0 to {len(results) - 1}. A list, or pub=all, joins runs of one circuit."
    )


def _in_order(result: CircuitResult, width: int, names: Sequence[str] | None) -> np.ndarray:
    """Join the registers in the order of measurement. A file may list them in any order, so the user must say it."""
    registers = result.registers
    names = list(registers) if names is not None and list(names) == ["all"] and "all" not in registers else names
    if names is None and len(registers) > 1:
        raise InputError(
            f"It has the registers {_described(result)}, and does not say in which order they were measured. "
            "Add registers=[FIRST,SECOND,...] with their names, in the order of the circuit's measurements, "
            "or registers=all if it is the order above."
        )
    parts = []
    for name in registers if names is None else names:
        found = re.fullmatch(r"(.*?)(?::(\d+):(\d+))?", name)
        if not found or found[1] not in registers:
            raise InputError(f"It has no register {name}. Give registers= from: {_described(result)}.")
        clbits = range(registers[found[1]].width)[slice(*(int(end) if end else None for end in found.groups()[1:]))]
        parts.append((found[1], clbits))
    used = [(name, clbit) for name, clbits in parts for clbit in clbits]
    if len(set(used)) < len(used):
        raise InputError("registers= names some bits twice. Give each once.")
    if len(used) != width:
        raise InputError(
            f"Expected {width} measurements in a shot, found {len(used)}, in {_described(result)}. "
            "Check registers=, and the circuit or its d=, rounds= and basis=."
        )
    read = {name: registers[name].read() for name in dict(parts)}
    return np.hstack([read[name][:, clbits.start : clbits.stop] for name, clbits in parts])


def _described(result: CircuitResult) -> str:
    return ", ".join(f"{name} ({register.width} bits)" for name, register in result.registers.items())


def _is_grouped(bits: np.ndarray) -> bool:
    """Return whether equal shots stand together, as they do in counts that someone has written out."""
    runs = 1 + int((bits[1:] != bits[:-1]).any(1).sum())
    return len(bits) - runs >= _GROUPED_REPEATS and 1 < runs == len(distinct_rows(bits)[0])
