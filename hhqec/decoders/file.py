"""The decoder file: safetensors weights, with one JSON document under the metadata key "hhqec"."""

import hashlib
import json
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict, dataclass, field
from importlib import import_module
from pathlib import Path
from typing import Any

import safetensors
import safetensors.torch
import stim
import torch
from torch import Tensor

from hhqec.base.errors import InputError, first_line
from hhqec.base.files import atomic, digest, open_input
from hhqec.decoders.calibration import Calibration
from hhqec.problems.builtin import make_problem
from hhqec.problems.places import Place, places_by_coordinates
from hhqec.problems.problem import Problem
from hhqec.problems.readouts import Readouts
from hhqec.problems.stim_files import exact_text, read_circuit, read_dem
from hhqec.transmons.leakage import Leakage
from hhqec.transmons.problem import TransmonProblem

FORMAT_VERSION = 4
# In the file of a series, tensors whose names start so hold the other decoders. See `series_file.py`.
MEMBER_PREFIX = "series:"
# A sparse tensor is stored as three, under its name with these endings.
_SPARSE_PARTS = (":indices", ":values", ":shape")


@dataclass
class Provenance:
    """How a decoder was made.

    Attributes:
        command: the command that made it, if one did.
        tags: the settings that its rows of stats.csv carry.
        measured: the measured shots that it has seen, as {"dataset": fingerprint, "select": selection}.
        reasons: a line for each choice that was made for the user.
        fitted: whether the rates of its problem are a device's, and so not meant to be those of any given model.
        kept_start: whether held-out shots preferred the rates that the fit started from.
    """

    command: str | None = None
    tags: dict[str, Any] = field(default_factory=dict)
    measured: list[dict[str, str]] = field(default_factory=list)
    reasons: list[str] = field(default_factory=list)
    fitted: bool = False
    kept_start: bool = False


@dataclass(frozen=True)
class DecoderFile:
    """What a file holds.

    Attributes:
        model: its `kind`, and that model's keys.
        answers: for a user's network, its logits on fixed shots.
    """

    problem: Problem
    model: dict[str, Any]
    weights: dict[str, Tensor]
    provenance: Provenance
    calibration: Calibration | None
    answers: list[list[float]] | None = None

    def write(self, path: Path) -> None:
        header = {
            "format_version": FORMAT_VERSION,
            "model": self.model,
            "problem": problem_header(self.problem),
            "provenance": asdict(self.provenance),
            "calibration": self.calibration and asdict(self.calibration),
            "answers": self.answers,
            "weights": hash_weights(self.weights),
        }
        with atomic(path) as temporary:
            metadata = {"hhqec": json.dumps(header | {"checksum": digest(header)})}
            temporary.write_bytes(safetensors.torch.save(dense_parts(self.weights), metadata))

    @staticmethod
    def read(path: Path) -> "DecoderFile":
        text, weights = _open(path)
        with reported_as_damage(path):
            header = json.loads(text)
            if header["format_version"] > FORMAT_VERSION:
                raise _unexpected(path, f"version {header['format_version']}, which is newer. Upgrade hhqec.")
            if header.pop("checksum") != digest(header) or header["weights"] != hash_weights(weights):
                raise ValueError("a checksum does not match")
            if header["format_version"] < 3:
                header, weights = import_module("hhqec.legacy.files").migrated(header, weights)
            return DecoderFile(
                problem=problem_from(header["problem"]),
                model=dict(header["model"]),
                weights=_joined(weights),
                provenance=Provenance(**header["provenance"]),
                calibration=header["calibration"] and Calibration(**header["calibration"]),
                answers=header["answers"],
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
    for name, tensor in sorted(dense_parts(weights).items()):
        content.update(name.encode() + tensor.flatten().view(torch.uint8).numpy().tobytes())
    return content.hexdigest()[:16]


def dense_parts(weights: dict[str, Tensor]) -> dict[str, Tensor]:
    """Return copies of the tensors on the CPU, in the dense form that safetensors takes. A sparse one becomes three."""
    parts = {}
    for name, tensor in weights.items():
        if tensor.layout == torch.strided:
            parts[name] = tensor
        else:
            sparse = tensor.to_sparse_coo().coalesce()
            pieces = sparse.indices(), sparse.values(), torch.tensor(sparse.shape)
            parts |= {name + ending: piece for ending, piece in zip(_SPARSE_PARTS, pieces, strict=True)}
    return {name: tensor.detach().cpu().clone(memory_format=torch.contiguous_format) for name, tensor in parts.items()}


def _joined(parts: dict[str, Tensor]) -> dict[str, Tensor]:
    """Put sparse tensors together again. This is the inverse of `dense_parts`."""
    weights = {name: tensor for name, tensor in parts.items() if not name.endswith(_SPARSE_PARTS)}
    for name in (name.removesuffix(_SPARSE_PARTS[0]) for name in parts if name.endswith(_SPARSE_PARTS[0])):
        indices, values, shape = (parts[name + ending] for ending in _SPARSE_PARTS)
        weights[name] = torch.sparse_coo_tensor(indices, values, shape.tolist(), check_invariants=True).coalesce()
    return weights


def _open(path: Path) -> tuple[str, dict[str, Tensor]]:
    open_input(path).close()
    fix = "Give a run's decoder.safetensors."
    try:
        with safetensors.safe_open(path, "pt") as file:
            text, names = (file.metadata() or {}).get("hhqec"), file.keys()
            weights = {name: file.get_tensor(name) for name in names if not name.startswith(MEMBER_PREFIX)}
    except (safetensors.SafetensorError, OSError, RuntimeError) as error:
        raise _unexpected(path, f"a damaged file or another kind ({first_line(error)}). {fix}") from None
    if text is None:
        raise _unexpected(path, f"another program's safetensors file. {fix}")
    return text, weights


def _unexpected(path: Path, found: str) -> InputError:
    return InputError(f"{path}: expected an hhqec decoder file, found {found}")


def problem_header(problem: Problem) -> dict[str, Any]:
    """Return the problem as plain values, from which `problem_from` makes it again."""
    header = {
        "metadata": problem.metadata,
        "on_code": bool(problem.paulis),
        "dem": str(problem.dem),
        "circuit": None if problem.circuit is None else exact_text(problem.circuit),
    }
    if isinstance(problem, TransmonProblem):
        header["effects"] = problem.effects
    if problem.circuit is None and problem.operations is not None:
        header["operations"] = exact_text(problem.operations.without_noise())
    # A network's inputs are laid out by these three, so they are stored and never worked out again.
    if problem.period > 1:
        header["period"] = problem.period
    if problem.readouts:
        header["readouts"] = problem.readouts._asdict()
    if problem.places and problem.places != places_by_coordinates(problem.dem):
        header["places"] = [list(place) for place in problem.places]
    return header


def problem_from(header: dict[str, Any]) -> Problem:
    metadata, circuit = header["metadata"], header["circuit"]
    if header["on_code"]:
        return make_problem(**{key: value for key, value in metadata.items() if key != "p_cycle"})
    parsed = None if circuit is None else read_circuit(stim.Circuit(circuit))
    problem = Problem(read_dem(stim.DetectorErrorModel(header["dem"])), metadata, parsed)
    places = [Place(time, tuple(slot) if isinstance(slot, list) else slot) for time, slot in header.get("places", ())]
    problem.places, problem.period = places or places_by_coordinates(problem.dem), header.get("period", 1)
    if operations := header.get("operations"):
        problem.operations = stim.Circuit(operations)
    if effects := header.get("effects"):
        problem = TransmonProblem(problem, **effects | {"leakage": Leakage(**effects["leakage"])})
    if readouts := header.get("readouts"):
        # Version 3 did not tell the data qubits' measurements from the secret ones.
        symptoms = [tuple(symptom) for symptom in readouts["symptoms"]]
        problem.readouts = Readouts(**{"of_data": readouts["secret"]} | readouts | {"symptoms": symptoms})
    elif problem.readouts:
        import_module("hhqec.legacy.layouts").hide_as_before(problem)
    return problem
