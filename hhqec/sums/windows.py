"""A likelihood for models that are too wide to sum: that of overlapping windows of detectors, each summed exactly.

Leaving detectors out of a model gives the exact distribution of the others. So the windows' log-likelihoods together
peak at the true rates, as the whole one does, with a little more noise.
"""

import numpy as np
import scipy.sparse
import torch
from torch import Tensor, nn

from hhqec.problems.faults import Faults, Symptom, to_matrix
from hhqec.sums.exact import ChannelSum
from hhqec.sums.order import Order

_MOST_OPEN, _MOST_DETECTORS = 9, 64


class Window(nn.Module):
    """The exact likelihood of some of the detectors. Faults that differ only outside the window are merged."""

    detectors: Tensor
    faults: Tensor
    merged: Tensor

    def __init__(self, detectors: list[int], faults: list[int], symptoms: list[Symptom], most_open: int) -> None:
        """Set up a window. `detectors` are in the order in which they close, and `faults` are those that touch them."""
        super().__init__()
        place = {detector: k for k, detector in enumerate(detectors)}
        numbers: dict[Symptom, int] = {}
        inside = (tuple(sorted(place[k] for k in symptoms[fault] if k in place)) for fault in faults)
        merged = [numbers.setdefault(symptom, len(numbers)) for symptom in inside]
        self._count = len(numbers)
        self.sum = ChannelSum([[symptom] for symptom in numbers], Order(np.arange(len(detectors)), most_open), 0)
        for name, values in (("detectors", detectors), ("faults", faults), ("merged", merged)):
            self.register_buffer(name, torch.tensor(values, dtype=torch.int64), persistent=False)

    def forward(self, shots: Tensor, intensities: Tensor) -> Tensor:
        """Return each shot's log-likelihood. A fault's intensity is -ln(1 - 2p), which adds up when faults merge."""
        total = intensities.new_zeros(self._count).index_add(0, self.merged, intensities.index_select(0, self.faults))
        return self.sum(shots.index_select(1, self.detectors), to_rates(total))[:, 0]


def to_rates(intensities: Tensor) -> Tensor:
    """Turn intensities into rates. These stay a little below one half, at which a fault would tell nothing."""
    return -torch.expm1(-intensities.clamp(max=3.5)) / 2


def make_windows(faults: Faults, order: Order) -> list[Window]:
    """Return windows such that each fault lies wholly in at least one, unless the fault by itself is too wide."""
    count, symptoms = len(order.detectors), list(faults)
    width = max(count, *(symptom[-1] + 1 for symptom in symptoms))
    # Detectors are numbered by their step from here on.
    touches = to_matrix(symptoms, width)[:, order.detectors].astype(float).tocsr()
    weighted = scipy.sparse.diags(np.array([*faults.values()])) @ touches
    coupling, sizes = (touches.T @ weighted).tocsr(), np.diff(touches.indptr)
    held, windows = sizes == 0, []
    for fault in np.argsort(order.steps_of(symptoms), kind="stable").tolist():
        if held[fault]:
            continue
        # What no window holds yet draws the next one towards it.
        pull = coupling + 4 * touches[~held].T @ weighted[~held]
        members = _grown(touches[fault].indices.tolist()[:_MOST_OPEN], coupling, pull.tocsr())
        inside = np.asarray(touches[:, members].sum(1)).ravel()
        held |= inside == sizes
        detectors = order.detectors[members].tolist()
        windows.append(Window(detectors, np.flatnonzero(inside).tolist(), symptoms, _most_open(coupling, members)))
    return windows


def _grown(seed: list[int], coupling: scipy.sparse.csr_matrix, pull: scipy.sparse.csr_matrix) -> list[int]:
    """Add the most strongly coupled detector that keeps the window narrow, until none does."""
    members, tried = sorted(seed), set(seed)
    attraction = np.asarray(pull[members].sum(0)).ravel()
    while len(members) < _MOST_DETECTORS:
        attraction[list(tried)] = 0
        if not attraction.any():
            break
        candidate = int(attraction.argmax())
        tried.add(candidate)
        if _most_open(coupling, wider := sorted([*members, candidate])) <= _MOST_OPEN:
            members = wider
            attraction += pull[candidate].toarray().ravel()
    return members


def _most_open(coupling: scipy.sparse.csr_matrix, members: list[int]) -> int:
    """Return the width of a window. A detector is open from the step of its first neighbour until its own."""
    steps = np.arange(len(members))
    opens = (coupling[members][:, members].toarray() > 0).argmax(1)
    return int(((opens <= steps[:, None]) & (steps[:, None] <= steps)).sum(1).max())
