"""A trained network as a decoder."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor

from hhqec.base.errors import UnsupportedProblemError
from hhqec.base.memory import shots_that_fit
from hhqec.decoders.file import DecoderFile
from hhqec.decoders.onnx_export import whole_decoder
from hhqec.decoders.trained import Exported, TrainedDecoder
from hhqec.problems.problem import Problem
from hhqec.sums.prediction import Prediction

_CPU_BLOCK, _GPU_BLOCK, _BLOCK_BITS = 1024, 1 << 15, 1 << 22


class NeuralDecoder(TrainedDecoder):
    """A decoder that runs a `models.network.Network`. The network becomes its own, and must not be trained further."""

    def __init__(self, network: Any) -> None:
        super().__init__(network.problem)
        self.network, self.num_inputs = network.eval(), network.num_inputs
        self._block_shots: dict[torch.device, int] = {}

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
            return torch.cat([*map(self._flips, self.blocks(shots))]).cpu().numpy()

    def uncalibrated(self, shots: np.ndarray) -> Prediction:
        if not len(shots):
            return Prediction.of(*(np.zeros((0, self.num_observables), kind) for kind in (np.uint8, np.float32)))
        with torch.no_grad():
            flips, *odds = map(torch.cat, zip(*map(self.network.predict, self.blocks(shots)), strict=True))
        return Prediction(flips.cpu().numpy(), *(each.float().clamp(0, 1).cpu().numpy() for each in odds))

    def exported(self) -> Exported:
        return whole_decoder(self, self.network, self.network.predict)

    def for_problem(self, problem: Problem) -> TrainedDecoder:
        if self.num_inputs > self.num_detectors and not problem.readouts:
            raise self._needs_points()
        moved = super().for_problem(problem)
        if moved.num_inputs not in (problem.num_detectors, problem.num_inputs):
            raise UnsupportedProblemError(f"{problem} has other measurements than the decoder's. Give its own circuit.")
        return moved

    def _checked(self, shots: Any, packed: bool = False) -> np.ndarray:
        rows = super()._checked(shots, packed)
        if len(rows) and rows.shape[1] < self.num_inputs:
            raise self._needs_points()
        return rows

    def _needs_points(self) -> UnsupportedProblemError:
        if self.problem.has_raw_results:
            return UnsupportedProblemError(
                "This decoder was trained on raw results, and is given detectors alone. Add readout=raw, with any "
                "measured shots as measurements=, or train a decoder without that key."
            )
        return UnsupportedProblemError(
            "This decoder was trained on IQ points, and is given bits alone. Give the points with clouds=, or "
            "simulate them with readout=analog, or train a decoder on bits."
        )

    def _flips(self, detectors: Tensor) -> Tensor:
        return self.network.predict(detectors).flips

    def blocks(self, shots: np.ndarray) -> Iterator[Tensor]:
        """Yield the shots on the network's device, in blocks that it can decode within its memory."""
        device = next(self.network.parameters()).device
        if device not in self._block_shots:
            self._block_shots[device] = self._block_size(device)
        size = self._block_shots[device]
        for start in range(0, len(shots) or 1, size):
            yield torch.tensor(shots[start : start + size], device=device)

    def _block_size(self, device: torch.device) -> int:
        most = max(64, _BLOCK_BITS // self.num_detectors)
        if device.type == "cpu":
            return min(most, _CPU_BLOCK)
        quiet = torch.zeros(1, self.num_inputs, dtype=torch.uint8, device=device)
        with torch.no_grad():
            fitting = shots_that_fit(self.network, lambda rows: self.network.predict(quiet[rows]), quiet)
        return min(most, _GPU_BLOCK, fitting)
