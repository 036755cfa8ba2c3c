"""A decoder's answer for each shot."""

from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from hhqec.base.precision import exact_product
from hhqec.codes import gf2


class Prediction(NamedTuple):
    """The answers for some shots: tensors where a network gives them, and NumPy arrays where a decoder does.

    Attributes:
        flips: uint8 (shots, observables), the predicted flip of each observable.
        probabilities: (shots, observables), the probability that each observable has flipped.
        confidence: (shots,), the probability that all the predicted flips are right.
    """

    flips: Any
    probabilities: Any
    confidence: Any

    @staticmethod
    def of(flips: Any, probabilities: Any) -> "Prediction":
        """Add the confidence, for a decoder that weighs each observable by itself."""
        where: Any = torch.where if isinstance(flips, Tensor) else np.where
        return Prediction(flips, probabilities, where(flips > 0, probabilities, 1 - probabilities).prod(1))

    @staticmethod
    def of_logits(logits: Tensor) -> "Prediction":
        """Predict from the log-odds of each observable's flip."""
        return Prediction.of((logits > 0).to(torch.uint8), logits.sigmoid())

    @staticmethod
    def of_classes(joint: Tensor) -> "Prediction":
        """Predict from the logical classes' log-probabilities, on any scale. On an impossible shot all are alike."""
        count = joint.shape[1]
        posterior = joint.clamp(min=torch.finfo(torch.float32).min).softmax(1)
        classes = gf2.to_bits(torch.arange(count, device=joint.device), count.bit_length() - 1)
        probabilities = exact_product(posterior, classes.to(posterior.dtype))
        return Prediction(classes[joint.argmax(1)], probabilities, posterior.amax(1))

    def on(self, device: torch.device) -> "Prediction":
        """Return these answers as tensors on the device, with their probabilities in float32."""
        flips, *odds = map(torch.as_tensor, self)
        return Prediction(flips.to(device), *(each.float().to(device) for each in odds))

    def flipped(self, certain: Any) -> "Prediction":
        """Return these answers with the uint8 flips `certain`, which happen in every shot, put back in."""
        return Prediction(self.flips ^ certain, abs(certain - self.probabilities), self.confidence)

    def with_flips(self, flips: np.ndarray) -> "Prediction":
        """Judge other flips by these probabilities. Where the flips differ, the confidence is an upper bound."""
        least_sure = np.where(flips, self.probabilities, 1 - self.probabilities).min(1)
        confidence = np.where((flips == self.flips).all(1), self.confidence, least_sure.clip(max=1 - self.confidence))
        return Prediction(flips, self.probabilities, confidence)
