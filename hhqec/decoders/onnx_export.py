"""A trained decoder as an ONNX model with a dynamic batch."""

import importlib.util
import json
import logging
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from hhqec.base.errors import InputError, first_line
from hhqec.base.files import atomic
from hhqec.base.memory import block_bytes
from hhqec.base.progress import working
from hhqec.decoders.calibration import Calibration
from hhqec.decoders.trained import Exported, TrainedDecoder
from hhqec.sums.exact import ChannelSum, ExactSum
from hhqec.sums.prediction import Prediction

_EXAMPLE_SHOTS = 3


class _Predictor(nn.Module):
    def __init__(
        self, parts: nn.Module, predict: Callable[[Tensor], Prediction], calibration: Calibration | None
    ) -> None:
        super().__init__()
        self.parts, self._predict, self._calibration = parts, predict, calibration

    def forward(self, detectors: Tensor) -> tuple[Tensor, Tensor]:
        flips, probabilities, _ = self._predict(detectors)
        probabilities = probabilities.float()
        return flips, self._calibration.probabilities(probabilities) if self._calibration else probabilities


def whole_decoder(
    decoder: TrainedDecoder, parts: nn.Module, predict: Callable[[Tensor], Prediction], remark: str = ""
) -> Exported:
    """Describe a model that maps `detectors` to `flips` and `probabilities`.

    `parts` holds the weights that `predict` uses.
    """
    description = (
        f"The model maps float32 detectors (shots, {decoder.num_inputs}) to uint8 flips and float32 "
        f"probabilities, both (shots, {decoder.num_observables}). {remark}"
    )
    example, names = torch.zeros(_EXAMPLE_SHOTS, decoder.num_inputs), ["detectors", "flips", "probabilities"]
    return Exported(_Predictor(parts, predict, decoder.calibration), example, names, description.strip())


def export_onnx(decoder: TrainedDecoder, path: Path) -> str:
    """Write the model, and return a description of its inputs and outputs."""
    if importlib.util.find_spec("onnxscript") is None:
        raise InputError("Export needs the optional ONNX packages. In the checkout, run: pip install '.[onnx]'")
    module, example, names, description = decoder.exported()
    logging.getLogger("torch.onnx").setLevel(logging.ERROR)
    with atomic(path) as temporary, warnings.catch_warnings(action="ignore"), working("exporting"):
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
        model = program.model_proto
        if size := _block_shots(module):
            _loop_over_blocks(model.graph, size)
        temporary.write_bytes(model.SerializeToString())
    return description


def _block_shots(module: nn.Module) -> int | None:
    """Return the most shots that the module's sum should take at once, or None if it holds no sum."""
    cpu = torch.device("cpu")
    for part in module.modules():
        if isinstance(part, ChannelSum):
            # Only a decoder's plain ExactSum has the same rates on every shot. All sums are exported in float64.
            numbers = part.in_torch(cpu).numbers_per_shot(own_rates=not isinstance(part, ExactSum))
            return max(1, block_bytes(cpu) // (8 * numbers))
    return None


def _loop_over_blocks(graph: Any, size: int) -> None:
    """Make the graph run its nodes on `size` shots at a time, so that its memory does not grow with the batch."""
    from onnx import TensorProto, helper

    def in_block(value: Any) -> Any:
        return helper.make_tensor_value_info(f"block_{value.name}", value.type.tensor_type.elem_type, None)

    (shots,), outputs = graph.input, list(graph.output)
    renamed = {value.name: f"block_{value.name}" for value in (shots, *outputs)}
    for node in graph.node:
        node.input[:] = [renamed.get(name, name) for name in node.input]
        node.output[:] = [renamed.get(name, name) for name in node.output]
    body = helper.make_graph(graph.node, "one_block", [in_block(shots)], [in_block(value) for value in outputs])
    graph.ClearField("node")
    graph.ClearField("value_info")
    graph.initializer.append(helper.make_tensor("shots_in_a_block", TensorProto.INT64, [], [size]))
    graph.node.append(helper.make_node("SplitToSequence", [shots.name, "shots_in_a_block"], ["blocks"], axis=0))
    graph.node.append(helper.make_node("SequenceMap", ["blocks"], [f"all_{v.name}" for v in outputs], body=body))
    for value in outputs:
        graph.node.append(helper.make_node("ConcatFromSequence", [f"all_{value.name}"], [value.name], axis=0))
