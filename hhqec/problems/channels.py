"""A circuit's noise as it is, where a detector error model can only approximate it.

The outcomes of a heralded erasure, of a general Pauli channel and of a chain of correlated errors exclude each
other. To learn what each one flips, its parts are put into the circuit as tagged probes, which Stim's analysis
keeps apart.
"""

import re
from collections import defaultdict
from itertools import product
from typing import NamedTuple

import stim

from hhqec.problems.faults import Faults, Symptom, combine, either, merged_faults, written_errors

# The probes whose symptoms add up to an outcome's, with the outcome's probability.
_Outcome = tuple[list[int], float]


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


def circuit_noise(circuit: stim.Circuit) -> Noise:
    probed = _ProbedCircuit(circuit)
    symptoms: dict[int, Symptom] = defaultdict(tuple)
    independent = stim.DetectorErrorModel(f"detector D{circuit.num_detectors - 1}")
    for error in probed.circuit.detector_error_model():
        if error.type == "error" and error.tag:
            symptoms[int(error.tag)] = tuple(
                target.val + circuit.num_detectors * target.is_logical_observable_id()
                for target in error.targets_copy()
            )
        elif error.type == "error":
            independent.append(error)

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


class _ProbedCircuit:
    """The circuit with probes in place of its exclusive channels."""

    def __init__(self, original: stim.Circuit) -> None:
        self.circuit = stim.Circuit()
        self.channels: list[list[_Outcome]] = []
        self._probes = 0
        for instruction in original.without_tags().flattened():
            name, rates = instruction.name, instruction.gate_args_copy()
            if name in ("E", "ELSE_CORRELATED_ERROR"):
                self._add_to_chain(instruction)
            elif name in ("PAULI_CHANNEL_1", "PAULI_CHANNEL_2"):
                for qubits in instruction.target_groups():
                    self.channels.append(list(zip(self._paulis(qubits)[1:], rates, strict=True)))
            elif name in ("HERALDED_ERASE", "HERALDED_PAULI_CHANNEL_1"):
                for qubits in instruction.target_groups():
                    self._add_heralded(qubits, [rates[0] / 4] * 4 if name == "HERALDED_ERASE" else rates)
            else:
                self.circuit.append(instruction)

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
        self.circuit.append_from_stim_program_text(f"{name}[{self._probes}](0.25) {targets}")
        return self._probes
