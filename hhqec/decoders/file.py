"""The decoder file: safetensors weights, with one JSON document under the metadata key "hhqec"."""

import hashlib
import json
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

import safetensors
import safetensors.torch
import stim
import torch
from torch import Tensor

from hhqec.config import ModelConfig
from hhqec.decoders.calibration import Calibration
from hhqec.errors import InputError, first_line
from hhqec.files import atomic, digest, open_input
from hhqec.problems.builtin import make_problem
from hhqec.problems.names import name_metadata
from hhqec.problems.pauli_channels import PAULIS
from hhqec.problems.problem import Problem
from hhqec.problems.stim_files import exact_text, read_circuit, read_dem

FORMAT_VERSION = 2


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


@dataclass(frozen=True)
class DecoderFile:
    """What a file holds. Files of version 1 have no calibration, and no circuit in their problem."""

    problem: Problem
    model: ModelConfig
    weights: dict[str, Tensor]
    provenance: Provenance
    calibration: Calibration | None

    def write(self, path: Path) -> None:
        header = {
            "format_version": FORMAT_VERSION,
            "model": asdict(self.model),
            "problem": _problem_header(self.problem),
            "provenance": asdict(self.provenance),
            "calibration": self.calibration and asdict(self.calibration),
            "weights": hash_weights(self.weights),
        }
        weights = {name: tensor.cpu().clone().contiguous() for name, tensor in self.weights.items()}
        with atomic(path) as temporary:
            metadata = {"hhqec": json.dumps(header | {"checksum": digest(header)})}
            temporary.write_bytes(safetensors.torch.save(weights, metadata))

    @staticmethod
    def read(path: Path) -> "DecoderFile":
        text, weights = _open(path)
        with reported_as_damage(path):
            header = json.loads(text)
            if header["format_version"] > FORMAT_VERSION:
                raise _unexpected(path, f"version {header['format_version']}, which is newer. Upgrade hhqec.")
            if header.pop("checksum") != digest(header) or header["weights"] != hash_weights(weights):
                raise ValueError("a checksum does not match")
            if header["format_version"] == 1:
                header = _from_version_1(header)
            return DecoderFile(
                problem=_problem(**header["problem"]),
                model=ModelConfig(**header["model"]),
                weights=weights,
                provenance=Provenance(**header["provenance"]),
                calibration=header["calibration"] and Calibration(**header["calibration"]),
            )


@contextmanager
def reported_as_damage(path: Path) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except (ValueError, KeyError, TypeError, RuntimeError) as error:
        raise _unexpected(path, f"a damaged one ({first_line(error)}). Copy it again, or retrain.") from None


def hash_weights(weights: dict[str, Tensor]) -> str:
    content = hashlib.sha256()
    for name, tensor in sorted(weights.items()):
        content.update(name.encode() + tensor.cpu().contiguous().flatten().view(torch.uint8).numpy().tobytes())
    return content.hexdigest()[:16]


def _open(path: Path) -> tuple[str, dict[str, Tensor]]:
    open_input(path).close()
    fix = "Give a run's decoder.safetensors."
    try:
        with safetensors.safe_open(path, "pt") as file:
            text, names = (file.metadata() or {}).get("hhqec"), file.keys()
            weights = {name: file.get_tensor(name) for name in names}
    except (safetensors.SafetensorError, OSError, RuntimeError) as error:
        raise _unexpected(path, f"a damaged file or another kind ({first_line(error)}). {fix}") from None
    if text is None:
        raise _unexpected(path, f"another program's safetensors file. {fix}")
    return text, weights


def _unexpected(path: Path, found: str) -> InputError:
    return InputError(f"{path}: expected an hhqec decoder file, found {found}")


def _problem_header(problem: Problem) -> dict[str, Any]:
    return {
        "metadata": problem.metadata,
        "on_code": bool(problem.paulis),
        "dem": str(problem.dem),
        "circuit": None if problem.circuit is None else exact_text(problem.circuit),
    }


def _problem(metadata: dict[str, Any], on_code: bool, dem: str, circuit: str | None) -> Problem:
    if on_code:
        return make_problem(**{key: value for key, value in metadata.items() if key != "p_cycle"})
    parsed = None if circuit is None else read_circuit(stim.Circuit(circuit))
    return Problem(read_dem(stim.DetectorErrorModel(dem)), metadata, parsed)


def _from_version_1(header: dict[str, Any]) -> dict[str, Any]:
    """Version 1 let the settings in a file's name overwrite our own, so the name is read again."""
    metadata = header["problem"]["metadata"]
    if name := metadata.get("file"):
        is_dem = metadata["noise"] == "user_dem" or (metadata["noise"] != "user_circuit" and name.endswith(".dem"))
        metadata = {"noise": "user_dem" if is_dem else "user_circuit", **name_metadata(name)}
    problem = {"metadata": metadata, "on_code": metadata["noise"] in PAULIS, "circuit": None}
    model = header["model"] | ({"kind": "hybrid_v1"} if header["model"]["kind"] == "hybrid" else {})
    return header | {"model": model, "problem": header["problem"] | problem, "calibration": None}
