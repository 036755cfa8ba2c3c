"""A trained network as a decoder."""

import hashlib
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from hhqec.decoders.lookup import LookupTable
from hhqec.decoders.protocol import Decoder
from hhqec.errors import InputError, UnsupportedProblemError
from hhqec.models.choice import build_network
from hhqec.models.ffnn import BitsNetwork
from hhqec.models.network import Network
from hhqec.problems.code_noise import CodeProblem
from hhqec.problems.problem import Problem
from hhqec.problems.structure import same_rounds_repeated, same_structure

_CPU_BLOCK, _GPU_BLOCK = 1024, 1 << 15


@dataclass
class Provenance:
    """How a network was trained.

    Attributes:
        command: the command that made it, if one did.
        tags: the settings that its rows of stats.csv carry.
        measured: the measured shots that it has seen, as {"dataset": fingerprint, "select": selection}.
    """

    command: str | None = None
    tags: dict[str, Any] = field(default_factory=dict)
    measured: list[dict[str, str]] = field(default_factory=list)


class NeuralDecoder(Decoder):
    """What `hhqec.fit` and `hhqec.load_decoder` return."""

    name = "neural"

    def __init__(self, network: Network, provenance: Provenance) -> None:
        super().__init__(network.problem)
        self.network, self.provenance = network.eval(), provenance
        self._table: LookupTable | None = None
        self._shots_decoded = 0

    @cached_property
    def weights_hash(self) -> str:
        return hash_weights(self.network.state_dict())

    def save(self, path: str | Path) -> None:
        from hhqec.decoders.file import write_decoder

        write_decoder(self, Path(path))

    def compile(self) -> None:
        """Tabulate the answers of a small network now. Otherwise that happens within the first 65,536 shots."""
        if self._table is None and LookupTable.takes(self.problem):
            self._table = LookupTable(self.problem, lambda shots: self._estimate(shots)[0])

    def correction(self, shots: Any) -> np.ndarray:
        """uint8 (shots, d*d) for each Pauli type of the noise, X first: the correction on the data qubits."""
        if not isinstance(self.problem, CodeProblem):
            raise InputError(f"{self.problem} has no single correction on data qubits. Use decode_batch.")
        checked = self._checked(shots)
        if isinstance(self.network, BitsNetwork):
            with torch.no_grad():
                return torch.cat([self.network(block) > 0 for block in self._blocks(checked)]).byte().cpu().numpy()
        return self.problem.correction(torch.tensor(checked), torch.from_numpy(self._decode(checked))).numpy()

    def for_problem(self, problem: Problem) -> "NeuralDecoder":
        """This decoder, if `problem` differs only in its probabilities. A hybrid also moves to other rounds."""
        own = self.problem
        if isinstance(own, CodeProblem) and isinstance(problem, CodeProblem):
            if (own.paulis, own.code.d) == (problem.paulis, problem.code.d):
                return self
        elif same_structure(own, problem):
            return self
        elif self.network.config.kind == "hybrid" and same_rounds_repeated(own, problem):
            network = build_network(problem, self.network.config).to(next(self.network.parameters()).device)
            network.load_state_dict(self.network.state_dict())
            return NeuralDecoder(network, self.provenance)
        raise UnsupportedProblemError(
            f"The decoder was trained for {_described(own)}, but {_described(problem)} has another structure. "
            "Give the problem that it was trained for, or train a decoder for this one."
        )

    def _decode(self, shots: np.ndarray) -> np.ndarray:
        if self._table is None:
            self._shots_decoded += len(shots)
            if LookupTable.takes(self.problem) and self._shots_decoded >= LookupTable.bulk_shots(self.problem):
                self.compile()
        return self._table(shots) if self._table else self._estimate(shots)[0]

    def _estimate(self, shots: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        if not len(shots):
            return np.zeros((0, self.num_observables), np.uint8), np.zeros((0, self.num_observables), np.float32)
        with torch.no_grad():
            flips, probabilities = zip(*map(self.network.predict, self._blocks(shots)), strict=True)
        return torch.cat(flips).cpu().numpy(), torch.cat(probabilities).float().cpu().numpy()

    def _blocks(self, shots: np.ndarray) -> tuple[Tensor, ...]:
        device = next(self.network.parameters()).device
        return torch.tensor(shots, device=device).split(_CPU_BLOCK if device.type == "cpu" else _GPU_BLOCK)


def hash_weights(weights: dict[str, Tensor]) -> str:
    content = hashlib.sha256()
    for name, tensor in sorted(weights.items()):
        content.update(name.encode() + tensor.cpu().numpy().tobytes())
    return content.hexdigest()[:16]


def _described(problem: Problem) -> str:
    return f"{problem} ({problem.num_detectors} detectors, {len(problem.faults)} faults)"
