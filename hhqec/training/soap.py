"""SOAP (Vyas et al., arXiv:2409.11321): Adam in the eigenbasis of each weight matrix's gradient covariances."""

from collections.abc import Callable, Iterable
from typing import Any

import torch
from torch import Tensor

_MOMENTUM, _MEMORY, _EPSILON = 0.95, 0.99, 1e-10
_REFRESH_STEPS = 20
# An axis takes memory as the square of its length, and time as the cube. Along a longer one, this is plain Adam.
_LONGEST_AXIS = 2048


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

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Load the state, and keep it in float32 at least. torch casts it to the weights' precision, which may be too
        low.
        """
        super().load_state_dict(state_dict)
        for state in self.state.values():
            for key in ("mean", "square"):
                state[key] = _at_least_float32(state[key])
            for key in state.keys() & {"bases", "covariances"}:
                state[key] = [None if each is None else _at_least_float32(each) for each in state[key]]

    def _update(self, parameter: Tensor, gradient: Tensor, lr: float) -> None:
        state, gradient = self.state[parameter], _at_least_float32(gradient.to_dense())
        if not state:
            state.update(count=0, mean=torch.zeros_like(gradient), square=torch.zeros_like(gradient))
            if gradient.ndim == 2:
                like: dict[str, Any] = {"device": gradient.device, "dtype": gradient.dtype}
                state["bases"] = [torch.eye(size, **like) if size <= _LONGEST_AXIS else None for size in gradient.shape]
                state["covariances"] = [None if basis is None else torch.zeros_like(basis) for basis in state["bases"]]
        state["count"] = count = state["count"] + 1
        left, right = state.get("bases", (None, None))
        into = None if left is None else left.T, right
        rotated, mean = _between(*into, gradient), _between(*into, state["mean"].lerp_(gradient, 1 - _MOMENTUM))
        square = state["square"].mul_(_MEMORY).addcmul_(rotated, rotated, value=1 - _MEMORY)
        update = _between(left, None if right is None else right.T, mean / (square + _EPSILON**2).sqrt_())
        for axis, covariance in enumerate(state.get("covariances", ())):
            if covariance is not None:
                factor = gradient.T if axis else gradient
                covariance.addmm_(factor, factor.T, beta=_MEMORY, alpha=1 - _MEMORY)
                if count < 10 or count % _REFRESH_STEPS == 0:
                    _refresh(state, axis)
        parameter.sub_(update, alpha=lr * (1 - _MEMORY**count) ** 0.5 / (1 - _MOMENTUM**count))


def multiplications_in_step(parameters: Iterable[Tensor]) -> int:
    """Return about how many multiplications a step takes: three rotations and a covariance along each axis."""
    matrices = (each for each in parameters if each.ndim == 2)
    return sum(4 * each.numel() * size for each in matrices for size in each.shape if size <= _LONGEST_AXIS)


def _at_least_float32(tensor: Tensor) -> Tensor:
    return tensor.to(torch.promote_types(tensor.dtype, torch.float32))


def _between(left: Tensor | None, right: Tensor | None, matrix: Tensor) -> Tensor:
    """Return `left @ matrix @ right`, in which None stands for the identity."""
    matrix = matrix if left is None else left @ matrix
    return matrix if right is None else matrix @ right


def _refresh(state: dict[str, Any], axis: int) -> None:
    """Update one axis's eigenbasis by a step of orthogonal iteration, with the directions kept in order of their
    variance.
    """
    covariance, basis = state["covariances"][axis], state["bases"][axis]
    image = covariance @ basis / (covariance.trace() + 1e-30) + 1e-6 * basis
    order = (basis * image).sum(0).argsort(descending=True, stable=True)
    state["square"] = state["square"].index_select(axis, order)
    # Apple's GPUs have no QR.
    columns = image[:, order].to("cpu" if image.is_mps else image.device)
    state["bases"][axis] = torch.linalg.qr(columns).Q.contiguous().to(image.device)
