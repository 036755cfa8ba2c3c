"""The belief propagation of `beliefs.py` in tensor operations, whose number does not grow with the rounds."""

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional

from hhqec.base.arrays import padded
from hhqec.matching.beliefs import INERTIA, MOST_ODDS, SURE, VAGUE, Beliefs


class TorchBeliefs(nn.Module):
    """Belief propagation as a torch layer.

    Shots are the last axis, so that gathers move whole rows. The tables are padded with an edge that never happens.
    """

    alone: Tensor
    odds: Tensor
    varied: Tensor
    fault_edges: Tensor
    detectors: Tensor
    arcs: Tensor
    arc_edges: Tensor
    far_arcs: Tensor

    def __init__(self, beliefs: Beliefs) -> None:
        super().__init__()
        tables, edges = beliefs.tables, len(beliefs.tables.alone)
        self._iterations, self._edges = tables.iterations, edges
        arcs = _padded(tables.arcs, tables.arc_starts, 2 * edges)[tables.order]
        ends = np.cumsum(np.bincount(beliefs.colours)).tolist()
        self._colours = [slice(start, end) for start, end in zip([0, *ends], ends, strict=False)]
        arrays = {"alone": tables.alone[:, None], "odds": tables.odds[:, None, None], "detectors": tables.order}
        arrays["varied"] = np.flatnonzero(tables.own_rows)
        arrays["fault_edges"] = _padded(tables.fault_edges, tables.fault_starts, edges)
        for name, array in (arrays | {"arcs": arcs, "arc_edges": arcs >> 1, "far_arcs": arcs ^ 1}).items():
            self.register_buffer(name, torch.tensor(array), persistent=False)

    def forward(self, detectors: Tensor, own: Tensor | None = None) -> Tensor:
        """Return each edge's odds given the other sectors, as (shots, edges). `own` is as for `Beliefs.weights`."""
        signs = 1 - 2 * detectors.T.float().index_select(0, self.detectors)
        alone, odds = self.alone.float().expand(-1, signs.shape[1]), self.odds.float()
        if own is not None:
            alone, varied = own.T[: self._edges], own.T[self._edges :, None]
            odds = odds.expand(-1, -1, signs.shape[1]).scatter(0, self.varied[:, None, None].expand_as(varied), varied)
        alone, is_edge = functional.pad(alone, (0, 0, 0, 1)), (self.fault_edges < self._edges)[:, :, None]
        from_faults = (self.odds.float() * is_edge).expand(-1, -1, signs.shape[1])
        from_detectors, prior = torch.ones_like(alone).repeat(2, 1), self._summed(alone, from_faults)
        for iteration in range(self._iterations):
            for colour in self._colours[:: -1 if iteration % 2 else 1]:
                from_detectors = self._answer(colour, signs[colour], prior, from_detectors)
            against = 1 / (from_detectors[0::2] * from_detectors[1::2])
            others = torch.maximum(prior[self.fault_edges] - from_faults, alone[self.fault_edges])
            rivals = torch.where(is_edge, against[self.fault_edges] + others, 1)
            updated = (odds / rivals.prod(1, keepdim=True) * rivals).clamp(max=float(MOST_ODDS)) * is_edge
            from_faults = float(1 - INERTIA) * updated + float(INERTIA) * from_faults
            prior = self._summed(alone, from_faults)
        return prior[:-1].T

    def _answer(self, colour: slice, signs: Tensor, prior: Tensor, from_detectors: Tensor) -> Tensor:
        """Update the messages from the detectors of one colour to their edges."""
        odds = prior[self.arc_edges[colour]] * from_detectors[self.far_arcs[colour]]
        biases = (1 - odds) / (1 + odds)
        biases = torch.where(biases.abs() > float(VAGUE), biases, float(VAGUE))
        implied = (signs[:, None] * biases.prod(1, keepdim=True) / biases).clamp(-float(SURE), float(SURE))
        messages = ((1 - implied) / (1 + implied)).flatten(0, 1)
        return from_detectors.scatter(0, self.arcs[colour].reshape(-1, 1).expand_as(messages), messages)

    def _summed(self, alone: Tensor, from_faults: Tensor) -> Tensor:
        messages = from_faults.flatten(0, 1)
        return alone.scatter_add(0, self.fault_edges.reshape(-1, 1).expand_as(messages), messages)


def _padded(values: np.ndarray, starts: np.ndarray, padding: int) -> np.ndarray:
    return padded(np.split(values, starts)[1:-1], padding)
