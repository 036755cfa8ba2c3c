"""Writing a circuit layer by layer, with its noise and with detectors on its measurement record."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import stim

from hhqec.codes.lattice import Lattice, Position

# A flag's detector lies this far from its qubit, where a gauge may have a detector too.
_FLAG_OFFSET = 0.25


@dataclass(frozen=True)
class CircuitNoise:
    """Depolarizing rates after gates and on idle qubits, and flip rates of resets and measurements."""

    p_gate1: float
    p_gate2: float
    p_idle: float
    p_reset: float
    p_measure: float


class CircuitWriter:
    """Each layer ends with noise on its idle qubits, and a TICK.

    A result is filed under its qubit and a *role*: "X" or "Z" for a gauge, "flag", or "data".
    """

    def __init__(self, lattice: Lattice, noise: CircuitNoise, *, resets: bool) -> None:
        self.circuit = stim.Circuit()
        self._lattice, self._noise, self._resets = lattice, noise, resets
        self._measured = 0
        self._results: dict[tuple[str, int], list[int]] = {}
        self._last_result: dict[int, int] = {}
        for qubit, position in lattice.positions.items():
            self._append("QUBIT_COORDS", [qubit], *position)

    def prepare(self, basis: str) -> None:
        """Prepare the data qubits in `basis`. Without resets, this is also the only time that ancillas are set to 0."""
        data = self._lattice.data
        ancillas = [] if self._resets else sorted(self._lattice.positions.keys() - data)
        self._noisy("R" + basis, data, "Z_ERROR" if basis == "X" else "X_ERROR", self._noise.p_reset)
        self._noisy("R", ancillas, "X_ERROR", self._noise.p_reset)
        self._end_layer(busy=data + ancillas)

    def reset(self, qubits: list[int]) -> None:
        """Bring ancillas back to 0.

        Without resets, a flip that the last result controls stands in. Stim's `with_inlined_feedback` later moves it
        from the circuit into the detectors, so it takes no time and has no noise.
        """
        if self._resets:
            self._noisy("R", qubits, "X_ERROR", self._noise.p_reset)
            self._end_layer(busy=qubits)
            return
        for qubit in filter(self._last_result.__contains__, qubits):
            self._append("CX", [self._record(self._last_result[qubit]), qubit])

    def gates(self, *, hadamards: Sequence[int] = (), cnots: Sequence[tuple[int, int]] = ()) -> None:
        """Write one layer of gates. Each CNOT is its control and its target."""
        pairs = [qubit for pair in cnots for qubit in pair]
        self._noisy("H", hadamards, "DEPOLARIZE1", self._noise.p_gate1)
        self._noisy("CX", pairs, "DEPOLARIZE2", self._noise.p_gate2)
        self._end_layer(busy=[*hadamards, *pairs])

    def measure(self, roles: dict[str, list[int]], basis: str = "Z") -> None:
        """Write one layer of measurements, of the qubits in each role."""
        qubits = [qubit for members in roles.values() for qubit in members]
        self._append("M" + basis, qubits, self._noise.p_measure)
        for role, members in roles.items():
            for qubit in members:
                self._results.setdefault((role, qubit), []).append(self._measured)
                self._last_result[qubit] = self._measured
                self._measured += 1
        self._end_layer(busy=qubits)

    def times_measured(self, role: str, qubit: int) -> int:
        return len(self._results.get((role, qubit), ()))

    def flag_detectors(self, flags: list[int]) -> None:
        for flag in flags:
            column, row = self._lattice.positions[flag]
            self._append("DETECTOR", self._records("flag", [flag]), column + _FLAG_OFFSET, row + _FLAG_OFFSET, 0)

    def gauge_detector(self, pauli: str, ancillas: list[int], position: Position | None = None) -> None:
        """Compare the product of these gauges with its value when they were last measured, or else as prepared."""
        records = self._records(pauli, ancillas) + self._records(pauli, ancillas, age=2)
        self._append("DETECTOR", records, *position or self._centre(ancillas), 0)

    def final_detector(self, pauli: str, ancillas: list[int]) -> None:
        """Compare the product of these gauges with the results of its data qubits."""
        records = self._records("data", self._lattice.data_of(ancillas)) + self._records(pauli, ancillas)
        self._append("DETECTOR", records, *self._centre(ancillas), 0)

    def observable(self, data: list[int]) -> None:
        self._append("OBSERVABLE_INCLUDE", self._records("data", data), 0)

    def end_round(self) -> None:
        self._append("SHIFT_COORDS", [], 0, 0, 1)

    def repeat(self, count: int, write: Callable[[], None]) -> None:
        """Put what `write` writes into a REPEAT block. It may look back only as far as its own length."""
        if count:
            opening, self.circuit = self.circuit, stim.Circuit()
            write()
            self.circuit = opening + self.circuit * count

    def _centre(self, ancillas: list[int]) -> Position:
        return self._lattice.centre(self._lattice.data_of(ancillas))

    def _records(self, role: str, qubits: list[int], *, age: int = 1) -> list[str]:
        """Return the qubits' last results in this role, or with `age=2` the ones before, where there are any."""
        measured = (qubit for qubit in qubits if self.times_measured(role, qubit) >= age)
        return [self._record(self._results[role, qubit][-age]) for qubit in measured]

    def _record(self, index: int) -> str:
        return f"rec[{index - self._measured}]"

    def _noisy(self, gate: str, qubits: Sequence[int], channel: str, p: float) -> None:
        if qubits:
            self._append(gate, qubits)
            self._append(channel, qubits, p)

    def _end_layer(self, *, busy: list[int]) -> None:
        self._append("DEPOLARIZE1", sorted(self._lattice.positions.keys() - busy), self._noise.p_idle)
        self._append("TICK", [])

    def _append(self, name: str, targets: Sequence[int | str], *arguments: float) -> None:
        """Append an instruction as text, which Stim reads far faster than a list of targets."""
        brackets = f"({','.join(str(float(each)) for each in arguments)})" if arguments else ""
        self.circuit.append_from_stim_program_text(f"{name}{brackets} {' '.join(map(str, targets))}")
