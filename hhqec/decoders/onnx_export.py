"""A trained network as an ONNX model with a dynamic batch."""

import importlib.util
import json
import logging
import warnings
from pathlib import Path

import torch
from torch import Tensor, nn

from hhqec.decoders.neural import NeuralDecoder
from hhqec.errors import InputError, first_line
from hhqec.files import atomic
from hhqec.models.network import ExportedPart

_EXAMPLE_SHOTS = 3


class _Predictor(nn.Module):
    def __init__(self, decoder: NeuralDecoder) -> None:
        super().__init__()
        self.network, self.calibration = decoder.network, decoder.calibration

    def forward(self, detectors: Tensor) -> tuple[Tensor, Tensor]:
        flips, probabilities = self.network.predict(detectors)
        return flips, self.calibration.probabilities(probabilities) if self.calibration else probabilities


def _whole(decoder: NeuralDecoder) -> ExportedPart:
    description = (
        f"The model maps float32 detectors (shots, {decoder.num_detectors}) to uint8 flips and float32 "
        f"probabilities, both (shots, {decoder.num_observables})."
    )
    example = torch.zeros(_EXAMPLE_SHOTS, decoder.num_detectors)
    return ExportedPart(_Predictor(decoder), example, ["detectors", "flips", "probabilities"], description)


def export_onnx(decoder: NeuralDecoder, path: Path) -> str:
    """Write the model, and return a description of its inputs and outputs."""
    if importlib.util.find_spec("onnxscript") is None:
        raise InputError("Export needs the optional ONNX packages. In the checkout, run: pip install '.[onnx]'")
    module, example, names, description = decoder.network.exported_part() or _whole(decoder)
    logging.getLogger("torch.onnx").setLevel(logging.ERROR)
    with atomic(path) as temporary, warnings.catch_warnings(action="ignore"):
        try:
            program = torch.onnx.export(
                module.eval(),
                (example,),
                input_names=names[:1],
                output_names=names[1:],
                dynamic_shapes=({0: "shots"},),
                dynamo=True,
                verbose=False,
            )
        except torch.onnx.OnnxExporterError as error:
            cause = first_line(error.__cause__ or error)
            raise InputError(f"ONNX cannot express this network: {cause}. Keep forward to tensor operations.") from None
        assert program is not None
        program.model.doc_string = description
        program.model.metadata_props["hhqec"] = json.dumps(decoder.problem.metadata | {"weights": decoder.weights_hash})
        temporary.write_bytes(program.model_proto.SerializeToString())
    return description
