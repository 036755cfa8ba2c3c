"""The places at which a qubit can be leaked, and the faults that a leak there causes.

A *site* is one qubit during one step, and a step runs from one layer of measurements to the next. Sites come from the
circuit's operations alone, so they need no coordinates.
"""

from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
import stim

from hhqec.base.errors import UnsupportedProblemError
from hhqec.problems.faults import Symptom, written_errors
from hhqec.problems.measurements import FLIPPED_BY
from hhqec.problems.problem import Problem, once_per_problem
from hhqec.problems.timing import Timing, entangles

# A leak flips its qubit's result, or scrambles that qubit or its partner in a gate.
ROLES = RESULT, OWN_QUBIT, PARTNER = range(3)
# A detector is complete in the step of the site that reaches it, in the next one, or later.
_DELAYS = 3
LINK_KINDS = len(ROLES) * _DELAYS


class Pairs(NamedTuple):
    """Pairs of a site and something that it acts on, each with the number of its kind."""

    sites: np.ndarray
    others: np.ndarray
    kinds: np.ndarray


class Sites:
    """A circuit's sites. Site number `step * len(qubits) + k` is that of `qubits[k]`.

    Attributes:
        qubits: those that are measured or take part in a two-qubit gate, in ascending order.
        steps, steps_per_round: the circuit's timing.
        detector_steps: the step of each detector's last measurement.
        gates: the number of two-qubit gates at each site.
        of_results: the site of each measurement, or -1 for a result that is no single qubit's read-out.
        of_data: whether each measurement reads a data qubit.
        symptoms: the distinct faults that leaks cause.
        faults: each site with each of those that a leak there causes. The kinds are the `ROLES`.

    >>> sites = Sites(stim.Circuit("CX 0 1\\nMR 1\\nDETECTOR rec[-1]\\nCX 0 1\\nMR 1\\nDETECTOR rec[-1] rec[-2]"))
    >>> sites.qubits, sites.steps, len(sites)
    ([0, 1], 2, 4)
    >>> sorted({sites.symptoms[k] for k in sites.faults.others[sites.faults.sites == 0]})
    [(0, 1), (1,)]
    """

    def __init__(self, circuit: stim.Circuit) -> None:
        instructions = list(circuit.without_noise().flattened())
        timing = Timing.of(instructions)
        self.qubits, self.steps = active_qubits(instructions), timing.steps
        self.detector_steps = _detector_steps(instructions, timing)
        self.steps_per_round, self.of_data = timing.steps_per_round, np.array(timing.of_data(), bool)
        self.gates = np.zeros(len(self), np.int64)
        self.of_results = np.full(circuit.num_measurements, -1)
        self._causes: list[list[tuple[int, int]]] = []
        tagged = stim.Circuit("\n".join(self._with_tagged_faults(instructions, timing)))
        self.symptoms, self.faults = self._propagated(tagged)

    def __len__(self) -> int:
        return self.steps * len(self.qubits)

    @cached_property
    def links(self) -> Pairs:
        """Each site with each detector that a leak there can flip.

        A link's kind tells the role of its fault, and how many steps later its detector is complete.
        """
        reached = [[k for k in symptom if k < len(self.detector_steps)] for symptom in self.symptoms]
        counts = np.array([*map(len, reached)], np.int64)[self.faults.others]
        sites, roles = np.repeat(self.faults.sites, counts), np.repeat(self.faults.kinds, counts)
        detectors = np.array([k for fault in self.faults.others.tolist() for k in reached[fault]], np.int64)
        delays = (self.detector_steps[detectors] - sites // len(self.qubits)).clip(0, _DELAYS - 1)
        return _distinct(sites, detectors, roles * _DELAYS + delays)

    def _with_tagged_faults(self, instructions: Sequence[stim.CircuitInstruction], timing: Timing) -> Iterator[str]:
        """Yield the lines of a circuit whose only noise is the faults that leaks cause, each with a tag of its own."""
        places = {qubit: place for place, qubit in enumerate(self.qubits)}
        step_starts, first_site, measured = set(timing.step_starts), 0, 0
        for index, instruction in enumerate(instructions):
            first_site += len(self.qubits) * (index in step_starts)
            name = instruction.name
            if name in FLIPPED_BY:
                for k, target in enumerate(instruction.targets_copy()):
                    site = self.of_results[measured + k] = first_site + places[target.value]
                    yield f"{name}[{self._tag((site, RESULT))}](0.1) {target.value}"
            elif entangles(instruction):
                for pair in instruction.target_groups():
                    if not all(target.is_qubit_target for target in pair):
                        yield str(stim.CircuitInstruction(name, pair))
                        continue
                    yield f"{name} {pair[0].value} {pair[1].value}"
                    for target, partner in (pair, pair[::-1]):
                        own, other = first_site + places[target.value], first_site + places[partner.value]
                        self.gates[own] += 1
                        tag = self._tag((own, OWN_QUBIT), (other, PARTNER))
                        yield f"X_ERROR[{tag}](0.1) {target.value}\nZ_ERROR[{tag}](0.1) {target.value}"
            else:
                yield str(instruction)
            measured += instruction.num_measurements

    def _tag(self, *causes: tuple[int, int]) -> int:
        """Return a new tag, for a fault that a leak causes at any of these sites, each with its role."""
        self._causes.append(list(causes))
        return len(self._causes) - 1

    def _propagated(self, tagged: stim.Circuit) -> tuple[list[Symptom], Pairs]:
        """Let Stim find what each fault flips. It never merges faults whose tags differ."""
        dem = tagged.detector_error_model()
        tags = [int(line[6 : line.index("]")]) for line in str(dem).splitlines() if line.startswith("error[")]
        numbers: dict[Symptom, int] = {}
        found = [
            (site, numbers.setdefault(symptom, len(numbers)), role)
            for tag, (_, (symptom,)) in zip(tags, written_errors(dem), strict=True)
            for site, role in self._causes[tag]
        ]
        return list(numbers), _distinct(*np.array(found, np.int64).reshape(-1, 3).T)


def _detector_steps(instructions: Sequence[stim.CircuitInstruction], timing: Timing) -> np.ndarray:
    steps, measured = [], 0
    for instruction in instructions:
        measured += instruction.num_measurements
        if instruction.name == "DETECTOR":
            results = [timing.results[measured + target.value] for target in instruction.targets_copy()]
            steps.append(max((result.step for result in results), default=0))
    return np.array(steps, np.int64)


def _distinct(*columns: np.ndarray) -> Pairs:
    sizes = [int(column.max(initial=0)) + 1 for column in columns]
    return Pairs(*np.unravel_index(np.unique(np.ravel_multi_index(columns, sizes)), sizes))


def active_qubits(instructions: Sequence[stim.CircuitInstruction]) -> list[int]:
    """Return the qubits that can leak, which are those that are measured or take part in a two-qubit gate."""
    acting = (each for each in instructions if each.name in FLIPPED_BY or entangles(each))
    return sorted({target.value for each in acting for target in each.targets_copy() if target.is_qubit_target})


@once_per_problem
def sites_of(problem: Problem) -> Sites:
    if problem.operations is None:
        raise UnsupportedProblemError(
            f"Leaks are found on a circuit's qubits, and {problem} has no circuit. Use noise=circuit, calibration= "
            "or circuit=."
        )
    return Sites(problem.operations)
