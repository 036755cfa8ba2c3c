"""A leaky problem for deltakit-stim, which the tests and the benchmark use as a peer."""

import stim

from hhqec.transmons.problem import TransmonProblem


def deltakit_text(problem: TransmonProblem) -> str:
    """The problem's circuit with that library's instructions for its leakage."""
    instructions, leakage = list(problem.circuit.flattened()), problem.leakage
    moments, chance = set(problem.frames.timing.step_starts), problem.frames.return_chance
    everyone = " ".join(map(str, sorted({*problem.measurements.qubits})))
    lines = []
    for index, instruction in enumerate(instructions):
        gate, targets = stim.gate_data(instruction.name), " ".join(str(t.value) for t in instruction.targets_copy())
        lines += [f"RELAX({chance}) {everyone}"] * (index in moments)
        lines += [f"LEAKAGE({leakage.measure}) {targets}"] * gate.produces_measurements
        if gate.is_unitary and gate.is_two_qubit_gate and len(set(targets.split())) < len(targets.split()):
            # Stim has joined gates that follow each other on one qubit, which may leak between them.
            pairs = [" ".join(str(target.value) for target in pair) for pair in instruction.target_groups()]
            lines += [f"{gate.name} {pair}\nLEAKAGE({leakage.gate}) {pair}" for pair in pairs]
            continue
        lines.append(str(instruction))
        lines += [f"LEAKAGE({leakage.gate}) {targets}"] * (gate.is_unitary and gate.is_two_qubit_gate)
    return "\n".join(lines)
