"""A circuit with leakage, as a program for the machine.

It is Stim's frame simulation: each qubit has a row for its X error and one for its Z error, against a noiseless
reference run. A third row says whether it has leaked.
"""

from collections import defaultdict
from collections.abc import Sequence
from functools import cache
from itertools import product

import numpy as np
import stim

from hhqec.base.errors import UnsupportedProblemError
from hhqec.problems.measurements import inverted_results
from hhqec.problems.timing import Timing
from hhqec.transmons.leakage import Leakage
from hhqec.transmons.program import ONE, Program
from hhqec.transmons.sites import active_qubits

_IGNORED = ("TICK", "QUBIT_COORDS", "SHIFT_COORDS", "I_ERROR", "II_ERROR")
# Each of these gates turns a basis into Z, and back.
_TURNS = {"X": "H", "Y": "H_YZ"}
_COLLAPSES = {kind + basis for kind in ("M", "R", "MR") for basis in ("", "X", "Y")}
# The Pauli that a gate applies when a result controls it.
_FEEDBACK = {"CX": "X", "XCZ": "X", "CY": "Y", "YCZ": "Y", "CZ": "Z"}
# The only gates in which deltakit-stim lets a leaked qubit scramble its partner.
_DELTAKIT_SCRAMBLES = ("CX", "CY", "CZ", "SQRT_XX", "SQRT_XX_DAG")
# An outcome's probability, and its Pauli on each qubit.
_Error = tuple[float, dict[int, str]]


class Frames:
    """Turns a circuit into a program.

    `errors` is (measurements, 2), the chances of misreading a 0 and a 1. Where it is None, the read-out is perfect, and
    the caller draws IQ points from it. Asking for `labels` does not change the shots.

    Attributes:
        results, leaks: for each measurement, the rows of its qubit's bit, and of whether that qubit was leaked. The
            bit is the one that the read-out sees, before any inversion as in `M !3`.
        reference: those bits in a noiseless run.
        rounds: the number of rounds that the circuit is taken to have.
        detectors, observables: the rows of their flips.
        sites: with `labels`, the rows that say whether each qubit was leaked at any time in each step.
    """

    def __init__(
        self, circuit: stim.Circuit, leakage: Leakage, errors: np.ndarray | None, *, labels: bool = False
    ) -> None:
        self.program, self._leakage, self._errors = Program(), leakage, errors
        self._is_transmon = bool(leakage) and leakage.convention == "transmon"
        self._x: dict[int, int] = defaultdict(self.program.row)
        self._z: dict[int, int] = defaultdict(self.program.coin)
        self._leaked: dict[int, int] = defaultdict(self.program.row)
        self.reference = circuit.reference_sample() ^ inverted_results(circuit)
        self._flips: list[int] = []
        self._chain: list[_Error] = []
        self.results: list[int] = []
        self.leaks: list[int] = []
        self.detectors: list[int] = []
        self.observables = [self.program.row() for _ in range(circuit.num_observables)]

        instructions = list(circuit.flattened())
        self.sites: list[int] = []
        self._labelled = {qubit: self.program.row() for qubit in (active_qubits(instructions) if labels else ())}
        self.timing = Timing.of(instructions)
        self.rounds = leakage.rounds_in(self.timing.steps, self.timing.steps_per_round)
        self.return_chance = leakage.return_chance(self.timing.steps, self.timing.steps_per_round)
        step_starts = set(self.timing.step_starts)
        for index, instruction in enumerate(instructions):
            if index in step_starts and leakage:
                self._label_step()
                self._let_return(self.return_chance)
            self._add(instruction)
        self._label_step()

    def _label_step(self) -> None:
        """Record which qubits were leaked in the step that ends, and start new rows for the next."""
        for qubit, row in self._labelled.items():
            self._label(qubit)
            self.sites.append(row)
            self._labelled[qubit] = self.program.row()

    def _label(self, qubit: int) -> None:
        if qubit in self._labelled and qubit in self._leaked:
            self.program.set(self._labelled[qubit], self._leaked[qubit])

    def _add(self, instruction: stim.CircuitInstruction) -> None:
        name, arguments, groups = instruction.name, instruction.gate_args_copy(), instruction.target_groups()
        gate = stim.gate_data(name)
        if name != "ELSE_CORRELATED_ERROR" and self._chain:
            self._apply_errors(self._chain)
            self._chain = []
        if name in ("DETECTOR", "OBSERVABLE_INCLUDE"):
            self._parity(instruction)
        elif name in _COLLAPSES:
            for (target,) in groups:
                self._collapse(name, target)
        elif name in ("E", "ELSE_CORRELATED_ERROR"):
            reached = 1 - sum(p for p, _ in self._chain)
            self._chain.append((reached * arguments[0], _product(instruction.targets_copy())))
        elif gate.is_unitary and (gate.is_single_qubit_gate or gate.is_two_qubit_gate):
            for targets in groups:
                self._gate(name, targets)
        elif gate.is_noisy_gate and not gate.produces_measurements and name not in _IGNORED:
            for targets in groups:
                self._apply_errors(_pauli_errors(name, arguments, [target.value for target in targets]))
        elif name not in _IGNORED:
            raise _unsupported(name)

    def _parity(self, instruction: stim.CircuitInstruction) -> None:
        if instruction.name == "DETECTOR":
            self.detectors.append(row := self.program.row())
        else:
            row = self.observables[int(instruction.gate_args_copy()[0])]
        for target in instruction.targets_copy():
            if not target.is_measurement_record_target:
                raise _unsupported("an observable with Pauli targets")
            self.program.xor(row, self._flips[target.value])

    def _gate(self, name: str, targets: Sequence[stim.GateTarget]) -> None:
        qubits = [target.value for target in targets if target.is_qubit_target]
        if len(qubits) < len(targets):
            for control in (target for target in targets if target.is_measurement_record_target):
                if self._errors is None:
                    raise _unsupported("feedback from an analog read-out")
                for row in self._rows_of(dict.fromkeys(qubits, _FEEDBACK[name])):
                    self.program.xor(row, self._flips[control.value])
            return
        self._conjugate(name, qubits)
        if len(qubits) == 2 and self._leakage:
            scrambles = self._is_transmon or name in _DELTAKIT_SCRAMBLES
            for qubit, partner in (qubits, qubits[::-1]) if scrambles else ():
                for row in self._rows_of({partner: "Y"}):
                    self.program.xor(row, self._leaked[qubit], self.program.coin())
            for qubit in qubits:
                self._let_leak(qubit, self._leakage.gate)

    def _conjugate(self, name: str, qubits: Sequence[int]) -> None:
        for step, places in _in_h_s_cx(name, len(qubits)):
            first, last = qubits[places[0]], qubits[places[-1]]
            if step == "H":
                self._x[first], self._z[first] = self._z[first], self._x[first]
            elif step == "S":
                self.program.xor(self._z[first], self._x[first])
            else:
                self.program.xor(self._x[last], self._x[first])
                self.program.xor(self._z[first], self._z[last])

    def _collapse(self, name: str, target: stim.GateTarget) -> None:
        qubit, turn = target.value, _TURNS.get(name[-1], "I")
        self._conjugate(turn, [qubit])
        if "M" in name:
            self._let_leak(qubit, self._leakage.measure)
            self._read(qubit)
        if "R" in name:
            self.program.clear(self._x[qubit])
        if "R" in name and self._leakage and not self._is_transmon:
            self._label(qubit)
            self.program.clear(self._leaked[qubit])
        self._z[qubit] = self.program.coin()
        self._conjugate(turn, [qubit])

    def _read(self, qubit: int) -> None:
        program, index = self.program, len(self.results)
        bit = program.copy(self._x[qubit])
        if self.reference[index]:
            program.xor(bit, ONE)
        if self._is_transmon:
            program.set(bit, self._leaked[qubit])
        if self._errors is None:
            self.leaks.append(program.copy(self._leaked[qubit]) if self._is_transmon else program.row())
        else:
            from_zero, from_one = (program.channel([(p, [])]) for p in self._errors[index])
            program.xor(from_one, from_zero)
            program.xor(from_zero, from_one, bit)
            program.xor(bit, from_zero)
        self.results.append(bit)
        self._flips.append(program.copy(bit) if self.reference[index] else bit)
        if self.reference[index]:
            program.xor(self._flips[-1], ONE)

    def _let_leak(self, qubit: int, chance: float) -> None:
        if chance:
            self.program.set(self._leaked[qubit], self._apply_errors(_scramble(qubit, chance)))

    def _let_return(self, chance: float) -> None:
        for qubit, leaked in self._leaked.items():
            errors = _scramble(qubit, chance) if self._is_transmon else [(chance, {})]
            self.program.clear(leaked, self._apply_errors(errors, where=leaked))

    def _apply_errors(self, errors: Sequence[_Error], where: int = ONE) -> int:
        """Apply at most one of the errors, in the shots `where`. Return the row that says whether one was drawn."""
        drawn: dict[int, int] = defaultdict(self.program.row)
        outcomes = [(p, [drawn[row] for row in self._rows_of(paulis)]) for p, paulis in errors if p > 0]
        for row, source in drawn.items():
            self.program.xor(row, source, where)
        return self.program.channel(outcomes)

    def _rows_of(self, paulis: dict[int, str]) -> list[int]:
        xs = [self._x[qubit] for qubit, pauli in paulis.items() if pauli in "XY"]
        return xs + [self._z[qubit] for qubit, pauli in paulis.items() if pauli in "ZY"]


def _product(targets: Sequence[stim.GateTarget]) -> dict[int, str]:
    """Return the Pauli on each qubit of a product such as X0 Z0 Z1, in which a qubit may appear more than once."""
    paulis: dict[int, str] = {}
    for target in targets:
        paulis[target.value] = "IXZY"["IXZY".index(paulis.get(target.value, "I")) ^ "IXZY".index(target.pauli_type)]
    return paulis


def _scramble(qubit: int, chance: float) -> list[_Error]:
    return [(chance / 4, {qubit: pauli}) for pauli in "IXYZ"]


def _pauli_errors(name: str, rates: list[float], qubits: list[int]) -> list[_Error]:
    if name.endswith("_ERROR"):
        return [(rates[0], {qubits[0]: name[0]})]
    products = [dict(zip(qubits, paulis, strict=True)) for paulis in product("IXYZ", repeat=len(qubits))][1:]
    rates = [rates[0] / len(products)] * len(products) if name.startswith("DEPOLARIZE") else rates
    return list(zip(rates, products, strict=True))


@cache
def _in_h_s_cx(name: str, qubits: int) -> list[tuple[str, list[int]]]:
    steps = stim.Circuit(f"{name} {'0 1' if qubits == 2 else '0'}").decomposed()
    return [(step.name, [t.value for t in group]) for step in steps for group in step.target_groups()]


def _unsupported(what: str) -> UnsupportedProblemError:
    return UnsupportedProblemError(
        f"Leakage and analog read-out cannot be sampled on a circuit with {what}. Write it with gates on one or two "
        "qubits, Pauli noise, and plain measurements and resets of single qubits."
    )
