"""Where each part of a circuit's noise comes from: the kind of operation, and its qubit or coupler."""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np
import scipy.sparse
import stim

from hhqec.problems.channels import ProbedCircuit, is_noisy
from hhqec.problems.faults import to_matrix

KINDS = ("gate1", "gate2", "idle", "reset", "measure")
_FLIPS = ("X_ERROR", "Y_ERROR", "Z_ERROR")


class NoiseSource(NamedTuple):
    """One kind of operation on one qubit or coupler, in all rounds together."""

    kind: str
    qubits: tuple[int, ...]


class SourcedNoise(NamedTuple):
    """A circuit's noise as independent channels, of which each has at most one fault in a shot.

    Attributes:
        probabilities: of each fault. Faults that flip nothing are left out.
        flips: the detectors and then the observables that each fault flips.
        channel_of: each fault's channel.
        source_of: each channel's place in `sources`.
    """

    probabilities: np.ndarray
    flips: scipy.sparse.csr_matrix
    channel_of: np.ndarray
    source_of: np.ndarray
    sources: list[NoiseSource]


def sourced_noise(circuit: stim.Circuit, known_kinds: Mapping[str, str]) -> SourcedNoise:
    """Split a circuit's noise into channels, each with its source. `known_kinds` gives some instructions' kinds."""
    instructions, probed = list(circuit.flattened()), ProbedCircuit()
    for instruction in instructions:
        probed.add(instruction, is_probed=is_noisy(instruction))
    symptoms, _ = probed.analyse()
    outcomes = [(channel, *outcome) for channel, each in enumerate(probed.channels) for outcome in each]
    channel_of = np.array([channel for channel, _, _ in outcomes], np.int64)
    probabilities = np.array([p for _, _, p in outcomes])
    width = circuit.num_detectors + circuit.num_observables
    probes = to_matrix([tuple(each[1]) for each in outcomes], len(symptoms)).astype(np.int32)
    flips = (probes @ to_matrix(symptoms, width).astype(np.int32)).tocsr()
    flips.data %= 2
    flips.eliminate_zeros()
    matters = (np.diff(flips.indptr) > 0) & (probabilities > 0)

    by_channel = list(_sources(instructions, known_kinds))
    sources = sorted(set(by_channel))
    number = {source: index for index, source in enumerate(sources)}
    source_of = np.array([number[source] for source in by_channel], np.int64)
    return SourcedNoise(probabilities[matters], flips[matters], channel_of[matters], source_of, sources)


def _sources(instructions: list[stim.CircuitInstruction], known_kinds: Mapping[str, str]) -> Iterator[NoiseSource]:
    """Yield the source of each channel, in the order of `ProbedCircuit.channels`.

    Unless its tag names a kind, a qubit's first noise after an operation belongs to that operation, within one TICK.
    A flip just before a measurement belongs to the measurement, and any other noise on one qubit is idling.
    """
    last_operation: dict[int, NoiseSource] = {}
    before_measurement = _flips_before_measurements(instructions)
    for index, instruction in enumerate(instructions):
        name, operation = instruction.name, _kind_of_operation(instruction)
        has_channels = is_noisy(instruction) and name != "ELSE_CORRELATED_ERROR"
        if name == "TICK":
            last_operation.clear()
        for qubits in _qubit_groups(instruction) if operation or has_channels else ():
            if operation:
                last_operation |= dict.fromkeys(qubits, NoiseSource(operation, qubits))
                source = NoiseSource("measure", qubits)
            else:
                causes = [last_operation.pop(qubit, NoiseSource("idle", qubits)) for qubit in qubits]
                source = causes[0] if len(qubits) == 1 else NoiseSource("gate2", qubits)
                if (index, qubits) in before_measurement and source.kind != "reset":
                    source = NoiseSource("measure", qubits)
            if has_channels:
                named = instruction.tag if instruction.tag in KINDS else known_kinds.get(name)
                yield NoiseSource(named, qubits) if named else source


def _kind_of_operation(instruction: stim.CircuitInstruction) -> str | None:
    """Return the kind of the noise that follows an operation, or None if the instruction is no operation."""
    gate = stim.gate_data(instruction.name)
    if gate.is_reset:
        return "reset"
    if gate.name.startswith("M"):
        return "measure"
    if gate.is_unitary and gate.name not in ("I", "II"):
        return "gate1" if gate.is_single_qubit_gate else "gate2"
    return None


def _flips_before_measurements(instructions: list[stim.CircuitInstruction]) -> set[tuple[int, tuple[int]]]:
    """Return the place and the qubit of each flip that its qubit's measurement follows, with nothing else between."""
    last_flip: dict[int, int] = {}
    found = set()
    for index, instruction in enumerate(instructions):
        for qubit in (target.qubit_value for target in instruction.targets_copy()):
            if qubit in last_flip and instruction.name.startswith("M"):
                found.add((last_flip[qubit], (qubit,)))
            last_flip.pop(qubit, None)
            if instruction.name in _FLIPS:
                last_flip[qubit] = index
    return found


def _qubit_groups(instruction: stim.CircuitInstruction) -> list[tuple[int, ...]]:
    """Return the qubits of each of the instruction's operations. A padding bit has none."""
    if instruction.name == "MPAD":
        return [()] * instruction.num_measurements
    groups = ([target.qubit_value for target in group] for group in instruction.target_groups())
    return [tuple(sorted(qubit for qubit in group if qubit is not None)) for group in groups]
