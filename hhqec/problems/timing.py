"""The passing of time in a circuit, read from its operations alone. Coordinates and TICKs play no part.

A *step* runs from one layer of measurements to the next. A *round* is the number of steps within which the ancillas
are measured again: two on the flag circuit, and one on a surface code.
"""

from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import stim

# A round is long enough for this share of the qubits that are measured repeatedly. A few may be skipped in some rounds.
_SHARE_MEASURED_IN_A_ROUND = 0.75
# A qubit that has not been measured for more than this many rounds holds data.
_ROUNDS_OF_DATA = 2


class Result(NamedTuple):
    """One entry of the measurement record. A herald or a padding bit has a qubit, but is no measurement of it."""

    qubits: tuple[int, ...]
    step: int
    is_measurement: bool


class Timing(NamedTuple):
    """A circuit's steps and rounds.

    Attributes:
        step_starts: the places, among the flattened instructions, at which the second and later steps begin.
        results: the circuit's measurement record.

    >>> circuit = stim.Circuit("REPEAT 5 {\\nCX 0 1\\nMR 1\\nCX 0 2\\nMR 2\\n}\\nM 0")
    >>> timing = Timing.of(list(circuit.flattened()))
    >>> timing.steps, timing.steps_per_round
    (10, 2)
    """

    step_starts: list[int]
    results: list[Result]
    steps_per_round: int

    @property
    def steps(self) -> int:
        return len(self.step_starts) + 1

    def of_data(self) -> list[bool]:
        """Return which results are a data qubit's. Such a qubit is measured only once, or after a long wait."""
        times = Counter(result.qubits for result in self.results)
        last_step: dict[tuple[int, ...], int] = {}
        of_data = []
        for qubits, step, _ in self.results:
            wait = step - last_step.get(qubits, step)
            of_data.append(times[qubits] == 1 or wait > _ROUNDS_OF_DATA * self.steps_per_round)
            last_step[qubits] = step
        return of_data

    @staticmethod
    def of(instructions: Sequence[stim.CircuitInstruction]) -> "Timing":
        """Read the timing of a flattened circuit."""
        step_starts = list(_gates_after_measurements(instructions)) or list(_repeated_measurements(instructions))
        results: list[Result] = []
        step, starts = 0, set(step_starts)
        for index, instruction in enumerate(instructions):
            step += index in starts
            if instruction.num_measurements:
                results += [Result(qubits, step, _measures(instruction)) for qubits in _qubit_groups(instruction)]
        return Timing(step_starts, results, _steps_per_round(results, step + 1))


def _measures(instruction: stim.CircuitInstruction) -> bool:
    return instruction.name.startswith("M") and instruction.name != "MPAD"


def _qubit_groups(instruction: stim.CircuitInstruction) -> list[tuple[int, ...]]:
    return [tuple(sorted(target.value for target in group)) for group in instruction.target_groups()]


def _gates_after_measurements(instructions: Sequence[stim.CircuitInstruction]) -> Iterator[int]:
    """Yield the place of the first two-qubit gate after each layer of measurements. Feedback is no such gate."""
    has_measured = False
    for index, instruction in enumerate(instructions):
        if has_measured and entangles(instruction):
            yield index
            has_measured = False
        has_measured |= _measures(instruction)


def entangles(instruction: stim.CircuitInstruction) -> bool:
    """Return whether the instruction holds a gate between two qubits."""
    gate = stim.gate_data(instruction.name)
    if not (gate.is_unitary and gate.is_two_qubit_gate):
        return False
    return any(first.is_qubit_target and second.is_qubit_target for first, second in instruction.target_groups())


def _repeated_measurements(instructions: Sequence[stim.CircuitInstruction]) -> Iterator[int]:
    """Find the steps of a circuit whose layers no gates separate.

    A step begins whenever something is measured for a second time.
    """
    measured: set[tuple[int, ...]] = set()
    for index, instruction in enumerate(instructions):
        if _measures(instruction):
            groups = _qubit_groups(instruction)
            if measured.intersection(groups):
                yield index
                measured.clear()
            measured.update(groups)


def _steps_per_round(results: list[Result], steps: int) -> int:
    times: dict[tuple[int, ...], set[int]] = defaultdict(set)
    for result in results:
        if result.is_measurement:
            times[result.qubits].add(result.step)
    waits = [np.median(np.diff(sorted(own))) for own in times.values() if len(own) > 1]
    if steps == 2:
        # A single round of two steps shows only in the ancillas that the second step leaves out.
        waits += [2 for own in times.values() if own == {0}]
    return round(np.quantile(waits or [steps], _SHARE_MEASURED_IN_A_ROUND, method="higher"))
