"""A trained network as a decoder."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor

from hhqec.decoders.file import DecoderFile
from hhqec.decoders.onnx_export import whole_decoder
from hhqec.decoders.protocol import Estimate
from hhqec.decoders.trained import Exported, TrainedDecoder

_CPU_BLOCK, _GPU_BLOCK, _BLOCK_BITS = 1024, 1 << 15, 1 << 22


class NeuralDecoder(TrainedDecoder):
    """`network` is a `models.network.Network`, and becomes the decoder's own."""

    def __init__(self, network: Any) -> None:
        super().__init__(network.problem)
        self.network = network.eval()

    @property
    def method(self) -> str:
        return self.network.method

    @property
    def model(self) -> dict[str, Any]:
        return self.network.model

    def weights(self) -> dict[str, Tensor]:
        return self.network.state_dict()

    def load(self, file: DecoderFile) -> None:
        super().load(file)
        self.network.load_state_dict(file.weights)

    def to(self, device: torch.device | str) -> None:
        self.network.to(device)

    def without_table(self, shots: np.ndarray) -> np.ndarray:
        if not len(shots):
            return np.zeros((0, self.num_observables), np.uint8)
        with torch.no_grad():
            return torch.cat([*map(self._flips, self._blocks(shots))]).cpu().numpy()

    def uncalibrated(self, shots: np.ndarray) -> Estimate:
        if not len(shots):
            return Estimate.of(*(np.zeros((0, self.num_observables), kind) for kind in (np.uint8, np.float32)))
        with torch.no_grad():
            flips, *odds = map(torch.cat, zip(*map(self.network.predict, self._blocks(shots)), strict=True))
        return Estimate(flips.cpu().numpy(), *(each.float().clamp(0, 1).cpu().numpy() for each in odds))

    def exported(self) -> Exported:
        return whole_decoder(self, self.network, self.network.predict)

    def _flips(self, detectors: Tensor) -> Tensor:
        return self.network.predict(detectors).flips

    def _blocks(self, shots: np.ndarray) -> Iterator[Tensor]:
        """Only one is on the device at a time, and a long shot makes it smaller."""
        device = next(self.network.parameters()).device
        size = min(_CPU_BLOCK if device.type == "cpu" else _GPU_BLOCK, max(64, _BLOCK_BITS // self.num_detectors))
        for start in range(0, len(shots) or 1, size):
            yield torch.tensor(shots[start : start + size], device=device)
