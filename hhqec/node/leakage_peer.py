"""A leaky problem for deltakit-stim, which the tests and the benchmark use as a peer."""

import stim

from hhqec.problems.rounds import Rounds
from hhqec.transmons.frames import moments_of_return, return_chance
from hhqec.transmons.problem import TransmonProblem


def deltakit_text(problem: TransmonProblem) -> str:
    """The problem's circuit with that library's instructions for its leakage."""
    instructions, leakage = list(problem.circuit.flattened()), problem.leakage
    moments, everyone = moments_of_return(instructions), " ".join(map(str, sorted({*problem.measurements.qubits})))
    chance = return_chance(leakage, max(1, Rounds(problem).last), len(moments))
    lines = []
    for index, instruction in enumerate(instructions):
        gate, targets = stim.gate_data(instruction.name), " ".join(str(t.value) for t in instruction.targets_copy())
        lines += [f"RELAX({chance}) {everyone}"] * (index in moments)
        lines += [f"LEAKAGE({leakage.measure}) {targets}"] * gate.produces_measurements
        lines.append(str(instruction))
        lines += [f"LEAKAGE({leakage.gate}) {targets}"] * (gate.is_unitary and gate.is_two_qubit_gate)
    return "\n".join(lines)
