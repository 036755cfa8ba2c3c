"""A circuit's noise as it is, where a detector error model can only approximate it.

The outcomes of a heralded erasure, of a general Pauli channel and of a chain of correlated errors exclude each
other. To learn what each one flips, its parts are put into the circuit as tagged probes, which Stim's analysis
keeps apart.
"""

import re
from itertools import product
from typing import NamedTuple

import stim

from hhqec.problems.faults import Faults, Symptom, combine, either, merged_faults, written_errors

# The probes whose symptoms add up to an outcome's, with the outcome's probability.
_Outcome = tuple[list[int], float]
_CHAINED = ("E", "ELSE_CORRELATED_ERROR")
_HERALDED = ("HERALDED_ERASE", "HERALDED_PAULI_CHANNEL_1")
_EXCLUSIVE = ("PAULI_CHANNEL_1", "PAULI_CHANNEL_2", *_CHAINED, *_HERALDED)
# The share of each Pauli product in the channels that have a single rate.
_SHARES: dict[str, list[float]] = {
    "X_ERROR": [1, 0, 0],
    "Y_ERROR": [0, 1, 0],
    "Z_ERROR": [0, 0, 1],
    "DEPOLARIZE1": [1 / 3] * 3,
    "DEPOLARIZE2": [1 / 15] * 15,
    "HERALDED_ERASE": [1 / 4] * 4,
}


class Noise(NamedTuple):
    """A circuit's noise.

    The `faults` and the `channels` are all independent, but at most one fault of a channel happens.
    """

    faults: Faults
    channels: list[Faults]


def has_exclusive_channels(circuit: stim.Circuit) -> bool:
    """Return whether Stim can only approximate the circuit's noise by independent faults.

    The circuit must be one that has an approximate model.
    """
    if not re.search("PAULI_CHANNEL|HERALDED|ELSE_CORRELATED", str(circuit)):
        return False
    try:
        circuit.detector_error_model()
    except ValueError:
        return True
    return False


def is_noisy(instruction: stim.CircuitInstruction) -> bool:
    """Return whether the instruction is a channel that can do something, or a measurement that can fail."""
    can_fail = stim.gate_data(instruction.name).is_noisy_gate or instruction.name == "MPAD"
    return can_fail and bool(instruction.gate_args_copy()) and instruction.name not in ("I_ERROR", "II_ERROR")


def circuit_noise(circuit: stim.Circuit) -> Noise:
    probed = ProbedCircuit()
    for instruction in circuit.flattened():
        probed.add(instruction, is_probed=instruction.name in _EXCLUSIVE)
    symptoms, independent = probed.analyse()
    noise = Noise(merged_faults(written_errors(independent)), [])
    for outcomes in probed.channels:
        channel: Faults = {}
        for probes, p in outcomes:
            if p > 0 and (symptom := combine(symptoms[probe] for probe in probes)):
                channel[symptom] = channel.get(symptom, 0.0) + p
        if len(channel) > 1:
            noise.channels.append(channel)
        elif channel:
            ((symptom, p),) = channel.items()
            noise.faults[symptom] = either(noise.faults.get(symptom, 0.0), min(p, 1.0))
    return noise


class ProbedCircuit:
    """A circuit with probes in place of some of its noise. `channels` has the outcomes of each part of that noise."""

    def __init__(self) -> None:
        self.channels: list[list[_Outcome]] = []
        self._circuit, self._probes = stim.Circuit(), 0

    def add(self, instruction: stim.CircuitInstruction, *, is_probed: bool) -> None:
        name, rates = instruction.name, instruction.gate_args_copy()
        if instruction.tag:
            instruction = stim.CircuitInstruction(name, instruction.targets_copy(), rates)
        if not is_probed:
            self._circuit.append(instruction)
        elif name in _CHAINED:
            self._add_to_chain(instruction)
        elif name.startswith("M"):
            self._add_measurements(instruction)
        else:
            rates = [rates[0] * share for share in _SHARES[name]] if name in _SHARES else rates
            for qubits in instruction.target_groups():
                if name in _HERALDED:
                    self._add_heralded(qubits, rates)
                else:
                    self.channels.append(list(zip(self._paulis(qubits)[1:], rates, strict=True)))

    def analyse(self) -> tuple[list[Symptom], stim.DetectorErrorModel]:
        """Return the symptom of each probe, and the model of the noise that was not probed."""
        detectors = self._circuit.num_detectors
        symptoms: list[Symptom] = [()] * (self._probes + 1)
        rest = stim.DetectorErrorModel(f"detector D{detectors - 1}")
        for error in self._circuit.detector_error_model():
            if error.type == "error" and error.tag:
                targets = error.targets_copy()
                symptoms[int(error.tag)] = tuple(t.val + detectors * t.is_logical_observable_id() for t in targets)
            elif error.type == "error":
                rest.append(error)
        return symptoms, rest

    def _add_measurements(self, instruction: stim.CircuitInstruction) -> None:
        words = str(instruction).partition(")")[2].split()
        size = len(words) // max(1, instruction.num_measurements)
        for start in range(0, len(words), size or 1):
            probe = self._probe(instruction.name, " ".join(words[start : start + size]))
            self.channels.append([([probe], instruction.gate_args_copy()[0])])

    def _add_to_chain(self, instruction: stim.CircuitInstruction) -> None:
        if instruction.name == "E":
            self.channels.append([])
        chain = self.channels[-1]
        reached = 1 - sum(p for _, p in chain)
        probe = self._probe("E", str(instruction).partition(")")[2])
        chain.append(([probe], reached * instruction.gate_args_copy()[0]))

    def _add_heralded(self, qubits: list[stim.GateTarget], rates: list[float]) -> None:
        herald = self._probe("MPAD", "0")
        self.channels.append([([herald, *pauli], p) for pauli, p in zip(self._paulis(qubits), rates, strict=True)])

    def _paulis(self, qubits: list[stim.GateTarget]) -> list[list[int]]:
        """Return the probes of each Pauli product, in Stim's order: I, X, Y, Z, the last qubit changing fastest."""
        factors = []
        for qubit in qubits:
            x, z = (self._probe(name, str(qubit.value)) for name in ("X_ERROR", "Z_ERROR"))
            factors.append([[], [x], [x, z], [z]])
        return [[probe for factor in pauli for probe in factor] for pauli in product(*factors)]

    def _probe(self, name: str, targets: str) -> int:
        self._probes += 1
        self._circuit.append_from_stim_program_text(f"{name}[{self._probes}](0.25) {targets}")
        return self._probes
