"""What a network or a sum says about each shot, as tensors."""

from typing import NamedTuple

import torch
from torch import Tensor

from hhqec.base.precision import exact_product
from hhqec.codes import gf2


class Prediction(NamedTuple):
    """The uint8 flips, the probability of each observable's flip, and the probability that all flips are right."""

    flips: Tensor
    probabilities: Tensor
    confidence: Tensor

    @staticmethod
    def of_logits(logits: Tensor) -> "Prediction":
        """From the log-odds of each observable by itself."""
        return Prediction((logits > 0).to(torch.uint8), logits.sigmoid(), logits.abs().sigmoid().prod(1))

    @staticmethod
    def of_classes(joint: Tensor) -> "Prediction":
        """From log-probabilities of the logical classes, on any scale. On an impossible shot all are alike."""
        count = joint.shape[1]
        posterior = joint.clamp(min=torch.finfo(torch.float32).min).softmax(1)
        classes = gf2.to_bits(torch.arange(count, device=joint.device), count.bit_length() - 1)
        probabilities = exact_product(posterior, classes.to(posterior.dtype))
        return Prediction(classes[joint.argmax(1)], probabilities, posterior.amax(1))
