"""The heavy-hexagon subsystem code, in the notation of Bhoumik et al. (arXiv:2210.09730)."""

from collections.abc import Iterable

import torch
from torch import Tensor

from hhqec.base.errors import InputError, check_choice
from hhqec.codes import gf2

MAX_DISTANCE = 31
Support = list[tuple[int, int]]


def _square(i: int, j: int) -> Support:
    return [(i, j), (i, j + 1), (i + 1, j), (i + 1, j + 1)]


class HeavyHexCode:
    """The code of odd distance `d`. Data qubit (i, j), counted from 1, has index (i-1)*d + (j-1).

    Operators are uint8 tensors of 0 and 1: (rows, d*d) for gauges and stabilizers, (d*d,) for the logicals.

    >>> code = HeavyHexCode(3)
    >>> code.representative(torch.tensor([[0, 1, 0, 0, 0, 0, 0, 0, 0]]), "X").tolist()
    [[1, 0, 0, 0, 0, 0, 0, 0, 0]]
    """

    def __init__(self, d: int) -> None:
        if d not in range(3, MAX_DISTANCE + 1, 2):
            raise InputError(f"d={d} is not a supported distance. Use an odd d from 3 to {MAX_DISTANCE}.")
        self.d = d = int(d)
        sites, gaps, pairs = range(1, d + 1), range(1, d), range(1, (d + 1) // 2)
        self.z_gauges = self._operators([(i, j), (i + 1, j)] for i in gaps for j in sites)
        self.x_gauges = self._operators(
            [_square(i, j) for i in gaps for j in gaps if (i + j) % 2 == 1]
            + [[(1, 2 * m - 1), (1, 2 * m)] for m in pairs]
            + [[(d, 2 * m), (d, 2 * m + 1)] for m in pairs]
        )
        self.z_stabilizers = self._operators(
            [_square(i, j) for i in gaps for j in gaps if (i + j) % 2 == 0]
            + [[(2 * m - 1, d), (2 * m, d)] for m in pairs]
            + [[(2 * m, 1), (2 * m + 1, 1)] for m in pairs]
        )
        self.x_stabilizers = self._operators([(i, column) for i in sites for column in (j, j + 1)] for j in gaps)
        self.logical_z, self.logical_x = self._operators([[(1, j) for j in sites], [(i, 1) for i in sites]])
        self._reductions: dict[tuple[str, torch.device], Tensor] = {}

    def __repr__(self) -> str:
        return f"HeavyHexCode({self.d})"

    def gauges(self, pauli: str) -> Tensor:
        """Return the gauge generators that make errors of type "X" or "Z" equivalent."""
        check_choice("pauli", pauli, ("X", "Z"))
        return self.x_gauges if pauli == "X" else self.z_gauges

    def representative(self, errors: Tensor, pauli: str) -> Tensor:
        """Return the lexicographic minimum of each error's gauge class.

        The result has the shape, dtype and device of `errors`.

        The minimum is the member with no error on any pivot of the row-reduced gauge generators, so it is a
        linear function of the error.
        """
        errors = torch.as_tensor(errors)
        if errors.shape[-1:] != (self.d**2,):
            raise InputError(f"Expected errors of shape (shots, {self.d**2}), found {tuple(errors.shape)}.")
        key = (pauli, errors.device)
        if key not in self._reductions:
            rows, pivots = gf2.row_reduce(self.gauges(pauli))
            reduction = torch.eye(self.d**2, dtype=torch.uint8)
            reduction[pivots] ^= rows
            self._reductions[key] = reduction.to(errors.device, torch.float32)
        return gf2.matmul(errors, self._reductions[key]).to(errors.dtype)

    def _operators(self, supports: Iterable[Support]) -> Tensor:
        indices = [[(i - 1) * self.d + (j - 1) for i, j in support] for support in supports]
        matrix = torch.zeros(len(indices), self.d**2, dtype=torch.uint8)
        for row, qubits in enumerate(indices):
            matrix[row, qubits] = 1
        return matrix
