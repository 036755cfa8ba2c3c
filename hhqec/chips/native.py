"""A CNOT in a chip's own gates, and a circuit as OpenQASM in them."""

from typing import NamedTuple

import stim

from hhqec.chips.chip import Chip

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
        """A Z rotation is made in software, and costs nothing."""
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
    return _DRESSINGS[chip.gate, chip.direction(control, target) == (control, target)]


def to_qasm(circuit: stim.Circuit, chip: Chip) -> str:
    """One register holds the results in their order. Each TICK becomes a barrier, so the schedule stays as modelled."""
    used = ", ".join(f"q[{qubit}]" for qubit in sorted(circuit.get_final_qubit_coordinates()))
    lines = ["OPENQASM 2.0;", 'include "qelib1.inc";', *_DEFINITIONS[: 1 + (chip.gate == "ecr")]]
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
    return [*before, f"{chip.gate} q[{first}], q[{second}];", *after]


def _on(qubit: int, gates: Gates) -> list[str]:
    return [f"{gate} q[{qubit}];" for gate in gates]
