"""The qubits that measure the heavy-hexagon code's gauges, and the couplers between them."""

from collections.abc import Sequence
from typing import NamedTuple

import torch

from hhqec.codes.heavy_hex import HeavyHexCode

Position = tuple[float, float]


class Arm(NamedTuple):
    """One of the two sides of an X gauge, which is a column of its data qubits.

    Attributes:
        bridge: the qubit through which the gauge's ancilla reaches them, or None if it is coupled to them itself.
        data: the upper and the lower data qubit, or just one at the boundary.
    """

    bridge: int | None
    data: list[int]


class Lattice:
    """Qubits are numbered data first, then the ancillas of the Z gauges, those of the X gauges, and the relays.

    An X ancilla in the bulk reaches its data qubits through the two Z ancillas beside it, its *bridges*. With `relays`,
    one at the boundary reaches each data qubit through a bridge of its own. It must on IBM's chips, whose loops all
    have twelve qubits.

    Attributes:
        z_gauges, x_gauges: the data qubits of each ancilla's gauge.
        arms: the left and the right arm of each X ancilla.
        positions: each qubit's column and row.

    >>> lattice = Lattice(HeavyHexCode(3), relays=True)
    >>> len(lattice.positions), len(lattice.links)
    (23, 24)
    """

    def __init__(self, code: HeavyHexCode, *, relays: bool = False) -> None:
        self.code, self.d = code, code.d
        self.data = list(range(self.d**2))
        self.z_gauges = dict(enumerate(supports(code.z_gauges), start=len(self.data)))
        self.x_gauges = dict(enumerate(supports(code.x_gauges), start=len(self.data) + len(self.z_gauges)))
        gauges = {qubit: [qubit] for qubit in self.data} | self.z_gauges | self.x_gauges
        self.positions = {qubit: self.centre(support) for qubit, support in gauges.items()}
        self.arms = {ancilla: self._arms(gauge, relays) for ancilla, gauge in self.x_gauges.items()}

    @property
    def bridges(self) -> list[int]:
        """The Z ancillas that serve as bridges, and then the relays."""
        arms = sorted((arm for pair in self.arms.values() for arm in pair), key=lambda arm: -len(arm.data))
        return [arm.bridge for arm in arms if arm.bridge is not None]

    @property
    def links(self) -> list[tuple[int, int]]:
        """The pairs of coupled qubits, in ascending order."""
        pairs = {(qubit, ancilla) for ancilla, gauge in self.z_gauges.items() for qubit in gauge}
        for ancilla, arms in self.arms.items():
            for bridge, data in arms:
                pairs |= {(data[0], ancilla)} if bridge is None else {(data[0], bridge), (ancilla, bridge)}
        return sorted((min(pair), max(pair)) for pair in pairs)

    def stabilizers(self, pauli: str) -> list[list[int]]:
        """Return each stabilizer of type "X" or "Z" as the ancillas of the gauges whose product it is."""
        operators = self.code.x_stabilizers if pauli == "X" else self.code.z_stabilizers
        gauges = self.x_gauges if pauli == "X" else self.z_gauges
        return [
            [ancilla for ancilla, gauge in gauges.items() if support.issuperset(gauge)]
            for support in map(set, supports(operators))
        ]

    def data_of(self, ancillas: Sequence[int]) -> list[int]:
        """Return the data qubits of the product of these ancillas' gauges."""
        return sorted(qubit for each in ancillas for qubit in self.z_gauges.get(each) or self.x_gauges[each])

    def centre(self, data: Sequence[int]) -> Position:
        return sum(qubit % self.d for qubit in data) / len(data), sum(qubit // self.d for qubit in data) / len(data)

    def _arms(self, gauge: list[int], relays: bool) -> list[Arm]:
        if len(gauge) == 4:
            # The Z ancilla below data qubit q has the number d*d + q.
            return [Arm(len(self.data) + upper, [upper, upper + self.d]) for upper in gauge[:2]]
        return [Arm(self._new_relay(qubit) if relays else None, [qubit]) for qubit in gauge]

    def _new_relay(self, qubit: int) -> int:
        relay = len(self.positions)
        self.positions[relay] = qubit % self.d, -0.5 if qubit < self.d else self.d - 0.5
        return relay


def supports(operators: torch.Tensor) -> list[list[int]]:
    """Return the qubits on which each row of a binary matrix acts."""
    return [row.nonzero().flatten().tolist() for row in operators]
