"""A leaky problem for deltakit-stim, which the tests and the benchmark use as a peer."""

import stim

from hhqec.transmons.problem import TransmonProblem


def deltakit_text(problem: TransmonProblem) -> str:
    """Write the problem's circuit as text, with deltakit's instructions for its leakage."""
    instructions, leakage = list(problem.circuit.flattened()), problem.leakage
    moments, chance = set(problem.frames.timing.step_starts), problem.frames.return_chance
    everyone = " ".join(map(str, sorted({*problem.measurements.qubits})))
    lines = []
    for index, instruction in enumerate(instructions):
        gate, targets = stim.gate_data(instruction.name), " ".join(str(t.value) for t in instruction.targets_copy())
        lines += [f"RELAX({chance}) {everyone}"] * (index in moments)
        lines += [f"LEAKAGE({leakage.measure}) {targets}"] * gate.produces_measurements
        if gate.is_unitary and gate.is_two_qubit_gate:
            lines += [f"{gate.name} {layer}\nLEAKAGE({leakage.gate}) {layer}" for layer in _layers(targets.split())]
        else:
            lines.append(str(instruction))
    return "\n".join(lines)


def _layers(qubits: list[str]) -> list[str]:
    """Stim joins gates that follow each other on one qubit. That qubit may leak between them, so they are parted."""
    size = len(qubits) if len(set(qubits)) == len(qubits) else 2
    return [" ".join(qubits[start : start + size]) for start in range(0, len(qubits), size or 1)]
