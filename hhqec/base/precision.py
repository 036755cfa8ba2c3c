"""The precision of torch's arithmetic."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Any

import torch
from torch import Tensor


def has_float64(device: torch.device) -> bool:
    """Return whether the device computes in float64. Apple's GPUs do not."""
    return device.type != "mps"


def no_autocast(device: torch.device) -> AbstractContextManager[Any]:
    return torch.autocast(device.type, enabled=False) if torch.amp.is_autocast_available(device.type) else nullcontext()


@contextmanager
def matmul_precision(precision: str) -> Iterator[None]:
    """Set the precision of float32 matrix products for a while, named as in `torch.set_float32_matmul_precision`.

    torch has an old and a new interface for this, and reading the old one raises while the two disagree. Setting the
    old one sets both.
    """
    backends = [getattr(each, "matmul", None) for each in (torch.backends.cuda, torch.backends.mkldnn)]
    new = [(each, each.fp32_precision) for each in backends if each is not None and hasattr(each, "fp32_precision")]
    old = _old_precision()
    torch.set_float32_matmul_precision(precision)
    try:
        yield
    finally:
        torch.set_float32_matmul_precision(old or "highest")
        for backend, setting in new:
            backend.fp32_precision = setting


def exact_product(left: Tensor, right: Tensor) -> Tensor:
    """Multiply two matrices, or two batches of them, with every bit of their precision.

    A GPU would otherwise round float32 factors to the ten bits of TF32, and autocast would round them further. The
    gradient is computed in the same way.
    """
    if left.dtype == torch.float64 or torch.compiler.is_compiling():
        return left @ right
    return _ExactProduct.apply(left, right)


class _ExactProduct(torch.autograd.Function):
    @staticmethod
    def forward(context: Any, left: Tensor, right: Tensor) -> Tensor:
        context.save_for_backward(left, right)
        with matmul_precision("highest"), no_autocast(left.device):
            return left @ right

    @staticmethod
    def backward(context: Any, outer: Tensor) -> tuple[Tensor | None, Tensor | None]:
        (left, right), (needs_left, needs_right) = context.saved_tensors, context.needs_input_grad
        by_left = exact_product(outer, right.mT) if needs_left else None
        by_right = exact_product(left.mT, outer) if needs_right else None
        return by_left, by_right


def gpu_matmul_precision() -> str:
    """Return the precision of products that the user has set, or else TF32. Products over GF(2) stay exact in TF32."""
    if getattr(torch.backends.cuda.matmul, "fp32_precision", "none") == "ieee":
        return "highest"
    return "medium" if _old_precision() == "medium" else "high"


def _old_precision() -> str | None:
    try:
        return torch.get_float32_matmul_precision()
    except RuntimeError:
        return None
