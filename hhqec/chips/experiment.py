"""The memory experiment as it runs on a chip, before it has a place and noise."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import stim

from hhqec.chips.chip import Pair
from hhqec.codes.flag_circuit import DETECTORS, CircuitNoise, memory_circuit
from hhqec.codes.heavy_hex import HeavyHexCode


class Operation(NamedTuple):
    """A gate on qubits. An annotation has none, and `name` is then its whole line."""

    name: str
    qubits: tuple[int, ...] = ()


Layer = list[Operation]


@dataclass(frozen=True)
class Experiment:
    """The flag circuit with relays. Its qubits are numbered from 0, with the data qubits first.

    Attributes:
        resets: whether a measured qubit is reset. If not, the detectors allow for the state that it was left in.
        state: the logical state, 0 or 1. In the X basis these are + and -.
        mid_circuit: whether it uses a chip's `measure_2` and `reset_2`, before the last read-out.
        decoupling: whether the chip puts two X pulses into each wait.
    """

    d: int
    rounds: int
    basis: str
    resets: bool = True
    state: int = 0
    mid_circuit: bool = False
    decoupling: bool = False
    detectors: str = DETECTORS[0]

    @cached_property
    def layers(self) -> list[Layer]:
        """The operations of a layer run at the same time."""
        layers: list[Layer] = [[]]
        for instruction in self._circuit:
            if instruction.name == "TICK":
                layers.append([])
            elif instruction.name in ("DETECTOR", "OBSERVABLE_INCLUDE"):
                layers[-1].append(Operation(str(instruction)))
            elif instruction.name != "QUBIT_COORDS":
                groups = instruction.target_groups()
                layers[-1] += [Operation(instruction.name, tuple(t.value for t in group)) for group in groups]
        joined: list[Layer] = []
        for layer in layers:
            # The data qubits are read together with the last gauges, which saves them a long wait.
            if joined and all(
                not step.qubits or (step.name[0] == "M" and step.qubits[0] < self.d**2) for step in layer
            ):
                joined[-1] += layer
            elif layer:
                joined.append(layer)
        return joined

    @cached_property
    def coordinates(self) -> dict[int, list[float]]:
        """Each qubit's column and row in the code."""
        return self._circuit.get_final_qubit_coordinates()

    @cached_property
    def links(self) -> list[Pair]:
        pairs = (step.qubits for layer in self.layers for step in layer if step.name == "CX")
        return sorted({(min(pair), max(pair)) for pair in pairs})

    @cached_property
    def _circuit(self) -> stim.Circuit:
        code = HeavyHexCode(self.d)
        plain = memory_circuit(
            code,
            rounds=self.rounds,
            basis=self.basis,
            noise=CircuitNoise(0, 0, 0, 0, 0),
            relays=True,
            detectors=self.detectors,
        )
        flip, logical = ("X", code.logical_x) if self.basis == "Z" else ("Z", code.logical_z)
        lines, measured = [], 0
        last_result: dict[int, int] = {}
        for instruction in plain.without_noise().flattened():
            qubits = [target.value for target in instruction.targets_copy()]
            if instruction.name not in ("R", "RX"):
                lines.append(str(instruction))
            elif 0 in qubits:
                # The chip starts each shot with all qubits in 0.
                lines += [f"H {qubit}" for qubit in qubits if self.basis == "X"]
                lines += [f"{flip} {qubit}" for qubit in qubits if self.state and logical[qubit]]
            else:
                for qubit in filter(last_result.__contains__, qubits):
                    lines.append(f"R {qubit}" if self.resets else f"CX rec[{last_result[qubit] - measured}] {qubit}")
            if instruction.name in ("M", "MX"):
                last_result |= {qubit: index for index, qubit in enumerate(qubits, start=measured)}
                measured += len(qubits)
        # A flip that a result controls is as good as a reset, and Stim moves it from the circuit into the detectors.
        return stim.Circuit("\n".join(lines)).with_inlined_feedback()
