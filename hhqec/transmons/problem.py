"""A circuit whose qubits leak, or whose read-out is analog, as a problem."""

from collections.abc import Iterator
from dataclasses import asdict
from functools import cached_property
from typing import Any

import numpy as np
import stim
import torch
from torch import Tensor

from hhqec.base.arrays import padded
from hhqec.base.errors import InputError, UnsupportedProblemError, check_choice, check_type
from hhqec.base.files import digest
from hhqec.base.hardware import checked_device
from hhqec.base.typed import changes
from hhqec.problems.batches import Batch
from hhqec.problems.measurements import inverted_results, with_flips_as_misreadings
from hhqec.problems.problem import LEAKS, RAW, FaultLabels, Labels, Problem, ProblemSource, as_problem, without_effects
from hhqec.problems.readouts import Readouts, to_bytes
from hhqec.problems.sampler import generator_on, stream_seed
from hhqec.transmons.clouds import Clouds, raw_chances
from hhqec.transmons.frames import Frames
from hhqec.transmons.leakage import Leakage
from hhqec.transmons.machine import Machine

READOUTS = ("bits", "asymmetric", RAW, "analog", "gaussian")
_BLOCK_POINTS = 1 << 17


def on_transmons(problem: ProblemSource, *, leakage: Leakage | None = None, readout: str = "bits") -> Problem:
    """Return the problem's circuit on qubits that leak, or that are read in the IQ plane.

    Decoders keep its Pauli faults as their priors.

    Args:
        readout: "asymmetric" misreads 0 and 1 at a calibration's own rates, as "bits" does with leakage. "analog"
            gives IQ points with those errors, and "gaussian" gives even clouds with no tails. "raw" is "asymmetric",
            and its shots also hold the ancillas' raw results.

    >>> import hhqec
    >>> plain = hhqec.make_problem("circuit", d=3, p=0.001, rounds=2)
    >>> problem = on_transmons(plain, leakage=Leakage(measure=0.002), readout="analog")
    >>> problem.num_detectors, problem.sampler().sample(5, seed=0).detectors.shape[1]
    (22, 96)
    """
    check_type("leakage", leakage, (Leakage, type(None)), "an hhqec.Leakage")
    check_choice("readout", readout, READOUTS)
    known = as_problem(problem)
    if not leakage and readout == "bits":
        return known
    if known.circuit is None:
        raise InputError(
            f"Leakage and read-out need a circuit, and {known} has none. Use noise=circuit, calibration= or circuit=."
        )
    return TransmonProblem(without_effects(known), leakage or Leakage(), readout, known.decay_shares)


def leakage_of(problem: Problem) -> Leakage | None:
    """Return the leakage of a problem's simulated shots, or None if they have none."""
    return problem.leakage if isinstance(problem, TransmonProblem) and problem.leakage else None


class TransmonProblem(Problem):
    """A circuit with leakage or an uneven read-out. `hhqec.on_transmons` makes one."""

    has_only_faults = False
    circuit: stim.Circuit

    def __init__(self, plain: Problem, leakage: Leakage, readout: str, decay_shares: Any) -> None:
        assert plain.circuit is not None
        own = {"gate": leakage.gate, "measure": leakage.measure, "lifetime": leakage.lifetime} | changes(leakage)
        metadata = {key: value for key, value in plain.metadata.items() if not key.startswith(("leakage_", "readout"))}
        metadata |= {f"leakage_{key}": value for key, value in own.items() if leakage} | {"readout": readout}
        super().__init__(plain.dem, metadata, plain.circuit)
        self.leakage, self.readout = leakage, readout
        self.take_rounds_from(plain)
        self.decay_shares = {int(qubit): share for qubit, share in decay_shares.items()}
        self.is_analog = readout in ("analog", "gaussian")
        self._sampled = with_flips_as_misreadings(plain.circuit) if self.is_analog else plain.circuit
        self.measurements = Readouts.of(self._sampled)
        self.readouts = self.measurements if self.is_analog or readout == RAW else None
        self.frames = self.frames_with(leakage)
        self.remarks = [*plain.remarks, *self._remarks()]

    def frames_with(self, leakage: Leakage, *, labels: bool = False) -> Frames:
        return Frames(self._sampled, leakage, None if self.is_analog else self.misreadings, labels=labels)

    def _remarks(self) -> Iterator[str]:
        """Say what was read into a user's circuit, and refuse an analog read-out that would have nothing to show."""
        if self.is_analog and (perfect := self.measurements.errors.count(0)):
            forms = "as in M(0.01) 3, or as a flip just before a measurement that a reset or the circuit's end follows"
            if perfect == len(self.measurements.errors):
                raise InputError(
                    f"readout={self.readout} makes its clouds from the read-out errors, and the circuit has none. "
                    f"Write them {forms}."
                )
            yield f"{perfect:,} measurements have no read-out error, so their clouds do not overlap. Write one {forms}."
        if self.leakage and not self.leakage.rounds and self.metadata.get("noise") == "user_circuit":
            timing = self.frames.timing
            yield (
                f"For leakage.lifetime, the circuit is taken to have {self.frames.rounds:g} rounds: it has "
                f"{timing.steps} layers of measurements, and its ancillas are read once in {timing.steps_per_round}. "
                "If you count its rounds otherwise, give their number as leakage.rounds=."
            )

    @property
    def effects(self) -> dict[str, Any]:
        shares = {str(qubit): round(share, 6) for qubit, share in self.decay_shares.items()}
        leakage = {key: value for key, value in asdict(self.leakage).items() if value is not None}
        return {"leakage": leakage, "readout": self.readout, "decay_shares": shares}

    @cached_property
    def fingerprint(self) -> str:
        return digest([without_effects(self).fingerprint, self.effects])

    @cached_property
    def misreadings(self) -> np.ndarray:
        """The chances of misreading a 0 and a 1, as (measurements, 2)."""
        shares = {} if self.readout == "gaussian" else self.decay_shares
        of_ones = np.array([shares.get(qubit, 0.5) for qubit in self.measurements.qubits])
        return 2 * np.array(self.measurements.errors)[:, None] * np.column_stack([1 - of_ones, of_ones])

    @cached_property
    def clouds(self) -> Clouds:
        """The clouds of each measurement."""
        return Clouds.with_errors(self.misreadings, leaks=bool(self.leakage))

    @cached_property
    def on_cpu(self) -> "TransmonSampler":
        return TransmonSampler(self, torch.device("cpu"))

    def sampler(self, device: torch.device | str = "cpu", *, boost: float = 1.0, labels: Labels = None) -> Any:
        if labels == "faults" or isinstance(labels, FaultLabels):
            raise UnsupportedProblemError("Shots with leakage or analog read-out do not tell which faults happened.")
        if labels == LEAKS and not self.leakage:
            return super().sampler(labels=labels)  # It refuses.
        device = checked_device(device)
        if device.type == "cpu" and boost == 1 and labels != LEAKS:
            return self.on_cpu
        return TransmonSampler(self, device, boost, labels=labels == LEAKS)


class TransmonSampler:
    """Draws shots of a `TransmonProblem`, as `Sampler` does of others. It can also give the raw measurements.

    With `labels`, a batch's labels say which sites were leaked, and `boost` raises only the rates of leakage.
    """

    def __init__(
        self, problem: TransmonProblem, device: torch.device, boost: float = 1.0, *, labels: bool = False
    ) -> None:
        self._problem, self.device = problem, device
        frames = problem.frames_with(problem.leakage.times(boost), labels=True) if labels else problem.frames
        outputs = frames.results + frames.leaks if problem.readouts else frames.detectors + frames.observables
        self._machine = Machine(frames.program, outputs + frames.sites, device, 1.0 if labels else boost)
        self._widths = [len(outputs), len(frames.sites)]
        self.events_per_shot = self._machine.events_per_shot
        self.bits_per_shot = problem.num_inputs + problem.num_observables + len(frames.sites)
        if readouts := problem.readouts:
            self._reference = torch.tensor(frames.reference, dtype=torch.uint8, device=device)
            self._parities = _parities(readouts, problem.num_detectors + problem.num_observables).to(device)
            self._secret, self._of_data = torch.tensor([readouts.secret, readouts.of_data], device=device)
        if problem.is_analog:
            self._clouds = problem.clouds.to(device)

    def sample(self, shots: int, seed: int) -> Batch:
        problem = self._problem
        rows, labels = self._machine.run(shots, seed).split(self._widths, dim=1)
        if problem.is_analog:
            rows = torch.cat([*map(self._row_of_points, self._in_blocks(self._points(rows, seed)))])
        elif problem.readouts:
            rows = torch.cat([self._row(bits, raw_chances(bits, self._secret)) for bits in self._in_blocks(rows)])
        return Batch(rows[:, : problem.num_inputs], rows[:, problem.num_inputs :], labels)

    def measurements(self, shots: int, seed: int) -> Tensor:
        """Draw (shots, measurements) of complex points if the read-out is analog, and else of uint8 bits."""
        if self._problem.is_analog:
            return self._points(self._machine.run(shots, seed)[:, : self._widths[0]], seed)
        inverted = torch.from_numpy(inverted_results(self._problem.circuit)).to(self.device, torch.uint8)
        return self._machine_of_bits.run(shots, seed) ^ inverted

    def _points(self, rows: Tensor, seed: int) -> Tensor:
        bits, leaks = rows.chunk(2, dim=1)
        generator = generator_on(self.device, stream_seed("points", seed))
        return torch.cat([self._clouds.draw(block.long(), generator) for block in self._in_blocks(bits + leaks)])

    @cached_property
    def _machine_of_bits(self) -> Machine:
        frames = self._problem.frames
        return Machine(frames.program, frames.results, self.device)

    def _in_blocks(self, rows: Tensor) -> tuple[Tensor, ...]:
        """Split the rows into blocks that a CPU's cache holds. Another device takes them whole."""
        return rows.split(max(1, _BLOCK_POINTS // rows.shape[1])) if rows.is_cpu else (rows,)

    def _row_of_points(self, points: Tensor) -> Tensor:
        bits, doubts, leaks = self._clouds.read(points, erased=self._of_data)
        return self._row(bits, torch.cat([to_bytes(doubts), to_bytes(leaks)], dim=1))

    def _row(self, bits: Tensor, chances: Tensor) -> Tensor:
        flips = torch.nn.functional.pad(bits ^ self._reference, (0, 1))[:, self._parities].sum(2, dtype=torch.uint8) & 1
        count = self._problem.num_detectors
        return torch.cat([flips[:, :count], chances, flips[:, count:]], dim=1)


def _parities(readouts: Readouts, count: int) -> Tensor:
    """Return the measurements that make up each detector and observable, padded with the number of measurements."""
    members: list[list[int]] = [[] for _ in range(count)]
    for measurement, symptom in enumerate(readouts.symptoms):
        for index in symptom:
            members[index].append(measurement)
    return torch.from_numpy(padded(members, len(readouts.symptoms)))
