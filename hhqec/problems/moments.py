"""How well a model's rates explain the detectors' means and their covariances in pairs.

These moments follow from the rates in closed form, so a fit to them takes seconds and has no noise from batches.
"""

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from hhqec.problems.faults import to_matrix
from hhqec.problems.problem import Problem

_BLOCK = 4096


class Moments:
    """The moments of the signs (-1)^detector, for each detector and for each pair that some fault flips together."""

    def __init__(self, problem: Problem, events: np.ndarray) -> None:
        count, self._shots = problem.num_detectors, len(events)
        touches = to_matrix(problem.faults, count + problem.num_observables)[:, :count].astype(np.float64).tocsc()
        first, second = scipy.sparse.triu(touches.T @ touches, 1).nonzero()
        self._pairs = torch.from_numpy(first).long(), torch.from_numpy(second).long()
        self._of_detectors, self._of_pairs = _entries(touches), _entries(touches[:, first].multiply(touches[:, second]))

        by_detector = np.packbits(events, axis=0).T.copy()
        differ = [
            np.bitwise_count(by_detector[first[k : k + _BLOCK]] ^ by_detector[second[k : k + _BLOCK]]).sum(1)
            for k in range(0, len(first), _BLOCK)
        ]
        means = 1 - 2 * events.mean(0)
        covariances = 1 - 2 * np.concatenate([np.zeros(0), *differ]) / len(events) - means[first] * means[second]
        # A detector that never fired still has the variance of one that fired once.
        variances = np.maximum(1 - means**2, 4 / len(events))
        of_pairs = variances[first] * variances[second] + 4 * np.abs(covariances) * np.abs(means[first] * means[second])
        self._measured = torch.from_numpy(np.concatenate([means, covariances]))
        self._variances = torch.from_numpy(np.concatenate([variances, of_pairs])) / len(events)
        self._count = count

    def misfit(self, intensities: Tensor) -> Tensor:
        """Return half the chi-squared of the moments. A fault's intensity is -ln(1 - 2p)."""
        first, second = self._pairs
        totals, common = (
            intensities.new_zeros(size).index_add(0, columns, intensities[faults])
            for size, (faults, columns) in ((self._count, self._of_detectors), (len(first), self._of_pairs))
        )
        covariances = (2 * common - totals[first] - totals[second]).exp() - (-totals[first] - totals[second]).exp()
        return ((torch.cat([(-totals).exp(), covariances]) - self._measured).square() / self._variances).sum() / 2


def _entries(matrix: scipy.sparse.spmatrix) -> tuple[Tensor, Tensor]:
    rows, columns = matrix.nonzero()
    return torch.from_numpy(rows).long(), torch.from_numpy(columns).long()
