"""The gradient of a batch that is too large for a GPU, from micro-batches that fit."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from hhqec.base.precision import no_autocast


def gradients_of(module: nn.Module, loss: Tensor) -> dict[nn.Parameter, Tensor]:
    """Return the gradient for each weight that the loss depends on, and leave the weights' own `grad` alone."""
    weights = [each for each in module.parameters() if each.requires_grad]
    with no_autocast(loss.device):
        gradients = torch.autograd.grad(loss, weights, allow_unused=True)
    return {weight: gradient for weight, gradient in zip(weights, gradients, strict=True) if gradient is not None}


def accumulated_loss(module: nn.Module, loss_of: Callable[[Any], Tensor], parts: list[Any]) -> Tensor:
    """Return a tensor with the value and the gradient of the mean loss over all the shots of the micro-batches.

    Each micro-batch is differentiated at once, which frees its graph. The result depends linearly on the weights, so
    the Trainer's own backward pass, and DDP's averaging with it, deliver the summed gradients as usual.
    """
    shots = sum(len(part.detectors) for part in parts)
    losses = []
    summed: dict[nn.Parameter, Tensor] = {}
    for part in parts:
        loss = loss_of(part) * (len(part.detectors) / shots)
        for weight, gradient in gradients_of(module, loss).items():
            summed[weight] = gradient.to_dense() + summed.get(weight, 0)
        losses.append(loss.detach())
    linear = torch.stack([(weight * gradient).sum().float() for weight, gradient in summed.items()]).sum()
    return torch.stack(losses).sum() + (linear - linear.detach())
