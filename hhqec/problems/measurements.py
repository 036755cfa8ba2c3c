"""The different ways in which a circuit can write the measurement of one qubit."""

from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import stim

# For each measurement of one qubit, the errors that flip its result.
FLIPPED_BY = {
    kind + basis: [f"{pauli}_ERROR" for pauli in "XYZ" if pauli != (basis or "Z")]
    for kind in ("M", "MR")
    for basis in ("", "X", "Y")
}
_ANNOTATIONS = ("TICK", "DETECTOR", "OBSERVABLE_INCLUDE", "QUBIT_COORDS", "SHIFT_COORDS")


class _Use(NamedTuple):
    """An operation on a qubit: its instruction's place in the circuit, and the qubit's place among the targets."""

    instruction: int
    target: int
    name: str


def inverted_results(circuit: stim.Circuit) -> np.ndarray:
    """Return, for each measurement, whether the circuit records the opposite of the qubit's bit, as in `M !3`."""
    measurements = (step for step in circuit.flattened() if step.name in FLIPPED_BY)
    return np.array([target.is_inverted_result_target for step in measurements for target in step.targets_copy()], bool)


def with_flips_as_misreadings(circuit: stim.Circuit) -> stim.Circuit:
    """Return the same experiment, with each flip just before a noiseless measurement written as that one's error.

    Stim's generated circuits write a read-out error as such a flip. The two forms differ only if the qubit is used
    again without a reset, and there the flip stays as it is.

    >>> print(with_flips_as_misreadings(stim.Circuit("X_ERROR(0.125) 0 1\\nM 0 1\\nH 1")))
    X_ERROR(0.125) 1
    M(0.125) 0
    M 1
    H 1
    """
    instructions = list(circuit.flattened())
    # By instruction and target: the new probability, or None for a flip that is left out.
    changes: dict[int, dict[int, list[float] | None]] = defaultdict(dict)
    for flip, measurement in _flips_before_measurements(instructions):
        if not any(instructions[measurement.instruction].gate_args_copy()):
            changes[measurement.instruction][measurement.target] = instructions[flip.instruction].gate_args_copy()
            changes[flip.instruction][flip.target] = None
    rewritten = stim.Circuit()
    for index, step in enumerate(instructions if changes else ()):
        if index not in changes:
            rewritten.append(step)
            continue
        for place, target in enumerate(step.targets_copy()):
            if (arguments := changes[index].get(place, step.gate_args_copy())) is not None:
                rewritten.append(step.name, [target], arguments)
    return rewritten if changes else circuit


def _flips_before_measurements(instructions: list[stim.CircuitInstruction]) -> Iterator[tuple[_Use, _Use]]:
    """Yield each flip that directly precedes a measurement, if nothing but that result depends on the flip."""
    uses: dict[int, list[_Use]] = defaultdict(list)
    for index, step in enumerate(instructions):
        for place, target in enumerate(() if step.name in _ANNOTATIONS else step.targets_copy()):
            if target.qubit_value is not None:
                uses[target.qubit_value].append(_Use(index, place, step.name))
    for own in uses.values():
        is_needed_later = False
        for before, use in zip(own[-2::-1], own[::-1], strict=False):
            gate = stim.gate_data(use.name)
            if before.name in FLIPPED_BY.get(use.name, ()) and (gate.is_reset or not is_needed_later):
                yield before, use
            if gate.produces_measurements or not gate.is_noisy_gate:
                is_needed_later = gate.produces_measurements or not gate.is_reset
