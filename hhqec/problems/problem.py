"""The description of an experiment's noise that training, decoding and reports all share."""

from collections.abc import Callable, Mapping, Sequence
from functools import cached_property, wraps
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias, TypeVar

import numpy as np
import stim
import torch

from hhqec.base.errors import InputError, UnsupportedProblemError, check_type
from hhqec.base.files import digest
from hhqec.problems.channels import Noise, circuit_noise, has_exclusive_channels
from hhqec.problems.faults import Faults, Symptom, merged_faults, to_dem, to_matrix, written_errors
from hhqec.problems.names import name_metadata
from hhqec.problems.parity_checks import ParityChecks
from hhqec.problems.places import Place, period_of, places_by_coordinates, places_by_operations
from hhqec.problems.readouts import Readouts
from hhqec.problems.sampler import Sampler
from hhqec.problems.stim_files import circuit_dem, read_circuit, read_dem

Made = TypeVar("Made")
_RARE = 1e-6

_SHOWN_KEYS = ("noise", "chip", "schedule", "d", "p", "rounds", "basis")


class FaultLabels(NamedTuple):
    """Training labels of `width` bits. `columns` has the bits that each fault flips."""

    columns: Mapping[Symptom, Symptom]
    width: int

    @staticmethod
    def each_of(faults: Faults) -> "FaultLabels":
        return FaultLabels({symptom: (k,) for k, symptom in enumerate(faults)}, len(faults))


Labels: TypeAlias = str | FaultLabels | None
# The labels that say which qubits were leaked in each step.
LEAKS = "leaks"
# The read-out whose shots also hold the ancillas' raw results.
RAW = "raw"


class Problem:
    """Which faults happen, and which detectors and observables each one flips.

    Make one with `from_circuit`, `from_dem` or `hhqec.make_problem`. `metadata` names it in results.

    >>> problem = Problem.from_dem(stim.DetectorErrorModel("error(0.1) D0 L0\\nerror(0.2) D0 D1"))
    >>> problem.sampler().sample(5, seed=0).detectors.shape
    torch.Size([5, 2])
    """

    # The types of error on the data qubits, for one cycle of the paper's noise. Empty for any other problem.
    paulis = ""
    # What a user should know of how it was made.
    remarks: Sequence[str] = ()
    # Whether its shots follow `noise`, with no leakage and an even read-out.
    has_only_faults = True
    # Where its shots also say how sure each measurement was.
    readouts: Readouts | None = None
    # For each qubit of a chip, the share of its read-out errors in which a 1 is read as 0.
    decay_shares: Mapping[int, float] = {}

    def __init__(
        self, dem: stim.DetectorErrorModel, metadata: dict[str, Any], circuit: stim.Circuit | None = None
    ) -> None:
        self.dem, self.metadata, self.circuit = dem, metadata, circuit
        # The circuit's gates and measurements. A fit keeps them, though the circuit's noise is no longer its own.
        self.operations = circuit
        self.num_detectors: int = dem.num_detectors
        self.num_observables: int = dem.num_observables
        self._made: dict[Callable[..., Any], Any] = {}

    def __getstate__(self) -> dict[str, Any]:
        """Leave out what `once_per_problem` keeps, which may not pickle and can be made again."""
        return vars(self) | {"_made": {}}

    @staticmethod
    def from_circuit(circuit: stim.Circuit | str | Path) -> "Problem":
        """Make the problem of a Stim circuit, or of the file that holds one."""
        parsed = read_circuit(circuit)
        dem = read_dem(circuit_dem(parsed, "The circuit" if parsed is circuit else str(circuit)))
        return Problem(dem, {"noise": "user_circuit", **_file_metadata(circuit)}, parsed)

    @staticmethod
    def from_dem(dem: stim.DetectorErrorModel | str | Path) -> "Problem":
        """Make the problem of a detector error model, or of the file that holds one."""
        return Problem(read_dem(dem), {"noise": "user_dem", **_file_metadata(dem)})

    def __str__(self) -> str:
        known = self.metadata
        shown = [f"{key}={known[key]}" for key in _SHOWN_KEYS if key in known]
        name = known.get("file", " ".join(shown) if len(shown) > 1 else f"a model of {self.num_detectors} detectors")
        effects = [key for key in known if key.startswith("leakage_") or key == "readout"]
        return " ".join([str(name), *(f"{key.replace('_', '.')}={known[key]}" for key in effects)])

    @cached_property
    def places(self) -> list[Place] | None:
        """Each detector's round and slot: from its coordinates, or else from the circuit's operations, if any."""
        return places_by_coordinates(self.dem) or (None if self.circuit is None else places_by_operations(self.circuit))

    @cached_property
    def period(self) -> int:
        """The number of rounds after which its schedule repeats."""
        return period_of(self.places) if self.places else 1

    def take_rounds_from(self, other: "Problem") -> None:
        """Take the detectors' places and the operations of `other`, which is the same experiment with other noise."""
        self.places, self.period, self.operations = other.places, other.period, other.operations

    @property
    def has_raw_results(self) -> bool:
        """Whether its `readouts` come from raw bits."""
        return self.readouts is not None and self.metadata.get("readout") == RAW

    @property
    def has_points(self) -> bool:
        """Whether its `readouts` come from IQ points."""
        return self.readouts is not None and not self.has_raw_results

    @property
    def num_inputs(self) -> int:
        """The width of a shot: its detectors, and two bytes for each measurement if the read-out is analog or raw."""
        return self.num_detectors + (2 * len(self.readouts.qubits) if self.readouts else 0)

    @cached_property
    def errors(self) -> list[tuple[float, list[Symptom]]]:
        """The detector error model's errors as written, each in the parts that its `^` separators suggest."""
        return list(written_errors(self.dem))

    @cached_property
    def faults(self) -> Faults:
        """The detector error model's faults, which decoders take as their prior."""
        return merged_faults(self.errors)

    @cached_property
    def noise(self) -> Noise:
        """The noise that shots follow. It differs from `faults` where a circuit has errors that exclude each other."""
        if self.circuit is not None and has_exclusive_channels(self.circuit):
            return circuit_noise(self.circuit)
        return Noise(self.faults, [])

    @cached_property
    def fingerprint(self) -> str:
        """A hash of the noise. It takes nine digits of each probability, so that it does not depend on the machine."""
        parts = [self.noise.faults, *self.noise.channels]
        rounded = [[(symptom, f"{p:.8e}") for symptom, p in faults.items()] for faults in parts]
        return digest([self.num_detectors, self.num_observables, *rounded])

    @cached_property
    def flip_rates(self) -> np.ndarray:
        """How often each detector, and then each observable, flips according to `faults`."""
        flips = to_matrix(self.faults, self.num_detectors + self.num_observables)
        biases = np.ones(flips.shape[1])
        np.multiply.at(
            biases, flips.indices, np.repeat(1 - 2 * np.array([*self.faults.values()]), np.diff(flips.indptr))
        )
        return (1 - biases) / 2

    def impossible(self, shots: np.ndarray) -> np.ndarray:
        """Return, for each of the uint8 shots, whether no set of faults explains it."""
        return self._parity_checks.broken(shots[:, : self.num_detectors])

    def sampler(self, device: torch.device | str = "cpu", *, boost: float = 1.0, labels: Labels = None) -> Sampler:
        """Return a sampler of shots on `device`, in which `boost` multiplies the rate of every fault.

        On the paper's noise, `labels` names how to label each error. On any problem, "faults" gives a bit for each
        fault. With leakage, "leaks" gives a bit for each qubit in each step.
        """
        if labels == LEAKS:
            raise UnsupportedProblemError(f"{self} has no leakage to label. Add leakage.gate= or leakage.measure=.")
        parts = [self.noise.faults, *self.noise.channels]
        symptoms = [symptom for faults in parts for symptom in faults]
        width = self.num_detectors + self.num_observables
        if labels == "faults":
            labels = FaultLabels.each_of(self.faults)
        if isinstance(labels, FaultLabels):
            symptoms = [(*symptom, *(width + k for k in labels.columns.get(symptom, ()))) for symptom in symptoms]
            width += labels.width
        return Sampler(
            np.array([p for faults in parts for p in faults.values()]),
            to_matrix(symptoms, width),
            detectors=self.num_detectors,
            observables=self.num_observables,
            device=device,
            boost=boost,
            channels=np.repeat(np.arange(len(parts)), [len(faults) for faults in parts]),
        )

    @cached_property
    def _parity_checks(self) -> ParityChecks:
        return ParityChecks(self.faults, self.num_detectors)


ProblemSource: TypeAlias = Problem | stim.Circuit | stim.DetectorErrorModel | str | Path


def as_problem(source: ProblemSource) -> Problem:
    """Return the problem of a circuit, a model or a path. A path is taken to be a circuit's unless it ends in .dem."""
    if isinstance(source, Problem):
        return source
    wanted = "hhqec.make_problem(...), a Stim circuit or model, or the path of one"
    check_type("The problem", source, (stim.Circuit, stim.DetectorErrorModel, str, Path), wanted)
    if isinstance(source, str) and not Path(source).suffix and not Path(source).exists():
        raise InputError(f"The problem {source} is no file. Give {wanted}.")
    is_dem = (
        Path(source).suffix.lower() == ".dem"
        if isinstance(source, str | Path)
        else not isinstance(source, stim.Circuit)
    )
    return Problem.from_dem(source) if is_dem else Problem.from_circuit(source)


def once_per_problem(make: Callable[[Problem], Made]) -> Callable[[Problem], Made]:
    """Cache a function's result for as long as its problem lives. No caller may change that result."""

    @wraps(make)
    def cached(problem: Problem) -> Made:
        if make not in problem._made:
            problem._made[make] = make(problem)
        return problem._made[make]

    return cached


@once_per_problem
def without_effects(problem: Problem) -> Problem:
    """Return the problem without its leakage and its analog read-out, so with Pauli faults and plain bits."""
    if problem.has_only_faults and not problem.readouts:
        return problem
    plain = Problem(problem.dem, problem.metadata, problem.circuit)
    plain.remarks = problem.remarks
    plain.take_rounds_from(problem)
    return plain


def with_readouts(problem: Problem, readouts: Readouts | None, readout: str = "iq") -> Problem:
    """Return the problem for measured shots that come with IQ points, or with raw results.

    A misreading that the model lacks is added as a rare fault.
    """
    if readouts is None:
        return problem
    lacking = sorted({each for each in readouts.symptoms if each and each not in problem.faults})
    added = to_dem([(_RARE, [each]) for each in lacking], problem.num_detectors, problem.num_observables)
    dem = added[: len(lacking)] + problem.dem if problem.faults else problem.dem
    # Without its circuit, `noise` is the model's faults.
    metadata = problem.metadata | {"readout": RAW} if readout == RAW else {"readout": readout} | problem.metadata
    result = Problem(dem, metadata, None if lacking and problem.faults else problem.circuit)
    result.remarks, result.readouts = problem.remarks, readouts
    result.take_rounds_from(problem)
    return result


def _file_metadata(source: object) -> dict[str, Any]:
    return name_metadata(Path(source).name) if isinstance(source, str | Path) else {}
