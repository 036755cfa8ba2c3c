"""A trained network as an ONNX model with a dynamic batch."""

import importlib.util
import json
import logging
import warnings
from pathlib import Path

import numpy as np
import torch
from torch import Tensor, nn

from hhqec.decoders.neural import NeuralDecoder
from hhqec.errors import InputError
from hhqec.files import atomic
from hhqec.models.hybrid import HybridNetwork

_EXAMPLE_SHOTS = 3


class _Predictor(nn.Module):
    def __init__(self, decoder: NeuralDecoder) -> None:
        super().__init__()
        self.network, self.calibration = decoder.network, decoder.calibration

    def forward(self, detectors: Tensor) -> tuple[Tensor, Tensor]:
        flips, probabilities = self.network.predict(detectors)
        return flips, self.calibration.probabilities(probabilities) if self.calibration else probabilities


class _Weigher(_Predictor):
    def forward(self, features: Tensor) -> Tensor:  # type: ignore[override]
        return self.network(features.transpose(0, 1))


def export_onnx(decoder: NeuralDecoder, path: Path) -> str:
    """Write the model, and return a description of its inputs and outputs."""
    if importlib.util.find_spec("onnxscript") is None:
        raise InputError("Export needs the optional ONNX packages. In the checkout, run: pip install '.[onnx]'")
    network, shots = decoder.network, np.zeros((_EXAMPLE_SHOTS, decoder.num_detectors), np.uint8)
    if isinstance(network, HybridNetwork):
        module: nn.Module = _Weigher(decoder)
        example, names = network.inputs(shots).transpose(0, 1).contiguous(), ["features", "weights"]
        _, edges, features = example.shape
        description = (
            f"This is a hybrid decoder, so the model is its network only: float32 features (shots, {edges}, "
            f"{features}) to edge weights (shots, {edges}). Computing the features and matching stay in hhqec."
        )
    else:
        module, example, names = (
            _Predictor(decoder),
            torch.tensor(shots).float(),
            ["detectors", "flips", "probabilities"],
        )
        description = (
            f"The model maps float32 detectors (shots, {decoder.num_detectors}) to uint8 flips and float32 "
            f"probabilities, both (shots, {decoder.num_observables})."
        )
    logging.getLogger("torch.onnx").setLevel(logging.ERROR)
    with atomic(path) as temporary, warnings.catch_warnings(action="ignore"):
        program = torch.onnx.export(
            module.eval(),
            (example,),
            input_names=names[:1],
            output_names=names[1:],
            dynamic_shapes=({0: "shots"},),
            dynamo=True,
            verbose=False,
        )
        assert program is not None
        program.model.doc_string = description
        program.model.metadata_props["hhqec"] = json.dumps(decoder.problem.metadata | {"weights": decoder.weights_hash})
        temporary.write_bytes(program.model_proto.SerializeToString())
    return description
