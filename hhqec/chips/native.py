"""A CNOT in a chip's own gates, and a circuit as OpenQASM in them."""

from typing import Any, NamedTuple

import stim

from hhqec.base.errors import InputError
from hhqec.chips.chip import Chip
from hhqec.chips.experiment import Experiment

Gates = tuple[str, ...]
HADAMARD: Gates = ("rz(pi/2)", "sx", "rz(pi/2)")
_ONE_QUBIT: dict[str, Gates] = {"H": HADAMARD, "X": ("x",), "Z": ("rz(pi)",)}
# OpenQASM 2's standard library lacks these two.
_DEFINITIONS = (
    "gate sx a { sdg a; h a; sdg a; }",
    "gate ecr a, b { s a; h b; s b; h b; cx a, b; x a; }",
)
REGISTER = "m"


class Dressing(NamedTuple):
    """The one-qubit gates around the chip's gate, on one qubit of a CNOT."""

    before: Gates = ()
    after: Gates = ()

    @property
    def pulses(self) -> int:
        """The number of real pulses. A Z rotation is made in software, and costs nothing."""
        return sum(not gate.startswith("rz") for gate in (*self.before, *self.after))


_FLIPPED = Dressing(HADAMARD, HADAMARD)
# For the control and the target, by the chip's gate and by whether it points the CNOT's way.
_DRESSINGS = {
    ("cx", True): (Dressing(), Dressing()),
    ("cx", False): (_FLIPPED, _FLIPPED),
    ("cz", True): (Dressing(), _FLIPPED),
    ("cz", False): (Dressing(), _FLIPPED),
    ("ecr", True): (Dressing(("rz(pi/2)", "x")), Dressing(("sx",))),
    ("ecr", False): (Dressing(("rz(pi)", "sx", "rz(pi/2)"), HADAMARD), Dressing(("rz(-pi/2)", "sx"), HADAMARD)),
}


def dressings(chip: Chip, control: int, target: int) -> tuple[Dressing, Dressing]:
    return _DRESSINGS[chip.coupler(control, target).gate, chip.direction(control, target) == (control, target)]


def has_ecr(chip: Chip) -> bool:
    return any(coupler.gate == "ecr" for coupler in chip.couplers.values())


def uses_reset_2(chip: Chip, qubit: int, experiment: Experiment) -> bool:
    return chip.qubits[qubit].mid_reset_time is not None and (experiment.mid_circuit or chip.has_reset is False)


def to_qiskit(circuit: stim.Circuit, chip: Chip, experiment: Experiment) -> Any:
    """Return the circuit as Qiskit's, in the chip's gates.

    OpenQASM 2 has no `measure_2` or `reset_2`, so those are put in afterwards.
    """
    try:
        from qiskit import qasm2
        from qiskit.circuit import Instruction
        from qiskit.circuit.library import ECRGate, SXGate
    except ImportError:
        raise InputError("This needs Qiskit. Run: pip install qiskit. A .qasm or .stim file needs none.") from None
    gates = [qasm2.CustomInstruction("sx", 0, 1, SXGate), qasm2.CustomInstruction("ecr", 0, 2, ECRGate)]
    loaded = qasm2.loads(to_qasm(circuit, chip), custom_instructions=gates[: 1 + has_ecr(chip)])
    last_layer = max(k for k, step in enumerate(loaded.data) if step.name == "barrier")
    for k, step in enumerate(loaded.data[:last_layer]):
        qubit = loaded.find_bit(step.qubits[0]).index
        is_fast = experiment.mid_circuit and chip.qubits[qubit].mid_readout_error is not None
        if (step.name == "measure" and is_fast) or (step.name == "reset" and uses_reset_2(chip, qubit, experiment)):
            loaded.data[k] = step.replace(operation=Instruction(f"{step.name}_2", 1, len(step.clbits), []))
    return loaded


def to_qasm(circuit: stim.Circuit, chip: Chip) -> str:
    """Write the circuit as OpenQASM 2, in the chip's gates.

    One register holds the results in their order. Each TICK becomes a barrier, so the schedule stays as modelled.
    """
    used = ", ".join(f"q[{qubit}]" for qubit in sorted(circuit.get_final_qubit_coordinates()))
    lines = ["OPENQASM 2.0;", 'include "qelib1.inc";', *_DEFINITIONS[: 1 + has_ecr(chip)]]
    lines += [f"qreg q[{max(chip.qubits) + 1}];", f"creg {REGISTER}[{circuit.num_measurements}];"]
    measured = 0
    for instruction in circuit.without_noise().flattened():
        name, qubits = instruction.name, [target.value for target in instruction.targets_copy()]
        if name == "TICK":
            lines.append(f"barrier {used};")
        elif name == "CX":
            for control, target in zip(qubits[::2], qubits[1::2], strict=True):
                lines += _cnot(chip, control, target)
        elif name in ("M", "MX"):
            for bit, qubit in enumerate(qubits, start=measured):
                lines += [*_on(qubit, HADAMARD * (name == "MX")), f"measure q[{qubit}] -> {REGISTER}[{bit}];"]
            measured += len(qubits)
        elif name == "R":
            lines += [f"reset q[{qubit}];" for qubit in qubits]
        elif name not in ("QUBIT_COORDS", "DETECTOR", "OBSERVABLE_INCLUDE"):
            lines += [line for qubit in qubits for line in _on(qubit, _ONE_QUBIT[name])]
    return "\n".join([*lines, ""])


def _cnot(chip: Chip, control: int, target: int) -> list[str]:
    on_control, on_target = dressings(chip, control, target)
    first, second = chip.direction(control, target)
    before = [*_on(control, on_control.before), *_on(target, on_target.before)]
    after = [*_on(control, on_control.after), *_on(target, on_target.after)]
    return [*before, f"{chip.coupler(control, target).gate} q[{first}], q[{second}];", *after]


def _on(qubit: int, gates: Gates) -> list[str]:
    return [f"{gate} q[{qubit}];" for gate in gates]
