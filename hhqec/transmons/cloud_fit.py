"""Fitting each qubit's clouds, by expectation maximisation."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from hhqec.transmons.clouds import BACKGROUND, SHAPES, Clouds

# The shares settle slowly, but their steps are cheap, so they take several for each of the centres'.
_ITERATIONS, _SHARE_STEPS, _MOST_POINTS = 8, 8, 30_000
# No shape's share falls below this many points' worth, so that no point is ever taken as certain.
_LEAST_COUNT = 0.3
# A cloud that was not prepared needs this many points, this gain in log-likelihood, and this distance, in widths.
_LEAST_LEAKED, _LEAST_GAIN, _LEAST_DISTANCE = 10, 30.0, 2.5
# The median distance of a round Gaussian's points from its centre.
_MEDIAN_RADIUS = 1.1774
# The density of a cloud at six of its widths from the centre.
_FAR_DENSITY = 1e-8


class _Mixture(NamedTuple):
    """The shares of the six shapes among some points.

    `memberships` is each shape's part in each point, as (shapes, points).
    """

    shares: Tensor
    memberships: Tensor
    log_likelihood: float


def fit_clouds(prepared: np.ndarray) -> Clouds:
    """Fit the clouds to complex points of shape (2 or 3 prepared states, shots, qubits)."""
    points = torch.from_numpy(prepared[:, :_MOST_POINTS].astype(np.complex64))
    return _joined([_fitted(points[:, :, qubit, None]) for qubit in range(points.shape[2])])


def with_leaked_clouds(clouds: Clouds, points: list[np.ndarray]) -> Clouds:
    """Look among each qubit's points of an experiment for a third cloud, that of the leaked state."""
    found = []
    for qubit, own in enumerate(points):
        column = torch.from_numpy(own[:_MOST_POINTS, None].astype(np.complex64))
        found.append(_with_leaked_cloud(clouds.take(slice(qubit, qubit + 1)), column))
    return _joined(found)


def _fitted(points: Tensor) -> Clouds:
    states = len(points)
    centres = torch.stack([_median(each) for each in points])
    width = (points[0] - centres[0]).abs().median().clamp(min=1e-30) / _MEDIAN_RADIUS
    allowed = torch.tensor([1, 1, states == 3, 1, states == 3, 1]).float()
    shares = (torch.eye(3, SHAPES) + 0.01) * allowed * (torch.arange(3) < states)[:, None]
    clouds = Clouds(centres[[0, 1, -1]][None], width[None], shares[None])
    for _ in range(_ITERATIONS):
        mixtures = [_mixture(clouds, points[state], shares[state]) for state in range(states)]
        memberships = torch.stack([each.memberships for each in mixtures])
        shares[:states] = torch.stack([each.shares for each in mixtures])
        in_blobs, flat = memberships[:, :states].transpose(0, 1).flatten(1), points.flatten()
        centres = (in_blobs * flat).sum(1) / in_blobs.sum(1).clamp(min=1e-9)
        variance = (in_blobs * (flat - centres[:, None]).abs().square()).sum() / in_blobs.sum() / 2
        clouds = Clouds(centres[[0, 1, -1]][None], variance.sqrt().clamp(min=1e-30)[None], shares[None])
    return clouds


def _with_leaked_cloud(clouds: Clouds, points: Tensor) -> Clouds:
    """Try a third cloud, centred on the points that only the background explains.

    It stays if it makes all the points much likelier.
    """
    before = _mixture(clouds, points, clouds.shares[0, :2].mean(0))
    shares, strays = before.shares, points[before.memberships[BACKGROUND] > 0.5]
    if len(strays) < _LEAST_LEAKED:
        return clouds
    centres, shares = clouds.centres.clone(), shares + torch.tensor([0, 0, 1, 0, 0.1, 0]) * len(strays) / len(points)
    centres[0, 2] = _median(strays)
    for _ in range(_ITERATIONS):
        after = _mixture(clouds._replace(centres=centres), points, shares)
        shares, in_blob = after.shares, after.memberships[2]
        centres[0, 2] = (in_blob * points[:, 0]).sum() / in_blob.sum().clamp(min=1e-9)
    distance = (centres[0, :2] - centres[0, 2]).abs().min() / clouds.widths[0]
    if after.log_likelihood - before.log_likelihood < _LEAST_GAIN or distance < _LEAST_DISTANCE:
        return clouds
    own = clouds.shares.clone()
    own[0, 2] = _normalised(shares * torch.tensor([0, 0, 1, 0, 1, 0]))
    return Clouds(centres, clouds.widths, own)


def stray_shares(clouds: Clouds, points: Tensor) -> Tensor:
    """Return, for each column of the points, the share that lie in none of its clouds."""
    shapes = clouds.densities(points)
    # Very far from the clouds, every density has reached its floor, so the background is no longer the highest.
    return (shapes[:BACKGROUND].amax(0) < shapes[BACKGROUND].clamp(min=_FAR_DENSITY)).float().mean(0)


def _mixture(clouds: Clouds, points: Tensor, shares: Tensor) -> _Mixture:
    """Improve the shapes' shares for one qubit's points. A shape whose share is zero keeps that."""
    densities, shares = clouds.densities(points)[:, :, 0].double(), shares.double()
    for _ in range(_SHARE_STEPS):
        shares = _normalised(shares * (densities @ (1 / (shares @ densities))) + _LEAST_COUNT * (shares > 0))
    totals = shares @ densities
    return _Mixture(shares.float(), (densities * shares[:, None] / totals).float(), float(totals.log().sum()))


def _median(points: Tensor) -> Tensor:
    return torch.complex(points.real.median(), points.imag.median())


def _normalised(counts: Tensor) -> Tensor:
    return counts / counts.sum(-1, keepdim=True)


def _joined(parts: list[Clouds]) -> Clouds:
    return Clouds(*map(torch.cat, zip(*parts, strict=True)))
