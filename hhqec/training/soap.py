"""SOAP (Vyas et al., arXiv:2409.11321): Adam in the eigenbasis of each weight matrix's gradient covariances."""

from collections.abc import Callable, Iterable
from typing import Any

import torch
from torch import Tensor

_MOMENTUM, _MEMORY, _EPSILON = 0.95, 0.99, 1e-10
_REFRESH_STEPS = 20


class Soap(torch.optim.Optimizer):
    def __init__(self, parameters: Iterable[Tensor], lr: float) -> None:
        super().__init__(parameters, {"lr": lr})

    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        loss = closure() if closure else None
        with torch.no_grad():
            for group in self.param_groups:
                for parameter in group["params"]:
                    if parameter.grad is not None:
                        self._update(parameter, parameter.grad, group["lr"])
        return loss

    def _update(self, parameter: Tensor, gradient: Tensor, lr: float) -> None:
        state, is_matrix = self.state[parameter], parameter.ndim == 2
        if not state:
            state.update(count=0, mean=torch.zeros_like(parameter), square=torch.zeros_like(parameter))
            if is_matrix:
                state["bases"] = [torch.eye(size, device=parameter.device) for size in parameter.shape]
                state["covariances"] = [torch.zeros_like(basis) for basis in state["bases"]]
        state["count"] = count = state["count"] + 1
        mean = state["mean"].lerp_(gradient, 1 - _MOMENTUM)
        rotated = gradient
        if is_matrix:
            left, right = state["bases"]
            rotated, mean = left.T @ gradient @ right, left.T @ mean @ right
        square = state["square"].mul_(_MEMORY).addcmul_(rotated, rotated, value=1 - _MEMORY)
        update = mean / (square + _EPSILON**2).sqrt_()
        if is_matrix:
            update = left @ update @ right.T
            for axis, factor in enumerate((gradient, gradient.T)):
                state["covariances"][axis].addmm_(factor, factor.T, beta=_MEMORY, alpha=1 - _MEMORY)
                if count < 10 or count % _REFRESH_STEPS == 0:
                    _refresh(state, axis)
        parameter.sub_(update, alpha=lr * (1 - _MEMORY**count) ** 0.5 / (1 - _MOMENTUM**count))


def _refresh(state: dict[str, Any], axis: int) -> None:
    """One step of orthogonal iteration, with the directions kept in order of their variance."""
    covariance, basis = state["covariances"][axis], state["bases"][axis]
    image = covariance @ basis / (covariance.trace() + 1e-30) + 1e-6 * basis
    order = (basis * image).sum(0).argsort(descending=True, stable=True)
    state["square"] = state["square"].index_select(axis, order)
    state["bases"][axis] = torch.linalg.qr(image[:, order]).Q.contiguous()
