"""The schedules that read all gauges at once.

`parallel` is that of Harper et al. (arXiv:2504.07258). `dynamic`, the dynamic compass code (arXiv:2604.14299), leaves
out half of the Z gauges in each round. That cuts the long X stabilizers into pieces of bounded weight.
"""

from dataclasses import dataclass

from hhqec.codes.flag_circuit import Gate, in_layers
from hhqec.codes.lattice import Arm, Lattice
from hhqec.codes.writer import CircuitWriter

_CNOT_LAYERS = 9
# The rows of Z gauges, modulo 4, that the dynamic schedule skips in even rounds and in odd ones.
_SKIPPED_ROWS = ({1, 2}, {0, 3})


@dataclass(frozen=True)
class ParallelSchedule:
    """A round has nine layers of CNOTs and one read-out, and every parity of the results is a detector.

    The first two layers put each Z gauge's parity on its ancilla. The X ancillas then reach the data qubits through
    those same ancillas, and leave their states unchanged.

    Attributes:
        reads_flags: whether the bridges that hold no gauge in a round are read as flags. Published circuits do not.
    """

    lattice: Lattice
    basis: str
    is_dynamic: bool
    reads_flags: bool = True

    @property
    def period(self) -> int:
        return 2 if self.is_dynamic else 1

    def write_round(self, writer: CircuitWriter, time: int) -> None:
        x_ancillas, z_stabilizers = list(self.lattice.x_gauges), self._z_stabilizers(time)
        z_ancillas = sorted(ancilla for stabilizer in z_stabilizers for ancilla in stabilizer)
        flags = [bridge for bridge in self.lattice.bridges if self.reads_flags and bridge not in z_ancillas]
        writer.reset(z_ancillas + x_ancillas + flags)
        for layer, cnots in enumerate(in_layers(self._z_gates(z_ancillas) + self._x_gates(), _CNOT_LAYERS)):
            writer.gates(hadamards=x_ancillas if layer in (1, _CNOT_LAYERS - 1) else (), cnots=cnots)
        writer.measure({"Z": z_ancillas, "X": x_ancillas, "flag": flags})

        writer.flag_detectors(flags)
        if time or self.basis == "X":
            for piece in self._x_pieces(z_ancillas):
                # A piece's centre may be that of a Z stabilizer, so its detector lies on its first ancilla.
                writer.gauge_detector("X", piece, self.lattice.positions[piece[0]])
        # The first Z gauges are measured before any X gauge has disturbed them.
        singly = time == 0 and self.basis == "Z"
        for ancillas in [[each] for each in z_ancillas] if singly else z_stabilizers:
            if self.basis == "Z" or writer.times_measured("Z", ancillas[0]) > 1:
                writer.gauge_detector("Z", ancillas)

    def final_checks(self) -> list[list[int]]:
        """Return the products of gauges that the data qubits' results must agree with."""
        return [[each] for each in self.lattice.x_gauges] if self.basis == "X" else self.lattice.stabilizers("Z")

    def _z_stabilizers(self, time: int) -> list[list[int]]:
        """Return the Z stabilizers that this round measures. One that is a single gauge is never skipped."""
        skipped = _SKIPPED_ROWS[time % 2] if self.is_dynamic else set()
        return [
            ancillas
            for ancillas in self.lattice.stabilizers("Z")
            if len(ancillas) == 1 or int(self.lattice.positions[ancillas[0]][1]) % 4 not in skipped
        ]

    def _x_pieces(self, z_ancillas: list[int]) -> list[list[int]]:
        """Return the least products of X gauges that commute with these Z gauges.

        Two X gauges that lie one above the other belong together if a Z gauge between them is measured.
        """
        joined = {self.lattice.z_gauges[ancilla][1] for ancilla in z_ancillas}
        pieces: list[list[int]] = []
        for stabilizer in self.lattice.stabilizers("X"):
            for ancilla in sorted(stabilizer, key=lambda each: self.lattice.positions[each][1]):
                if joined.isdisjoint(self.lattice.x_gauges[ancilla][:2]):
                    pieces.append([])
                pieces[-1].append(ancilla)
        return pieces

    def _z_gates(self, z_ancillas: list[int]) -> list[Gate]:
        gauges = self.lattice.z_gauges
        return [(layer, qubit, ancilla) for ancilla in z_ancillas for layer, qubit in enumerate(gauges[ancilla])]

    def _x_gates(self) -> list[Gate]:
        arms = self.lattice.arms
        return [gate for ancilla in arms for arm in arms[ancilla] for gate in self._reach(ancilla, arm)]

    def _reach(self, ancilla: int, arm: Arm) -> list[Gate]:
        """Return the gates that add an X ancilla's value to the data qubits of one of its arms.

        An ancilla can serve only one arm at a time, so those in odd columns run one layer behind the others.
        """
        bridge, upper, lower = arm.bridge, arm.data[0], arm.data[-1]
        is_top = upper < self.lattice.d
        sequence: list[tuple[int, int] | None]
        if bridge is None:
            sequence = [None] * (4 if is_top else 1) + [(ancilla, upper)]
        else:
            to_upper = [(bridge, upper), (ancilla, bridge), (bridge, upper)]
            to_lower = [(bridge, lower), (ancilla, bridge), (bridge, lower)]
            if len(arm.data) == 2:
                sequence = [*to_upper, *to_lower]
            elif is_top:
                sequence = [None, (ancilla, bridge), None, *to_lower]
            else:
                sequence = [*to_upper, None, (ancilla, bridge)]
        start = 2 + upper % self.lattice.d % 2
        return [(layer, *pair) for layer, pair in enumerate(sequence, start) if pair]
