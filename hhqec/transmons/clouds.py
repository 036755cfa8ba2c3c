"""Where each qubit's read-out lands in the IQ plane, and what a point there says.

Each state's cloud is a mixture of six shapes: a round Gaussian blob at each of the three centres, a tail from 1 to 0
and one from 2 to 1, and a broad background. A qubit that decays while it is read lands along a tail.
"""

import math
from typing import NamedTuple

import numpy as np
import torch
from scipy.special import ndtri
from torch import Tensor

from hhqec.problems.readouts import to_bytes

SHAPES, BACKGROUND = 6, 5
# The centres at which each shape but the background starts and ends.
_ENDS = ((0, 0), (1, 1), (2, 2), (1, 0), (2, 1))
# A read-out's chance of leakage starts from this prior. Whatever looks for leaks divides it out again.
LEAKED_SHARE = 0.01
# A leaked qubit is taken to read as 0 this often.
_LEAKED_ZEROS = 0.02
_BACKGROUND_WIDTHS, _LEAST_ERROR, _TINY = 12.0, 1e-9, 1e-35


class PointReading(NamedTuple):
    """What each point says: its bit, the chance that this bit is wrong, and the chance that the qubit was leaked."""

    bits: Tensor
    doubts: Tensor
    leaks: Tensor


class Clouds(NamedTuple):
    """The clouds of the states 0, 1 and 2, with a row for each qubit or for each measurement.

    Attributes:
        centres: complex (rows, 3).
        widths: (rows,), the standard deviation of a blob along any axis.
        shares: (rows, 3 states, 6 shapes). Those of state 2 are zero where no such cloud is known.
    """

    centres: Tensor
    widths: Tensor
    shares: Tensor

    @staticmethod
    def with_errors(errors: np.ndarray, *, leaks: bool) -> "Clouds":
        """Make clouds that are misread at the rates `errors`, which has a column for state 0 and one for state 1.

        The smaller error is the blobs' overlap, and the rest of the other is a tail, of which half is misread. The
        leaked cloud is as far from 1 as 0 is, at a turn of 60 degrees, and decays twice as fast.
        """
        overlap = errors.min(1).clip(_LEAST_ERROR, 0.49)
        tails = ((errors - overlap[:, None]) / (0.5 - overlap[:, None])).clip(0, 1)
        centres = -2 * ndtri(overlap)[:, None] * np.array([0, 1, 1 + np.exp(1j * np.pi / 3)])
        shares = np.zeros((len(errors), 3, SHAPES))
        for state, tail, share in ((0, 3, tails[:, 0]), (1, 3, tails[:, 1]), (2, 4, (2 * tails[:, 1]).clip(max=1))):
            shares[:, state, state], shares[:, state, tail] = 1 - share, share
        shares[:, 2] *= leaks
        return Clouds(
            torch.tensor(centres, dtype=torch.complex64), torch.ones(len(errors)), torch.tensor(shares).float()
        )

    def take(self, rows: Tensor | slice) -> "Clouds":
        return Clouds(*(part[rows] for part in self))

    def to(self, device: torch.device) -> "Clouds":
        return Clouds(*(part.to(device) for part in self))

    def draw(self, states: Tensor, generator: torch.Generator | None) -> Tensor:
        """Draw a point for each of the (shots, rows) states. The clouds must come from `with_errors`."""
        rows, device = torch.arange(len(self.widths), device=states.device), states.device
        uniform = torch.rand(states.shape, device=device, generator=generator)
        # Those past the blob's share are spread evenly along the tail.
        in_blob = self.shares[rows, states, states]
        along = ((uniform - in_blob) / (1 - in_blob).clamp(min=_TINY)).clamp(min=0)
        start, end = self.centres[rows, states], self.centres[rows, (states - 1).abs()]
        noise = torch.view_as_complex(torch.randn(*states.shape, 2, device=device, generator=generator))
        return start + along * (end - start) + self.widths * noise

    def densities(self, points: Tensor) -> Tensor:
        """Return each shape's density at each point, as (6 shapes, shots, rows), up to a factor for each row."""
        offsets = (points - self.centres[:, 0]) / self.widths
        x, y = offsets.real.contiguous(), offsets.imag.contiguous()
        centres = ((self.centres - self.centres[:, :1]) / self.widths[:, None]).T
        shapes = [_blob(x, y, centres[a]) if a == b else _tail(x, y, centres[a], centres[b]) for a, b in _ENDS]
        broad = _blob(x / _BACKGROUND_WIDTHS, y / _BACKGROUND_WIDTHS, centres[1] / 2 / _BACKGROUND_WIDTHS)
        return torch.stack([*shapes, broad / _BACKGROUND_WIDTHS**2 + _TINY])

    def read(self, points: Tensor, erased: Tensor | None = None) -> PointReading:
        """Read each point as a bit: that of the nearer centre of 0 and 1, as on a chip. A leaked qubit reads as 1.

        In the rows `erased`, which are the data qubits', a leaked qubit's bit is as likely wrong as right.
        """
        shapes = self.densities(points)
        zero, one, two = ((shapes * shares.T[:, None]).sum(0) + _TINY for shares in self.shares.unbind(1))
        two = two * (2 * LEAKED_SHARE)
        total, axis = zero + one + two, self.centres[:, 1] - self.centres[:, 0]
        bits = (((points - self.centres[:, 0]) / axis).real > 0.5) | (two > zero + one)
        wrong = torch.where(bits, zero, one) + (0 if erased is None else erased * two / 2)
        return PointReading(bits.to(torch.uint8), wrong / total, two / total)


def raw_chances(bits: Tensor, secret: Tensor) -> Tensor:
    """Return the bytes that follow a shot's detectors, where the read-out gives bits and no points.

    A bit's chance of being wrong is not known. Its chance of leakage follows from the bit, since a leaked qubit reads
    as 1, and is left unknown where it is `secret`.
    """
    leaks = to_bytes(2 * LEAKED_SHARE * (_LEAKED_ZEROS + (1 - _LEAKED_ZEROS) * bits.float())) * ~secret
    return torch.cat([torch.zeros_like(leaks), leaks], dim=1)


def _blob(x: Tensor, y: Tensor, centre: Tensor) -> Tensor:
    # The floor keeps the result clear of the denormal numbers, on which a CPU is slow.
    return (-0.5 * ((x - centre.real).square() + (y - centre.imag).square())).clamp(min=-60).exp()


def _tail(x: Tensor, y: Tensor, start: Tensor, end: Tensor) -> Tensor:
    """Return the density of a blob that is smeared evenly along a line."""
    length = (end - start).abs().clamp(min=1e-3)
    cos, sin = (end - start).angle().cos(), (end - start).angle().sin()
    x, y = x - (start.real + end.real) / 2, y - (start.imag + end.imag) / 2
    along, across = (x * cos + y * sin).abs(), y * cos - x * sin
    near, far = (((along + side * length / 2) / math.sqrt(2)).clamp(max=5.5).erfc() for side in (-1, 1))
    return (-0.5 * across.square()).clamp(min=-30).exp() * (near - far) * (math.sqrt(math.pi / 2) / length)
