"""The flag circuit of Chamberland et al. (arXiv:1907.09528), which reads the X gauges and then the Z gauges."""

from dataclasses import dataclass

from hhqec.codes.lattice import Lattice
from hhqec.codes.writer import CircuitWriter

# The layer, the control and the target of a CNOT.
Gate = tuple[int, int, int]


def in_layers(gates: list[Gate], count: int) -> list[list[tuple[int, int]]]:
    return [[(control, target) for layer, control, target in gates if layer == index] for index in range(count)]


@dataclass(frozen=True)
class FlagSchedule:
    """A round has ten layers for the X gauges, whose bridges are read as flags, and then five for the Z gauges.

    Attributes:
        every_parity: whether the first X gauges of the X basis and the last Z gauges of the Z basis each have a
            detector of their own, in place of their stabilizers'. Faults then still split into edges.
    """

    lattice: Lattice
    basis: str
    every_parity: bool
    period = 1

    def write_round(self, writer: CircuitWriter, time: int) -> None:
        x_ancillas, z_ancillas, flags = list(self.lattice.x_gauges), list(self.lattice.z_gauges), self.lattice.bridges
        writer.reset(x_ancillas + flags)
        writer.gates(hadamards=x_ancillas)
        for cnots in in_layers(self._x_gates(), 5):
            writer.gates(cnots=cnots)
        writer.gates(hadamards=x_ancillas)
        writer.measure({"X": x_ancillas, "flag": flags})
        writer.flag_detectors(flags)

        writer.reset(z_ancillas)
        for cnots in in_layers(self._z_gates(), 3):
            writer.gates(cnots=cnots)
        writer.measure({"Z": z_ancillas})
        for pauli in "XZ" if time else self.basis:
            singly = self.every_parity and time == 0 and pauli == "X"
            for ancillas in [[each] for each in x_ancillas] if singly else self.lattice.stabilizers(pauli):
                writer.gauge_detector(pauli, ancillas)

    def final_checks(self) -> list[list[int]]:
        """Return the products of gauges that the data qubits' results must agree with."""
        if self.every_parity and self.basis == "Z":
            return [[ancilla] for ancilla in self.lattice.z_gauges]
        return self.lattice.stabilizers(self.basis)

    def _x_gates(self) -> list[Gate]:
        """Each ancilla spreads to its two flags, they reach their data qubits, and it gathers them again."""
        gates = []
        for ancilla, (left, right) in self.lattice.arms.items():
            is_top = left.data[0] < self.lattice.d
            if left.bridge is None or right.bridge is None:
                first = 2 if is_top else 3
                gates += [(first, ancilla, right.data[0]), (first + 1, ancilla, left.data[0])]
                continue
            gates += [(0, ancilla, right.bridge), (1, ancilla, left.bridge)]
            gates += [(3, ancilla, right.bridge), (4, ancilla, left.bridge)]
            upper = [(1, right.bridge, right.data[0]), (3, left.bridge, left.data[0])]
            lower = [(2, right.bridge, right.data[-1]), (2, left.bridge, left.data[-1])]
            # The gauges at the top are the lower halves of squares, and those at the bottom the upper halves.
            gates += upper + lower if len(left.data) == 2 else lower if is_top else upper
        return gates

    def _z_gates(self) -> list[Gate]:
        gates = []
        for ancilla, (upper, lower) in self.lattice.z_gauges.items():
            gates += [(2 * (upper % 2), upper, ancilla), (1, lower, ancilla)]
        return gates
