"""The heavy-hexagon memory experiment as a Stim circuit, with the flag qubits of Chamberland et al."""

from collections.abc import Sequence
from dataclasses import dataclass

import stim
import torch

from hhqec.base.errors import check_choice
from hhqec.codes.heavy_hex import HeavyHexCode

DETECTORS = ("stabilizers", "all")


@dataclass(frozen=True)
class CircuitNoise:
    """Depolarizing rates after gates and on idle qubits, and flip rates of resets and measurements."""

    p_gate1: float
    p_gate2: float
    p_idle: float
    p_reset: float
    p_measure: float


def memory_circuit(
    code: HeavyHexCode,
    *,
    rounds: int,
    basis: str,
    noise: CircuitNoise,
    relays: bool = False,
    detectors: str = DETECTORS[0],
) -> stim.Circuit:
    """Prepare the logical qubit in `basis`, measure the gauges `rounds` times, and measure the data.

    A round has ten steps for the X gauges and flags, then five for the Z gauges. Detector coordinates are
    (column, row, round). With `relays`, a boundary ancilla reaches each data qubit through one more flag, as it must on
    IBM's chips, whose loops all have twelve qubits.

    With `detectors="all"`, the first X gauges of the X basis and the last Z gauges of the Z basis each have a detector
    of their own, in place of their stabilizers'. Then no parity is left unused, and faults still split into edges.
    """
    check_choice("detectors", detectors, DETECTORS)
    return _Builder(code, basis, noise, relays, detectors == "all").build(rounds)


def _supports(operators: torch.Tensor) -> list[list[int]]:
    return [row.nonzero().flatten().tolist() for row in operators]


def _spread_and_gather(ancilla: int, left: int, right: int) -> list[tuple[int, int, int]]:
    """The step, control and target of each gate between an X ancilla and its two flags."""
    return [(0, ancilla, right), (1, ancilla, left), (3, ancilla, right), (4, ancilla, left)]


class _Builder:
    """Qubits are numbered data first, then one for each Z gauge (some double as flags), X ancillas and relays."""

    def __init__(self, code: HeavyHexCode, basis: str, noise: CircuitNoise, relays: bool, by_gauge: bool) -> None:
        self.code, self.basis, self.noise, self.by_gauge = code, basis, noise, by_gauge
        d = code.d
        self.data = list(range(d * d))
        self.z_gauges = dict(enumerate(_supports(code.z_gauges), start=d * d))
        self.x_gauges = dict(enumerate(_supports(code.x_gauges), start=d * d + len(self.z_gauges)))
        supports = {qubit: [qubit] for qubit in self.data} | self.z_gauges | self.x_gauges
        self.positions = {qubit: self._centre(support) for qubit, support in supports.items()}
        # The qubit below data qubit q has index d*d + q.
        self.flags = [d * d + top for gauge in self.x_gauges.values() if len(gauge) == 4 for top in gauge[:2]]
        # The relay beside each data qubit of a boundary gauge.
        ends = [qubit for gauge in self.x_gauges.values() if relays and len(gauge) == 2 for qubit in gauge]
        self.relays = {qubit: relay for relay, qubit in enumerate(ends, start=len(supports))}
        for qubit, relay in self.relays.items():
            self.positions[relay] = [qubit % d, -0.5 if qubit < d else d - 0.5]
            self.flags.append(relay)
        self.circuit = stim.Circuit()
        self.measured = 0
        self.results: dict[tuple[str, int], list[int]] = {}

    def build(self, rounds: int) -> stim.Circuit:
        for qubit, position in self.positions.items():
            self._append("QUBIT_COORDS", [qubit], *position)
        self._reset(self.data, self.basis)
        self._round(first=True)
        if rounds > 1:
            opening, self.circuit = self.circuit, stim.Circuit()
            self._round(first=False)
            self.circuit = opening + self.circuit * (rounds - 1)
        self._measure("data", self.data, self.basis)
        for support, gauges in self._checks(self.basis, singly=self.by_gauge and self.basis == "Z"):
            self._detector(self._centre(support), self._records("data", support) + self._records(self.basis, gauges))
        logical = self.code.logical_x if self.basis == "X" else self.code.logical_z
        self._append("OBSERVABLE_INCLUDE", self._records("data", _supports(logical[None])[0]), 0)
        return self.circuit

    def _round(self, *, first: bool) -> None:
        ancillas = list(self.x_gauges)
        self._reset(ancillas + self.flags)
        self._step("H", ancillas, "DEPOLARIZE1", self.noise.p_gate1)
        self._cnots(self._x_schedule())
        self._step("H", ancillas, "DEPOLARIZE1", self.noise.p_gate1)
        self._measure("X", ancillas + self.flags)
        for flag in self.flags:
            self._detector(self.positions[flag], self._records("X", [flag]), offset=0.25)
        self._reset(list(self.z_gauges))
        self._cnots(self._z_schedule())
        self._measure("Z", list(self.z_gauges))
        for pauli in self.basis if first else "XZ":
            for support, gauges in self._checks(pauli, singly=self.by_gauge and first and pauli == "X"):
                before = [] if first else self._records(pauli, gauges, age=2)
                self._detector(self._centre(support), self._records(pauli, gauges) + before)
        self._append("SHIFT_COORDS", [], 0, 0, 1)

    def _x_schedule(self) -> list[list[int]]:
        """Each ancilla spreads to its two flags, they reach two data qubits each, and it gathers them again."""
        d = self.code.d
        steps: list[list[int]] = [[] for _ in range(5)]
        for ancilla, gauge in self.x_gauges.items():
            if len(gauge) == 4:
                left, right = d * d + gauge[0], d * d + gauge[1]
                gates = _spread_and_gather(ancilla, left, right)
                gates += [(1, right, gauge[1]), (2, right, gauge[3]), (2, left, gauge[2]), (3, left, gauge[0])]
            elif self.relays:
                # The top gauges are the lower halves of squares, and the bottom ones the upper halves.
                left, right = self.relays[gauge[0]], self.relays[gauge[1]]
                gates = _spread_and_gather(ancilla, left, right)
                early, late = (2, 2) if gauge[0] < d else (1, 3)
                gates += [(early, right, gauge[1]), (late, left, gauge[0])]
            elif gauge[0] < d:
                gates = [(2, ancilla, gauge[1]), (3, ancilla, gauge[0])]
            else:
                gates = [(3, ancilla, gauge[1]), (4, ancilla, gauge[0])]
            for step, control, target in gates:
                steps[step] += [control, target]
        return steps

    def _z_schedule(self) -> list[list[int]]:
        steps: list[list[int]] = [[] for _ in range(3)]
        for ancilla, (top, bottom) in self.z_gauges.items():
            steps[2 * (top % 2)] += [top, ancilla]
            steps[1] += [bottom, ancilla]
        return steps

    def _checks(self, pauli: str, *, singly: bool) -> list[tuple[list[int], list[int]]]:
        """Each stabilizer's data qubits, and the ancillas of the gauges whose product it is. Or each gauge's own."""
        stabilizers = self.code.x_stabilizers if pauli == "X" else self.code.z_stabilizers
        gauges = self.x_gauges if pauli == "X" else self.z_gauges
        if singly:
            return [(gauge, [ancilla]) for ancilla, gauge in gauges.items()]
        return [
            (sorted(support), [ancilla for ancilla, gauge in gauges.items() if support.issuperset(gauge)])
            for support in map(set, _supports(stabilizers))
        ]

    def _cnots(self, steps: list[list[int]]) -> None:
        for pairs in steps:
            self._step("CX", pairs, "DEPOLARIZE2", self.noise.p_gate2)

    def _reset(self, qubits: list[int], basis: str = "Z") -> None:
        self._step("R" + basis, qubits, "Z_ERROR" if basis == "X" else "X_ERROR", self.noise.p_reset)

    def _measure(self, kind: str, qubits: list[int], basis: str = "Z") -> None:
        self._append("M" + basis, qubits, self.noise.p_measure)
        for index, qubit in enumerate(qubits, start=self.measured):
            self.results.setdefault((kind, qubit), []).append(index)
        self.measured += len(qubits)
        self._idle(busy=qubits)

    def _step(self, gate: str, qubits: list[int], channel: str, p: float) -> None:
        self._append(gate, qubits)
        self._append(channel, qubits, p)
        self._idle(busy=qubits)

    def _idle(self, *, busy: list[int]) -> None:
        self._append("DEPOLARIZE1", sorted(self.positions.keys() - busy), self.noise.p_idle)
        self._append("TICK", [])

    def _records(self, kind: str, qubits: list[int], *, age: int = 1) -> list[str]:
        return [f"rec[{self.results[kind, qubit][-age] - self.measured}]" for qubit in qubits]

    def _detector(self, position: list[float], records: list[str], *, offset: float = 0) -> None:
        column, row = position
        self._append("DETECTOR", records, column + offset, row + offset, 0)

    def _append(self, name: str, targets: Sequence[int | str], *arguments: float) -> None:
        """Stim reads text far faster than it takes a list of targets."""
        brackets = f"({','.join(str(float(each)) for each in arguments)})" if arguments else ""
        self.circuit.append_from_stim_program_text(f"{name}{brackets} {' '.join(map(str, targets))}")

    def _centre(self, support: Sequence[int]) -> list[float]:
        d = self.code.d
        return [sum(q % d for q in support) / len(support), sum(q // d for q in support) / len(support)]
