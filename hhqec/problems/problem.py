"""The one idea of noise that training, decoding and reports share."""

from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import stim
import torch

from hhqec.files import digest
from hhqec.problems.faults import Faults, merged_faults, to_matrix
from hhqec.problems.sampler import Sampler
from hhqec.problems.stim_files import circuit_dem, read_circuit, read_dem


class Problem:
    """Which faults happen, and which detectors and observables each one flips.

    Make one with `from_circuit`, `from_dem` or `hhqec.make_problem`. `metadata` names it in results.

    >>> problem = Problem.from_dem(stim.DetectorErrorModel("error(0.1) D0 L0\\nerror(0.2) D0 D1"))
    >>> problem.sampler().sample(5, seed=0).detectors.shape
    torch.Size([5, 2])
    """

    def __init__(
        self, dem: stim.DetectorErrorModel, metadata: dict[str, Any], circuit: stim.Circuit | None = None
    ) -> None:
        self.dem, self.metadata, self.circuit = dem, metadata, circuit
        self.num_detectors: int = dem.num_detectors
        self.num_observables: int = dem.num_observables

    @staticmethod
    def from_circuit(circuit: stim.Circuit | str | Path) -> "Problem":
        """From a Stim circuit, or the path of one."""
        parsed = read_circuit(circuit)
        dem = read_dem(circuit_dem(parsed, "The circuit" if parsed is circuit else str(circuit)))
        return Problem(dem, {"noise": "user_circuit", **_file_metadata(circuit)}, parsed)

    @staticmethod
    def from_dem(dem: stim.DetectorErrorModel | str | Path) -> "Problem":
        """From a detector error model, or the path of one."""
        return Problem(read_dem(dem), {"noise": "user_dem", **_file_metadata(dem)})

    def __str__(self) -> str:
        if "file" in self.metadata:
            return str(self.metadata["file"])
        shown = [
            f"{key}={self.metadata[key]}" for key in ("noise", "d", "p", "rounds", "basis") if key in self.metadata
        ]
        return " ".join(shown) if len(shown) > 1 else f"a model of {self.num_detectors} detectors"

    @cached_property
    def faults(self) -> Faults:
        return merged_faults(self.dem)

    @cached_property
    def fingerprint(self) -> str:
        """Equal for equal faults, to nine digits of their probabilities, so it does not depend on the machine."""
        faults = [(symptom, f"{p:.8e}") for symptom, p in self.faults.items()]
        return digest([self.num_detectors, self.num_observables, faults])

    def sampler(self, device: torch.device | str = "cpu", *, boost: float = 1.0) -> Sampler:
        """`boost` multiplies the rate of every fault."""
        return Sampler(
            np.array(list(self.faults.values())),
            to_matrix(self.faults, self.num_detectors + self.num_observables),
            detectors=self.num_detectors,
            observables=self.num_observables,
            device=device,
            boost=boost,
        )


def _file_metadata(source: object) -> dict[str, Any]:
    """The file's name, and the settings in a name such as `d=5,p=0.001,b=Z.stim`, which is sinter's convention."""
    if not isinstance(source, str | Path):
        return {}
    path = Path(source)
    terms = [term.partition("=") for term in path.stem.split(",")]
    named = all(key and value for key, _, value in terms)
    return ({key: _number(value) for key, _, value in terms} if named else {}) | {"file": path.name}


def _number(text: str) -> int | float | str:
    try:
        return int(text) if text.isdecimal() else float(text) if np.isfinite(float(text)) else text
    except ValueError:
        return text
