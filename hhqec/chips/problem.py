"""A memory experiment on a chip, as a problem."""

from dataclasses import asdict
from typing import Any

from hhqec.base.errors import InputError, check_at_least, check_choice
from hhqec.base.typed import converted
from hhqec.chips.calibration import read_chip
from hhqec.chips.chip import Chip
from hhqec.chips.experiment import Experiment
from hhqec.chips.native import to_qasm
from hhqec.chips.noise import noisy_circuit
from hhqec.chips.placement import Placement, choose_placement
from hhqec.codes.heavy_hex import HeavyHexCode
from hhqec.problems.builtin import rounds_of
from hhqec.problems.problem import Problem
from hhqec.problems.stim_files import circuit_dem, read_circuit, read_dem


class ChipProblem(Problem):
    """What `hhqec.chip_problem` returns. Its `circuit` has the chip's own qubit numbers.

    Attributes:
        remarks: where the code lies, its dead parts, and what stood in for missing figures.
    """

    def __init__(self, experiment: Experiment, chip: Chip, placement: Placement, scale: float) -> None:
        self.experiment, self.chip, self.placement = experiment, chip, placement
        data = list(placement.qubits[: experiment.d**2])
        circuit = read_circuit(noisy_circuit(experiment, chip, placement.qubits, scale))
        metadata = {"noise": "calibration", "chip": chip.name, "calibration": chip.fingerprint, "scale": scale}
        metadata |= asdict(experiment) | {"placement": data}
        super().__init__(read_dem(circuit_dem(circuit, "The chip's circuit")), metadata, circuit)
        remarks = [f"On {chip.name}, the data qubits are placement=[{','.join(map(str, data))}]."]
        if placement.dead:
            remarks.append(f"Warning: it uses dead parts, modelled as pure noise: {', '.join(placement.dead)}.")
        remarks += [
            remark for remark in chip.remarks_on(placement.qubits) if experiment.resets or "reset" not in remark
        ]
        if experiment.resets:
            remarks.append("There is no reset error, so each qubit's read-out error stands in.")
        self.remarks = remarks

    def to_qasm(self) -> str:
        """The experiment as OpenQASM 2, in the chip's own gates."""
        return to_qasm(self.circuit, self.chip)

    def to_qiskit(self) -> Any:
        """The experiment as a `QuantumCircuit` that the Sampler takes as it is."""
        try:
            from qiskit import qasm2
            from qiskit.circuit.library import ECRGate, SXGate
        except ImportError:
            raise InputError("This needs Qiskit. Run: pip install qiskit. A .qasm or .stim file needs none.") from None
        gates = [qasm2.CustomInstruction("sx", 0, 1, SXGate), qasm2.CustomInstruction("ecr", 0, 2, ECRGate)]
        circuit = qasm2.loads(self.to_qasm(), custom_instructions=gates[: 1 + (self.chip.gate == "ecr")])
        circuit.name, circuit.metadata = "heavy_hex_memory", {"hhqec": self.metadata}
        return circuit


def chip_problem(
    calibration: Any,
    *,
    d: int = 3,
    rounds: int | str | None = None,
    basis: str | None = None,
    resets: bool = True,
    state: int = 0,
    scale: float = 1.0,
    placement: Any = "best",
    allow_dead: bool = False,
) -> ChipProblem:
    """The heavy-hexagon memory experiment on a chip, with that chip's noise.

    Args:
        calibration: the path of a calibration CSV or a properties JSON, or a Qiskit backend or target.
        rounds, basis: by default d rounds, in the Z basis.
        resets: whether a qubit is reset after its measurement.
        state: the logical state, 0 or 1. In the X basis these are + and -.
        scale: multiplies every error rate.
        placement: "best", "median", a rank counted from 0, or the chip's numbers of the data qubits, row by row.
        allow_dead: accept a placement with dead couplers or qubits.
    """
    d, basis = HeavyHexCode(converted("d", d, int)).d, str(basis or "Z").upper()
    state, scale = converted("state", state, int), converted("scale", scale, float)
    check_choice("basis", basis, ("X", "Z"))
    check_choice("state", str(state), ("0", "1"))
    check_at_least(0, scale=scale)
    experiment = Experiment(d, rounds_of(rounds, d), basis, converted("resets", resets, bool), state)
    chip = read_chip(calibration)
    chosen = choose_placement(experiment, chip, placement)
    if chosen.dead and not converted("allow_dead", allow_dead, bool):
        which = (
            "This placement"
            if isinstance(placement, list | tuple)
            else f"No placement of d={d} avoids them all; this one"
        )
        raise InputError(
            f"{chip.name} has dead parts. {which} uses {', '.join(chosen.dead)}. "
            "Add allow_dead=true to accept that, or choose another d, placement or chip."
        )
    return ChipProblem(experiment, chip, chosen, scale)
