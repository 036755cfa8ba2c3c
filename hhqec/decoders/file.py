"""The decoder file: safetensors weights, with one JSON document under the metadata key "hhqec"."""

import json
from dataclasses import asdict
from pathlib import Path
from typing import Any

import safetensors
import safetensors.torch
import stim

from hhqec.config import ModelConfig
from hhqec.decoders.neural import NeuralDecoder, Provenance, hash_weights
from hhqec.errors import InputError, first_line
from hhqec.files import atomic, digest, open_input
from hhqec.models.choice import build_network
from hhqec.problems.builtin import make_problem
from hhqec.problems.code_noise import PAULIS
from hhqec.problems.problem import Problem
from hhqec.problems.stim_files import read_dem

FORMAT_VERSION = 1


def write_decoder(decoder: NeuralDecoder, path: Path) -> None:
    header = {
        "format_version": FORMAT_VERSION,
        "model": asdict(decoder.network.config),
        "problem": {"metadata": decoder.problem.metadata, "dem": str(decoder.problem.dem)},
        "provenance": asdict(decoder.provenance),
        "weights": decoder.weights_hash,
    }
    weights = {name: tensor.cpu().clone().contiguous() for name, tensor in decoder.network.state_dict().items()}
    with atomic(path) as temporary:
        metadata = {"hhqec": json.dumps(header | {"checksum": digest(header)})}
        temporary.write_bytes(safetensors.torch.save(weights, metadata))


def read_decoder(path: Path) -> NeuralDecoder:
    open_input(path).close()
    expected = f"{path}: expected an hhqec decoder file"
    try:
        with safetensors.safe_open(path, "pt") as file:
            text, names = (file.metadata() or {}).get("hhqec"), file.keys()
            weights = {name: file.get_tensor(name) for name in names}
    except (safetensors.SafetensorError, OSError, RuntimeError) as error:
        raise InputError(
            f"{expected}, found a damaged file or another kind ({first_line(error)}). Give a run's decoder.safetensors."
        ) from None
    if text is None:
        raise InputError(f"{expected}, found another program's safetensors file. Give a run's decoder.safetensors.")
    try:
        header = json.loads(text)
        if header["format_version"] > FORMAT_VERSION:
            raise InputError(
                f"{expected} of format version {FORMAT_VERSION} or lower, found version {header['format_version']}. "
                "Upgrade hhqec."
            )
        if header.pop("checksum") != digest(header) or header["weights"] != hash_weights(weights):
            raise ValueError("a checksum does not match")
        network = build_network(_problem(**header["problem"]), ModelConfig(**header["model"]))
        network.load_state_dict(weights)
        return NeuralDecoder(network, Provenance(**header["provenance"]))
    except InputError:
        raise
    except (ValueError, KeyError, TypeError, RuntimeError) as error:
        raise InputError(f"{expected}, found a damaged one ({first_line(error)}). Copy it again, or retrain.") from None


def _problem(metadata: dict[str, Any], dem: str) -> Problem:
    if metadata["noise"] in PAULIS:
        return make_problem(**{key: value for key, value in metadata.items() if key != "p_cycle"})
    return Problem(read_dem(stim.DetectorErrorModel(dem)), metadata)
