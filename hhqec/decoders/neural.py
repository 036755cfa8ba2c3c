"""A trained network as a decoder."""

import copy
from collections.abc import Iterable, Iterator, Sequence
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from hhqec.decoders.calibration import FEW_ERRORS, Calibration
from hhqec.decoders.file import DecoderFile, Provenance, hash_weights, reported_as_damage
from hhqec.decoders.lookup import LookupTable
from hhqec.decoders.protocol import Decoder, Estimate
from hhqec.errors import InputError, UnsupportedProblemError
from hhqec.models.choice import build_network
from hhqec.models.custom import NetworkSource, permitted
from hhqec.models.network import Network
from hhqec.problems.problem import Problem
from hhqec.problems.sampler import Batch
from hhqec.problems.structure import same_structure
from hhqec.progress import say

_CPU_BLOCK, _GPU_BLOCK, _BLOCK_BITS = 1024, 1 << 15, 1 << 22
NETWORK_OFF = "network_off"


class NeuralDecoder(Decoder):
    """What `hhqec.fit` and `hhqec.load_decoder` return."""

    name = "neural"

    def __init__(self, network: Network, provenance: Provenance, calibration: Calibration | None = None) -> None:
        super().__init__(network.problem)
        self.network, self.provenance, self.calibration = network.eval(), provenance, calibration
        self.gives_corrections = bool(network.problem.paulis)
        self._table: LookupTable | None = None
        self._shots_decoded = 0
        self._said: set[str] = set()

    @staticmethod
    def read(path: Path, named: NetworkSource | Sequence[str] | None = None) -> "NeuralDecoder":
        """`named` is what the user allows as the network, should the file hold one of their own."""
        file = DecoderFile.read(path)
        if file.model.target is None:
            with reported_as_damage(path):
                network = build_network(file.problem, file.model)
                network.load_state_dict(file.weights)
            return NeuralDecoder(network, file.provenance, file.calibration)
        try:
            network = build_network(file.problem, file.model, copy.deepcopy(permitted(file.model.target, named)))
            network.load_state_dict(file.weights)
        except InputError as error:
            raise InputError(f"{path}: {error}") from None
        except RuntimeError as error:
            detail = " ".join(str(error).split()[5:30])
            raise InputError(
                f"{path}: the weights do not fit this network ({detail}). Give the {file.model.target} that it was "
                "trained with; for one that was made in Python, pass an instance as network=."
            ) from None
        return NeuralDecoder(network, file.provenance, file.calibration)

    @cached_property
    def weights_hash(self) -> str:
        return hash_weights(self.network.state_dict())

    def save(self, path: str | Path) -> None:
        weights = self.network.state_dict()
        DecoderFile(self.problem, self.network.config, weights, self.provenance, self.calibration).write(Path(path))

    def calibrate(self, batches: Iterable[Batch], most_shots: int | None = None) -> None:
        self.calibration = Calibration.fit(self._uncalibrated, batches, most_shots)

    def compile(self) -> None:
        """Tabulate the answers of a small network now. Otherwise that happens within the first 65,536 shots."""
        if self._table is None and LookupTable.takes(self.problem):
            self._table = LookupTable(self.problem, self.without_table, self.network.single_decider())

    def decode(self, detectors: Any) -> np.ndarray:
        if self._table and type(detectors) is np.ndarray and (flips := self._table.single(detectors)) is not None:
            return flips
        return super().decode(detectors)

    def without_network(self) -> "NeuralDecoder | None":
        """The classical decoder that the network works in, by itself, if it works in one."""
        if (network := self.network.switched_off()) is None:
            return None
        decoder = NeuralDecoder(network, Provenance(tags={"model": network.family}))
        decoder.name = NETWORK_OFF
        return decoder

    def correction(self, shots: Any) -> np.ndarray:
        if not self.network.needs_labels:
            return super().correction(shots)
        with torch.no_grad():
            return torch.cat([*map(self.network.errors, self._blocks(self._checked(shots)))]).cpu().numpy()

    def tags(self, problem: Problem) -> dict[str, Any]:
        own, weights = self.problem.metadata, {} if self.name == NETWORK_OFF else {"weights": self.weights_hash}
        moved = [key for key in own if problem.metadata.get(key) != own[key] and key not in ("p", "p_cycle")]
        return {f"trained_{key}": own[key] for key in moved} | self.provenance.tags | weights

    def seen_shots(self) -> list[dict[str, str]]:
        return self.provenance.measured

    def for_problem(self, problem: Problem) -> "NeuralDecoder":
        """This decoder, if `problem` differs only in its probabilities. Some networks also move to more rounds."""
        own = self.problem
        if same_structure(own, problem):
            return self
        if network := self.network.moved_to(problem):
            return NeuralDecoder(network, self.provenance, self.calibration)
        raise UnsupportedProblemError(
            f"The decoder was trained for {_described(own)}, but {_described(problem)} has another structure. "
            "Give the problem that it was trained for, or train a decoder for this one."
        )

    def _decode(self, shots: np.ndarray) -> np.ndarray:
        if self._table is None:
            self._shots_decoded += len(shots)
            if LookupTable.takes(self.problem) and self._shots_decoded >= LookupTable.bulk_shots(self.problem):
                self.compile()
        return self._table(shots) if self._table else self.without_table(shots)

    def _estimate(self, shots: np.ndarray) -> Estimate:
        estimate = self._uncalibrated(shots)
        if self.calibration is None:
            self._say_once("This decoder's probabilities are not calibrated. Train it again to calibrate them.")
        else:
            estimate = self.calibration(estimate)
            if (errors := self.calibration.errors) < FEW_ERRORS:
                self._say_once(f"This decoder's probabilities are calibrated on only {errors} errors, so are rough.")
        if not self.provenance.measured and (unknown := self.problem.impossible(shots)).any():
            cause = "cannot produce some of the shots" if self.problem.faults else "has no noise, yet detectors fired"
            self._say_once(f"The decoder's problem, {self.problem}, {cause}. Its answers to those are guesses.")
            estimate.probabilities[unknown], estimate.confidence[unknown] = 0.5, 0.5**self.num_observables
        return estimate

    def without_table(self, shots: np.ndarray) -> np.ndarray:
        """The network's own predictions, for checked shots."""
        if not len(shots):
            return np.zeros((0, self.num_observables), np.uint8)
        with torch.no_grad():
            return torch.cat([*map(self.network.decide, self._blocks(shots))]).cpu().numpy()

    def _uncalibrated(self, shots: np.ndarray) -> Estimate:
        if not len(shots):
            return Estimate.of(*(np.zeros((0, self.num_observables), kind) for kind in (np.uint8, np.float32)))
        with torch.no_grad():
            flips, probabilities = zip(*map(self.network.predict, self._blocks(shots)), strict=True)
        return Estimate.of(torch.cat(flips).cpu().numpy(), torch.cat(probabilities).float().clamp(0, 1).cpu().numpy())

    def _blocks(self, shots: np.ndarray) -> Iterator[Tensor]:
        """Only one is on the device at a time, and a long shot makes it smaller."""
        device = self.network.device
        size = min(_CPU_BLOCK if device.type == "cpu" else _GPU_BLOCK, max(64, _BLOCK_BITS // self.num_detectors))
        for start in range(0, len(shots) or 1, size):
            yield torch.tensor(shots[start : start + size], device=device)

    def _say_once(self, message: str) -> None:
        if message not in self._said:
            self._said.add(message)
            say(message)


def _described(problem: Problem) -> str:
    noise = f"{len(problem.faults)} faults" if problem.faults else "no noise"
    return f"{problem} ({problem.num_detectors} detectors, {noise})"
