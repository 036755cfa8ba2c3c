"""A circuit's measurements, for decoders that are told how sure each one was.

A shot is then a row of bytes: its detectors, each measurement's chance of being wrong, and each one's chance that its
qubit was leaked. A chance p is the byte 1 + 16 ln((1 - p) / p), and 0 means that it is not known.
"""

from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import stim
import torch
from torch import Tensor, nn

from hhqec.base.errors import UnsupportedProblemError
from hhqec.problems.faults import Symptom
from hhqec.problems.measurements import FLIPPED_BY
from hhqec.problems.secrets import secret_measurements
from hhqec.problems.timing import Timing

_STEPS_PER_UNIT = 16
# Whatever the read-outs are said to explain, a fault keeps this share of its rate for its other causes.
_LEAST_REST, _HIGHEST = 0.02, 0.49


class Readouts(NamedTuple):
    """What a decoder knows about each measurement of a circuit.

    Attributes:
        qubits: the qubit that it reads.
        symptoms: the detectors and observables that a misreading flips.
        errors: how often it is misread, according to the problem's faults.
        secret: whether its chances could reveal the prepared state. No network sees those, though the sums use them.
        of_data: whether it reads a data qubit. If such a qubit has leaked, its bit is as likely wrong as right.
    """

    qubits: list[int]
    symptoms: list[Symptom]
    errors: list[float]
    secret: list[bool]
    of_data: list[bool]

    @staticmethod
    def of(circuit: stim.Circuit) -> "Readouts":
        qubits: list[int] = []
        errors: list[float] = []
        flipped: list[set[int]] = [set() for _ in range(circuit.num_measurements)]
        detectors, count = 0, circuit.num_detectors
        instructions = list(circuit.flattened())
        for step in instructions:
            targets, arguments = step.targets_copy(), step.gate_args_copy()
            if step.name in ("DETECTOR", "OBSERVABLE_INCLUDE"):
                index = detectors if step.name == "DETECTOR" else count + int(arguments[0])
                detectors += step.name == "DETECTOR"
                for target in (each for each in targets if each.is_measurement_record_target):
                    flipped[len(qubits) + target.value] ^= {index}
            elif step.name in FLIPPED_BY:
                qubits += [target.value for target in targets]
                errors += (arguments or [0.0]) * len(targets)
            elif step.num_measurements:
                raise UnsupportedProblemError(
                    f"The circuit has {step.name}, whose result is no single qubit's read-out. Use M, MX, MY or MR."
                )
        symptoms, of_data = [tuple(sorted(each)) for each in flipped], Timing.of(instructions).of_data()
        return Readouts(qubits, symptoms, errors, secret_measurements(symptoms, of_data, count), of_data)

    def columns(self, round_of: np.ndarray) -> np.ndarray:
        """Return the columns of a shot that hold the chances which a network may see, as (rounds, slots).

        An empty slot has the shot's width.

        `round_of` gives each detector's round. A measurement is in that of its first detector.
        """
        detectors, count = len(round_of), len(self.qubits)
        places, later = {}, Counter[tuple[int, int]]()
        for index, (qubit, symptom) in reversed([*enumerate(zip(self.qubits, self.symptoms, strict=True))]):
            if symptom and symptom[0] < detectors and not self.secret[index]:
                time = int(round_of[symptom[0]])
                places[index] = time, (qubit, later[time, qubit])
                later[time, qubit] += 1
        slots = {slot: number for number, slot in enumerate(sorted({slot for _, slot in places.values()}))}
        columns = np.full((round_of.max() + 1, 2, len(slots)), detectors + 2 * count)
        for index, (time, slot) in places.items():
            columns[time, :, slots[slot]] = detectors + index, detectors + count + index
        return columns.reshape(len(columns), -1)


def to_bytes(chances: Tensor) -> Tensor:
    return (1 - _STEPS_PER_UNIT * chances.logit(eps=1e-9)).round().clamp(1, 255).to(torch.uint8)


def to_chances(written: Tensor) -> Tensor:
    """Turn bytes back into chances. An unknown chance gives 0."""
    return (written > 0) / (1 + ((written.float() - 1) / _STEPS_PER_UNIT).exp())


class NetworkInputs(nn.Module):
    """Turns shots into a network's floats: the detectors, and then the read-outs' chances, with zeros for the secret
    ones.
    """

    shown: Tensor

    def __init__(self, detectors: int, readouts: Readouts | None) -> None:
        super().__init__()
        self._detectors = detectors
        self.register_buffer("shown", ~torch.tensor(readouts.secret * 2 if readouts else []).bool(), persistent=False)

    def forward(self, shots: Tensor) -> Tensor:
        if shots.shape[1] == self._detectors:
            return shots
        return torch.cat([shots[:, : self._detectors].float(), to_chances(shots[:, self._detectors :]) * self.shown], 1)


class ShotRates(nn.Module):
    """Gives each shot its own fault rates, in which each read-out's chance of being wrong replaces its mean error.

    A read-out whose symptom is none of the faults' is left as it is.
    """

    rests: Tensor
    columns: Tensor
    faults: Tensor
    means: Tensor

    def __init__(self, symptoms: Sequence[Symptom], rates: Sequence[float], detectors: int, readouts: Readouts) -> None:
        super().__init__()
        index = {symptom: k for k, symptom in reversed([*enumerate(symptoms)])}
        used = [k for k, symptom in enumerate(readouts.symptoms) if symptom in index]
        faults = torch.tensor([index[readouts.symptoms[k]] for k in used], dtype=torch.int64)
        totals, means = (_intensities(torch.tensor(each)) for each in (rates, [readouts.errors[k] for k in used]))
        rests = torch.maximum(totals.index_add(0, faults, -means), _LEAST_REST * totals)
        columns = detectors + torch.tensor(used, dtype=torch.int64)
        for name, tensor in {"rests": rests, "columns": columns, "faults": faults, "means": means}.items():
            self.register_buffer(name, tensor, persistent=False)

    def forward(self, shots: Tensor) -> Tensor:
        written = shots.index_select(1, self.columns)
        own = torch.where(written > 0, _intensities(to_chances(written)), self.means.float())
        totals = self.rests.float().expand(shots.shape[0], -1).scatter_add(1, self.faults.expand_as(own), own)
        return -0.5 * (-totals).expm1()

    def of(self, shots: np.ndarray) -> np.ndarray:
        """Return the rates for shots in a NumPy array. Shots that hold only bits get the mean errors."""
        lacking = max(0, int(self.columns.numpy().max(initial=0)) + 1 - shots.shape[1])
        return self(torch.from_numpy(np.pad(shots, ((0, 0), (0, lacking))))).numpy()


def _intensities(rates: Tensor) -> Tensor:
    """Return -ln(1 - 2p) for each rate p. These add up where independent faults have the same effect."""
    return -(-2 * rates.float().clamp(max=_HIGHEST)).log1p()
