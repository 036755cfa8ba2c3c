"""The memory experiment as it runs on a chip, before it has a place and noise."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import stim

from hhqec.chips.chip import Pair
from hhqec.codes.heavy_hex import HeavyHexCode
from hhqec.codes.lattice import Lattice, Position
from hhqec.codes.memory import DETECTORS, SCHEDULES, memory_circuit, schedule_of
from hhqec.codes.writer import CircuitNoise


class Operation(NamedTuple):
    """A gate on qubits. An annotation has none, and `name` is then its whole line."""

    name: str
    qubits: tuple[int, ...] = ()


Layer = list[Operation]


@dataclass(frozen=True)
class Experiment:
    """The memory experiment on the lattice with relays. Its qubits are numbered from 0, with the data qubits first.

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
    schedule: str = SCHEDULES[0]

    @cached_property
    def layers(self) -> list[Layer]:
        """The operations of a layer run at the same time."""
        layers: list[Layer] = [[]]
        for instruction in self._circuit:
            if instruction.name == "TICK":
                layers.append([])
            elif instruction.name in ("DETECTOR", "OBSERVABLE_INCLUDE"):
                # Without resets no layer follows a read-out but the next gates, so its detectors stay with it.
                is_after_readout = not self.resets and not layers[-1]
                layers[-2 if is_after_readout else -1].append(Operation(str(instruction)))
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

    @property
    def coordinates(self) -> dict[int, Position]:
        """Each qubit's column and row in the code."""
        return self._lattice.positions

    @cached_property
    def links(self) -> list[Pair]:
        return self._lattice.links

    @property
    def measured(self) -> set[int]:
        """The qubits that are measured. A single round of the dynamic schedule leaves some out."""
        return {step.qubits[0] for layer in self.layers for step in layer if step.name in ("M", "MX")}

    @cached_property
    def _lattice(self) -> Lattice:
        return Lattice(HeavyHexCode(self.d), relays=True)

    @cached_property
    def _circuit(self) -> stim.Circuit:
        """The circuit without noise. A chip starts each shot with all qubits in 0, so the first resets are left out."""
        code, schedule = self._lattice.code, schedule_of(self.schedule, self._lattice, self.basis, self.detectors)
        plain = memory_circuit(schedule, rounds=self.rounds, noise=CircuitNoise(0, 0, 0, 0, 0), resets=self.resets)
        flip, logical = ("X", code.logical_x) if self.basis == "Z" else ("Z", code.logical_z)
        lines, measured = [], set[int]()
        for instruction in plain.without_noise().flattened():
            qubits = [target.value for target in instruction.targets_copy()]
            if instruction.name in ("R", "RX"):
                data = [qubit for qubit in qubits if qubit < self.d**2]
                lines += [f"H {qubit}" for qubit in data if self.basis == "X"]
                lines += [f"{flip} {qubit}" for qubit in data if self.state and logical[qubit]]
                lines += [f"R {qubit}" for qubit in qubits if qubit in measured]
            else:
                lines.append(str(instruction))
            if instruction.name == "M":
                measured.update(qubits)
        return stim.Circuit("\n".join(lines))
