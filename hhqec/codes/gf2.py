"""Linear algebra over GF(2), on uint8 tensors of 0 and 1."""

import numpy as np
import torch
from torch import Tensor

from hhqec.base.jit import kernel


def matmul(left: Tensor, right: Tensor) -> Tensor:
    """Return the matrix product mod 2, on the device of `left`.

    CUDA has no integer product, and autocast would round the sums, so this one is in float32.
    On a CPU, where errors are sparse bytes, XORing the rows that they select is several times faster.
    """
    if type(left) is Tensor and left.is_cpu and left.dtype == torch.uint8 and left.ndim == right.ndim == 2:
        rows = torch.nn.functional.pad(right.to("cpu", torch.uint8), (0, -right.shape[1] % 8)).contiguous()
        ones = np.flatnonzero(left.contiguous().numpy().view(bool))
        sums = _sum_rows(ones, len(left), rows.numpy().view(np.uint64))
        return torch.from_numpy(sums.view(np.uint8)[:, : right.shape[1]])
    a, b = left.float(), right.to(left.device, torch.float32)
    device = left.device.type
    if torch.amp.is_autocast_available(device) and torch.is_autocast_enabled(device):
        with torch.autocast(device, enabled=False):
            return matmul(left, right)
    return (a @ b).to(torch.int32).to(torch.uint8) & 1


@kernel
def _sum_rows(ones: np.ndarray, count: int, rows: np.ndarray) -> np.ndarray:
    """Compute the product from the flat indices `ones` of the left factor's set bits, with eight columns to a word."""
    sums, inverse = np.zeros((count, rows.shape[1]), np.uint64), 1 / len(rows)
    for index in ones:
        target = int((index + 0.5) * inverse)
        for word in range(rows.shape[1]):
            sums[target, word] ^= rows[index - target * len(rows), word]
    return sums


def row_reduce(matrix: Tensor) -> tuple[Tensor, list[int]]:
    """Return the non-zero rows of the reduced echelon form, and their pivots, taken from the highest column down."""
    rows = matrix.numpy().copy()
    pivots: list[int] = []
    for column in reversed(range(rows.shape[1])):
        done = len(pivots)
        candidates = rows[done:, column].nonzero()[0]
        if len(candidates):
            rows[[done, done + candidates[0]]] = rows[[done + candidates[0], done]]
            others = rows[:, column].nonzero()[0]
            rows[others[others != done]] ^= rows[done]
            pivots.append(column)
    return torch.from_numpy(rows[: len(pivots)]), pivots


def right_inverse(matrix: Tensor) -> Tensor:
    """Return a matrix whose row k is a vector that `matrix` maps to the k-th unit vector.

    The rows must be independent.
    """
    count, width = matrix.shape
    rows, pivots = row_reduce(torch.cat([torch.eye(count, dtype=torch.uint8), matrix], dim=1))
    assert min(pivots) >= count, "the rows are dependent"
    inverse = torch.zeros(count, width, dtype=torch.uint8)
    inverse[:, [pivot - count for pivot in pivots]] = rows[:, :count].T
    return inverse


def span(generators: Tensor) -> Tensor:
    """Return every sum of the rows, in the shape (2**rows, columns). Bit k of the index selects row k."""
    sums = generators.new_zeros(1, generators.shape[1])
    for generator in generators:
        sums = torch.cat([sums, sums ^ generator])
    return sums


def to_integers(bits: Tensor) -> Tensor:
    """Read the last axis, of 63 bits at most, as a little-endian number."""
    return (bits.long() * 2 ** torch.arange(bits.shape[-1], device=bits.device)).sum(-1)


def to_bits(integers: Tensor, width: int) -> Tensor:
    return (integers[..., None] // 2 ** torch.arange(width, device=integers.device) % 2).to(torch.uint8)
