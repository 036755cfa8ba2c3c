"""The hybrid of version-1 files: a graph network sets each matching edge's weight, and matching finishes.

It also stands in for `model=hybrid` on a fixed or measured set of shots, which do not say which faults happened.

Flag-aware matching first weighs both logical classes. Where they differ by `doubt` or more, its answer stands. The
other shots go through the network, which starts from the beliefs and is trained through the matcher: the gap
between the classes is the logit of the observable. So it needs no label but the observable, and its weights do
not depend on the number of rounds.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional

from hhqec.base.errors import check_at_least
from hhqec.base.typed import filled
from hhqec.decoders.neural import NeuralDecoder
from hhqec.decoders.trained import Exported
from hhqec.legacy.edge_features import NUM_FEATURES, WEIGHT_SCALE, EdgeFeatures
from hhqec.legacy.moving import MovingDecoder
from hhqec.matching.graph import MatchingGraph
from hhqec.models.network import LayerKeys, Network, Targets, frozen_copy, in_epochs
from hhqec.problems.batches import Batch
from hhqec.problems.problem import Problem

# Edges times shots in one pass of the network on a CPU, chosen to stay in the cache.
_CPU_BLOCK = 1 << 15
_SURE = 30.0


@dataclass(frozen=True)
class Keys(LayerKeys):
    doubt: float | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        check_at_least(0, **{"model.doubt": self.doubt})


def build(problem: Problem, keys: Keys) -> Network:
    return MatchingNetwork(problem, filled(keys, width=8, depth=2, doubt=6.0))


class MatchingNetwork(Network):
    method = "matching with a network"
    targets = Targets()
    ends: Tensor

    def __init__(self, problem: Problem, keys: Keys) -> None:
        super().__init__(problem, keys)
        assert keys.width and keys.depth
        graph = MatchingGraph.of(problem)
        self.matcher, self.features = graph.matcher, EdgeFeatures(graph)
        nodes, ends = np.unique(np.append(graph.ends[: graph.num_primary], graph.num_detectors), return_inverse=True)
        self.num_nodes = len(nodes)
        self.register_buffer("ends", torch.from_numpy(ends[:-1].reshape(-1, 2).T.copy()), persistent=False)
        width = keys.width
        self.embed, self.activate = nn.Linear(NUM_FEATURES, width), keys.nonlinearity()
        self.node_layers = nn.ModuleList(
            nn.Sequential(nn.Linear(width, 2 * width), keys.nonlinearity(), nn.Linear(2 * width, width))
            for _ in range(keys.depth)
        )
        self.edge_layers = nn.ModuleList(nn.Linear(width, width) for _ in range(keys.depth))
        self.readout, self.direct = nn.Linear(width, 1), nn.Linear(NUM_FEATURES, 1, bias=False)
        self.mix = nn.Parameter(torch.tensor([0.1, 0.8]))
        for parameter in (*self.readout.parameters(), self.direct.weight):
            nn.init.zeros_(parameter)

    def forward(self, features: Tensor) -> Tensor:
        """Map features (edges, shots, features) to matching weights (shots, edges).

        The edges come first in the input so that gathering them moves whole rows.
        """
        edges = self.activate(self.embed(features))
        for node_layer, edge_layer in zip(self.node_layers, self.edge_layers, strict=True):
            sums = edges.new_zeros(self.num_nodes, *edges.shape[1:])
            sums = sums.index_add_(0, self.ends[0], edges).index_add_(0, self.ends[1], edges)
            # The last node is the boundary. It touches every round, so it must not pass messages.
            nodes = functional.pad(node_layer(sums[:-1] / 4), (0, 0, 0, 0, 0, 1))
            mixed = (
                edge_layer(edges).add_(nodes.index_select(0, self.ends[0])).add_(nodes.index_select(0, self.ends[1]))
            )
            edges = self.activate(mixed)
        return (WEIGHT_SCALE * features[..., 0] + (self.readout(edges) + self.direct(features))[..., 0].float()).T

    def inputs(self, detectors: np.ndarray) -> Tensor:
        return self.features(detectors).permute(1, 2, 0).to(self.ends.device)

    def loss(self, batch: Batch) -> Tensor:
        detectors = batch.detectors.cpu().numpy()
        first, rows = self._first_pass(detectors)
        if not len(rows):
            return torch.stack([parameter.sum() for parameter in self.parameters()]).sum() * 0
        weights = self._weights(detectors[rows])
        solved = self.matcher.gaps_and_slopes(detectors[rows], weights.detach().cpu().numpy())
        gaps, slopes = (torch.from_numpy(array).to(weights.device) for array in solved)
        # The gap is linear in the weights while the two matchings stay the same.
        logits = self._blend(first[rows], gaps + (slopes * (weights - weights.detach())[:, None]).sum(2))
        return functional.binary_cross_entropy_with_logits(logits, batch.observables[rows].float())

    def logits(self, detectors: Tensor) -> Tensor:
        shots = detectors.cpu().numpy()
        gaps, rows = self._first_pass(shots)
        if len(rows):
            second = self.matcher.gaps(shots[rows], self._weights(shots[rows]).detach().cpu().numpy())
            gaps[rows] = self._blend(gaps[rows], torch.from_numpy(second).to(self.mix.device)).detach().cpu().numpy()
        return torch.from_numpy(gaps).to(detectors.device)

    def validate(self, batch: Batch) -> tuple[Tensor, Tensor]:
        """Compute the loss and the errors of all shots in one pass of the network."""
        logits = self.logits(batch.detectors).clamp(-_SURE, _SURE)
        return logits > 0, functional.binary_cross_entropy_with_logits(logits, batch.observables.float())

    def recipe(self, *, taught: bool, measured: int | None) -> dict[str, Any]:
        return in_epochs({"steps": 500, "batch_size": 1024, "lr": 0.003, "boost": 1.0}, measured)

    def decoder(self) -> NeuralDecoder:
        return _MatchingDecoder(frozen_copy(self))

    def _first_pass(self, detectors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Flag-aware matching's gaps, and the doubtful shots. One with no detection event is never in doubt."""
        gaps = self.matcher.gaps(detectors, self.features.flag_weights(detectors))
        return gaps, np.flatnonzero((np.abs(gaps) < self.keys.doubt).any(1) & detectors.any(1))

    def _blend(self, first: np.ndarray, second: Tensor) -> Tensor:
        """Beliefs can lock onto a wrong explanation. The first pass, which cannot, keeps a share of the vote."""
        gaps = torch.stack([torch.from_numpy(first).to(second.device), second], dim=2)
        return (gaps.clamp(-_SURE, _SURE) * self.mix).sum(2)

    def _weights(self, detectors: np.ndarray) -> Tensor:
        block = max(8, _CPU_BLOCK // self.ends.shape[1]) if self.ends.is_cpu else len(detectors)
        return torch.cat([self(part.contiguous()) for part in self.inputs(detectors).split(block, dim=1)])


class _MatchingDecoder(MovingDecoder):
    def exported(self) -> Exported:
        example = self.network.inputs(np.zeros((3, self.num_detectors), np.uint8)).transpose(0, 1).contiguous()
        _, edges, features = example.shape
        description = (
            f"This is a hybrid decoder, so the model is its network only: float32 features (shots, {edges}, "
            f"{features}) to edge weights (shots, {edges}). Computing the features and matching stay in hhqec."
        )
        return Exported(_ShotsFirst(self.network), example, ["features", "weights"], description)


class _ShotsFirst(nn.Module):
    def __init__(self, network: MatchingNetwork) -> None:
        super().__init__()
        self.network = network

    def forward(self, features: Tensor) -> Tensor:
        return self.network(features.transpose(0, 1))
