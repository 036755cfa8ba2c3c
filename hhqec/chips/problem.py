"""A memory experiment on a chip, as a problem."""

from dataclasses import asdict, replace
from typing import Any

import stim

from hhqec.base.errors import InputError, check_at_least, check_choice
from hhqec.base.typed import converted
from hhqec.chips.calibration import read_chip
from hhqec.chips.chip import Chip, Qubit
from hhqec.chips.experiment import Experiment
from hhqec.chips.native import to_qasm, to_qiskit
from hhqec.chips.noise import noisy_circuit
from hhqec.chips.placement import Placement, choose_placement
from hhqec.codes.heavy_hex import HeavyHexCode
from hhqec.codes.memory import DETECTORS, SCHEDULES
from hhqec.problems.builtin import rounds_of
from hhqec.problems.problem import Problem
from hhqec.problems.stim_files import circuit_dem, read_circuit, read_dem

# These name a problem only where they are set.
_OPTIONS = ("mid_circuit", "decoupling", "detectors", "schedule")
_MOST_DECAY_SHARE = 0.9


class ChipProblem(Problem):
    """What `hhqec.chip_problem` returns. Its `circuit` has the chip's own qubit numbers.

    Attributes:
        remarks: where the code lies, its dead parts, and what stood in for missing figures.
    """

    circuit: stim.Circuit

    def __init__(self, experiment: Experiment, chip: Chip, placement: Placement, scale: float) -> None:
        self.experiment, self.chip, self.placement = experiment, chip, placement
        data = list(placement.qubits[: experiment.d**2])
        circuit = read_circuit(noisy_circuit(experiment, chip, placement.qubits, scale))
        metadata = {"noise": "calibration", "chip": chip.name, "calibration": chip.fingerprint, "scale": scale}
        metadata |= {k: v for k, v in asdict(experiment).items() if k not in _OPTIONS or v != getattr(Experiment, k)}
        metadata["placement"] = data
        super().__init__(read_dem(circuit_dem(circuit, "The chip's circuit")), metadata, circuit)
        self.decay_shares = {qubit: _decay_share(chip.qubits[qubit]) for qubit in placement.qubits}
        remarks = [f"On {chip.name}, the data qubits are placement=[{','.join(map(str, data))}]."]
        if chip.name == "example":
            remarks.append("The example chip is invented. Its figures are typical, but no device has them.")
        if chip.is_square:
            # There the data qubits leave the others open, and a later calibration might choose those otherwise.
            remarks.append(f"With another calibration, give all: placement=[{','.join(map(str, placement.qubits))}].")
            metadata["qubits"] = list(placement.qubits)
        if placement.dead:
            remarks.append(f"Warning: it uses dead parts, modelled as pure noise: {', '.join(placement.dead)}.")
        unused = ["reset"] * (not experiment.resets) + ["measure_2"] * (not experiment.mid_circuit)
        remarks += [each for each in chip.remarks_on(placement.qubits) if not any(word in each for word in unused)]
        if experiment.resets:
            remarks.append("There is no reset error, so each qubit's read-out error stands in.")
        if not experiment.resets and not _resets_by_default(chip):
            remarks.append(f"The calibration of {chip.name} lists no reset, so measured qubits are left as they are.")
        if not experiment.decoupling:
            remarks.append("The noise has no pulses of dynamical decoupling. If the job uses it, add decoupling=true.")
        self.remarks = remarks

    def to_qasm(self) -> str:
        """Return the experiment as OpenQASM 2, in the chip's own gates."""
        if self.experiment.mid_circuit or (self.experiment.resets and self.chip.has_reset is False):
            raise InputError("OpenQASM 2 has no measure_2 or reset_2. Write a .qpy file.")
        return to_qasm(self.circuit, self.chip)

    def to_qiskit(self) -> Any:
        """Return the experiment as a `QuantumCircuit` that the Sampler takes as it is."""
        circuit = to_qiskit(self.circuit, self.chip, self.experiment)
        circuit.name, circuit.metadata = "heavy_hex_memory", {"hhqec": self.metadata}
        return circuit

    def cloud_circuits(self) -> list[Any]:
        """Return two `QuantumCircuit`s that prepare all measured qubits in 0 and in 1.

        Both read the qubits in ascending order.
        """
        qubits = sorted(self.placement.qubits[qubit] for qubit in self.experiment.measured)
        head = "".join(f"QUBIT_COORDS(0) {qubit}\n" for qubit in qubits)
        circuits = []
        for state in (0, 1):
            listed = " ".join(map(str, qubits))
            circuit = stim.Circuit(head + f"X {listed}\n" * state + f"TICK\nM {listed}")
            circuits.append(to_qiskit(circuit, self.chip, self.experiment))
            circuits[-1].name = f"clouds_{state}"
        return circuits


def _decay_share(qubit: Qubit) -> float:
    """Return the share of a qubit's read-out errors in which a 1 is read as 0.

    Where the calibration does not say, it follows from T1, with half of the decays during a read-out misread.
    """
    if qubit.decay_share is not None:
        return qubit.decay_share
    return min(0.5 + qubit.readout_time / qubit.t1 / 8 / max(qubit.readout_error, 1e-9), _MOST_DECAY_SHARE)


def _can_reset(chip: Chip) -> bool:
    return chip.has_reset is not False or all(each.mid_reset_time is not None for each in chip.qubits.values())


def _resets_by_default(chip: Chip) -> bool:
    """Return whether to use resets if the user does not say.

    IBM's square lattices may have none, so there the calibration must list one.
    """
    return _can_reset(chip) and not (chip.is_square and chip.has_reset is None)


def chip_problem(
    calibration: Any,
    *,
    d: int = 3,
    rounds: int | str | None = None,
    basis: str | None = None,
    resets: bool | None = None,
    state: int = 0,
    scale: float = 1.0,
    placement: Any = "best",
    allow_dead: bool = False,
    mid_circuit: bool = False,
    decoupling: bool = False,
    detectors: str = DETECTORS[0],
    schedule: str = SCHEDULES[0],
) -> ChipProblem:
    """Build the heavy-hexagon memory experiment on a chip, with that chip's noise.

    Args:
        calibration: the path of a calibration CSV or a properties JSON, or a Qiskit backend or target.
        rounds, basis: by default d rounds, in the Z basis.
        resets: whether a qubit is reset after its measurement. By default it is, if the chip can do that.
        state: the logical state, 0 or 1. In the X basis these are + and -.
        scale: multiplies every error rate.
        placement: "best", "median", a rank counted from 0, or the chip's numbers of the data qubits, row by row.
        allow_dead: accept a placement with dead couplers or qubits.
        mid_circuit: use the faster `measure_2` and `reset_2` within the circuit, on the qubits that have them.
        decoupling: add the noise of the pulses that the runtime's dynamical decoupling puts into each wait.
        detectors: "all" uses every parity of the same measurements, where "stabilizers" leaves some out.
        schedule: "flags", "parallel" or "dynamic". The last two always use every parity.
    """
    d, basis = HeavyHexCode(converted("d", d, int)).d, str(basis or "Z").upper()
    state, scale = converted("state", state, int), converted("scale", scale, float)
    check_choice("basis", basis, ("X", "Z"))
    check_choice("state", str(state), ("0", "1"))
    check_choice("detectors", detectors, DETECTORS)
    check_choice("schedule", schedule, SCHEDULES)
    check_at_least(0, scale=scale)
    chip, resets = read_chip(calibration), converted("resets", resets, bool | None)
    if resets and not _can_reset(chip):
        raise InputError(f"{chip.name} has no reset. Use resets=false.")
    options = converted("mid_circuit", mid_circuit, bool), converted("decoupling", decoupling, bool)
    if options[0] and all(
        each.mid_readout_error is None and each.mid_reset_time is None for each in chip.qubits.values()
    ):
        raise InputError(f"The calibration of {chip.name} has no measure_2 or reset_2. Remove mid_circuit=true.")
    experiment = Experiment(
        d,
        rounds_of(rounds, d),
        basis,
        _resets_by_default(chip) if resets is None else resets,
        state,
        *options,
        detectors if schedule == SCHEDULES[0] else DETECTORS[0],
        schedule,
    )
    chosen = choose_placement(replace(experiment, detectors=DETECTORS[0]), chip, placement)
    if chosen.dead and not converted("allow_dead", allow_dead, bool):
        which = (
            "This placement"
            if isinstance(placement, list | tuple)
            else f"No placement of d={d} {'was found that ' * chip.is_square}avoids them all; this one"
        )
        raise InputError(
            f"{chip.name} has dead parts. {which} uses {', '.join(chosen.dead)}. "
            "Add allow_dead=true to accept that, or choose another d, placement or chip."
        )
    return ChipProblem(experiment, chip, chosen, scale)
