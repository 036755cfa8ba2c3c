"""A first guess at a noiseless circuit's noise, from which a fit to measured shots can start."""

import stim

from hhqec.base.errors import InputError
from hhqec.problems.problem import Problem, with_readouts
from hhqec.problems.readouts import Readouts
from hhqec.problems.stim_files import circuit_dem, read_dem

# Typical of superconducting chips. Only their proportions matter much, since a fit first scales them all.
_ONE_QUBIT_GATE, _TWO_QUBIT_GATE, _RESET, _MEASUREMENT, _IDLE = 0.001, 0.006, 0.003, 0.015, 0.015


def with_some_noise(problem: Problem) -> Problem:
    """Return the problem itself, or, if it has no noise at all, the same experiment with a typical chip's noise."""
    if problem.faults:
        return problem
    if problem.circuit is None:
        raise InputError(f"{problem} has no faults to start from. Give its circuit as circuit=, or a guess as dem=.")
    noisy = _noisy(problem.circuit)
    guess = Problem(read_dem(circuit_dem(noisy, str(problem))), problem.metadata)
    guess.take_rounds_from(problem)
    return with_readouts(guess, problem.readouts and problem.readouts._replace(errors=Readouts.of(noisy).errors))


def _noisy(circuit: stim.Circuit) -> stim.Circuit:
    """Add noise after each gate and reset, on each result, and on all qubits before each layer of measurements."""
    noisy, measured = stim.Circuit(), set[int]()
    for instruction in circuit.flattened():
        gate = stim.gate_data(instruction.name)
        groups = instruction.target_groups() if gate.is_unitary or gate.produces_measurements or gate.is_reset else []
        # A gate that a result or a sweep bit controls is carried out in software.
        qubits = [t.qubit_value for group in groups if all(t.qubit_value is not None for t in group) for t in group]
        if gate.produces_measurements and gate.name.startswith("M") and gate.name != "MPAD":
            if not measured or measured.intersection(qubits):
                noisy.append("DEPOLARIZE1", range(circuit.num_qubits), _IDLE)
                measured.clear()
            measured.update(qubits)
            noisy.append(gate.name, instruction.targets_copy(), _MEASUREMENT)
        else:
            noisy.append(instruction)
        if gate.is_reset:
            noisy.append("DEPOLARIZE1", qubits, _RESET)
        elif gate.is_unitary:
            measured.clear()
            channel, p = (
                ("DEPOLARIZE2", _TWO_QUBIT_GATE) if gate.is_two_qubit_gate else ("DEPOLARIZE1", _ONE_QUBIT_GATE)
            )
            noisy.append(channel, qubits, p)
    return noisy
