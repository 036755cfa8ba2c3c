"""What `hhqec train` makes, with or without a network: a decoder that has a file, a history and calibrated odds."""

from abc import abstractmethod
from collections.abc import Callable, Iterable
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from hhqec.base.errors import UnsupportedProblemError
from hhqec.base.progress import SaidOnce
from hhqec.decoders.calibration import FEW_ERRORS, Calibration
from hhqec.decoders.file import DecoderFile, Provenance, hash_weights
from hhqec.decoders.lookup import LookupTable
from hhqec.decoders.protocol import Decoder
from hhqec.problems.batches import Batch
from hhqec.problems.code_noise import cycle_of
from hhqec.problems.problem import Problem
from hhqec.problems.rounds import placed_like, stretched
from hhqec.problems.structure import same_rounds_repeated, same_structure
from hhqec.sums.prediction import Prediction

NETWORK_OFF = "network_off"


class Exported(NamedTuple):
    """What goes into an ONNX model: a module, an example of its input, and the names of its input and outputs."""

    module: nn.Module
    example: Tensor
    names: list[str]
    description: str


class TrainedDecoder(Decoder):
    """What `hhqec.fit` and `hhqec.load_decoder` return.

    Attributes:
        network: the network that it runs, if there is one.
        always_compared: whether every table also shows it `without_network`.
        takes_any_circuit: whether it also decodes other distances and other circuits than its own.
    """

    # Scripts find a run's own decoder by this name, whatever its method.
    name = "neural"
    network: Any = None
    always_compared = takes_any_circuit = False
    _table: LookupTable | None = None
    _made_again = ("_table",)

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        self.provenance = Provenance()
        self.calibration: Calibration | None = None
        self.gives_corrections = cycle_of(problem) is not None
        self._shots_decoded, self._say_once = 0, SaidOnce()

    @property
    @abstractmethod
    def method(self) -> str:
        """The name that tables give it, such as "exact sum"."""

    @property
    @abstractmethod
    def model(self) -> dict[str, Any]:
        """Its model's `kind` and keys. No automatic values are left among them, so they rebuild it in any release."""

    @abstractmethod
    def weights(self) -> dict[str, Tensor]: ...

    @abstractmethod
    def without_table(self, shots: np.ndarray) -> np.ndarray:
        """Predict the flips of checked shots, without using the table of answers."""

    @abstractmethod
    def uncalibrated(self, shots: np.ndarray) -> Prediction: ...

    @abstractmethod
    def exported(self) -> Exported: ...

    def load(self, file: DecoderFile) -> None:
        self.provenance, self.calibration = file.provenance, file.calibration

    def to(self, device: torch.device | str) -> None:
        """Move its network, if it has one, to the device."""

    def without_network(self) -> Decoder | None:
        """Return the classical decoder that its network works in, by itself, or None if there is none."""
        return None

    @cached_property
    def weights_hash(self) -> str:
        return hash_weights(self.weights())

    def save(self, path: str | Path) -> None:
        self._file().write(Path(path))

    def calibrate(self, batches: Iterable[Batch], most_shots: int | None = None) -> None:
        self.calibration = Calibration.fit(self.uncalibrated, batches, most_shots)

    def compile(self) -> None:
        """Tabulate the answers on a small problem now. Otherwise that happens within the first 65,536 shots."""
        if self._table is None and LookupTable.takes(self.problem):
            self._table = LookupTable(self.problem, self.without_table, self._single_decider())

    def decode(self, detectors: Any) -> np.ndarray:
        if self._table and type(detectors) is np.ndarray and (flips := self._table.single(detectors)) is not None:
            return flips
        return super().decode(detectors)

    def tags(self, problem: Problem) -> dict[str, Any]:
        own, weights = self.problem.metadata, {} if self.name == NETWORK_OFF else {"weights": self.weights_hash}
        moved = [key for key in own if problem.metadata.get(key) != own[key] and key not in ("p", "p_cycle")]
        return {f"trained_{key}": own[key] for key in moved} | self.provenance.tags | {"method": self.method} | weights

    def seen_shots(self) -> list[dict[str, str]]:
        return self.provenance.measured

    def for_problem(self, problem: Problem) -> "TrainedDecoder":
        """Return a decoder for `problem`: this one if only the probabilities differ, or one that has moved to other
        rounds.
        """
        own = self.problem
        if same_structure(own, problem):
            return self
        if moved := self._moved_to(problem):
            moved.provenance, moved.calibration = self.provenance, self.calibration
            return moved
        raise UnsupportedProblemError(
            f"The decoder was trained for {_described(own)}, but {_described(problem)} has another structure. "
            "Give the problem that it was trained for, or train a decoder for this one."
        )

    def _moved_to(self, problem: Problem) -> "TrainedDecoder | None":
        """Return this decoder for `problem`, if that is its own experiment with other rounds and it can move.

        Otherwise return None.
        """
        return None

    def _longer(self, problem: Problem) -> Problem | None:
        """Return the model to decode `problem` with, if that is its own experiment with other rounds.

        Fitted rates are carried over.
        """
        problem = placed_like(self.problem, problem)
        if self.provenance.fitted:
            return stretched(self.problem, problem)
        return problem if same_rounds_repeated(self.problem, problem) else None

    def _single_decider(self) -> Callable[[np.ndarray], int] | None:
        """Return a function from one shot to its logical class that is spared a batch's overhead, if it has one."""
        return None

    def _file(self) -> DecoderFile:
        return DecoderFile(self.problem, self.model, self.weights(), self.provenance, self.calibration)

    def _decode(self, shots: np.ndarray) -> np.ndarray:
        if self._table is None:
            self._shots_decoded += len(shots)
            if LookupTable.takes(self.problem) and self._shots_decoded >= LookupTable.bulk_shots(self.problem):
                self.compile()
        return self._table(shots) if self._table else self.without_table(shots)

    def _estimate(self, shots: np.ndarray) -> Prediction:
        estimate = self._calibrated(self.uncalibrated(shots))
        if not self.provenance.measured and (unknown := self.problem.impossible(shots)).any():
            cause = "cannot produce some of the shots" if self.problem.faults else "has no noise, yet detectors fired"
            self._say_once(f"The decoder's problem, {self.problem}, {cause}. Its answers to those are guesses.")
            estimate.probabilities[unknown], estimate.confidence[unknown] = 0.5, 0.5**self.num_observables
        return estimate

    def _calibrated(self, estimate: Prediction) -> Prediction:
        if self.calibration is None:
            self._say_once("This decoder's probabilities are not calibrated. Train it again to calibrate them.")
            return estimate
        if (errors := self.calibration.errors) < FEW_ERRORS:
            self._say_once(f"This decoder's probabilities are calibrated on only {errors} errors, so are rough.")
        return self.calibration(estimate)


def _described(problem: Problem) -> str:
    noise = f"{len(problem.faults)} faults" if problem.faults else "no noise"
    return f"{problem} ({problem.num_detectors} detectors, {noise})"
