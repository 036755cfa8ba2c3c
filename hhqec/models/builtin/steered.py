"""A convolution over the rounds that steers a sum over faults; `models/odds.py` says how.

It is dense over a round's detectors, and gives a shift for each kind of edge in each round, so its weights do not
depend on the rounds. A fault of several edges gets the sum of their shifts. Its last layers start at zero, so before
training the decoder is the plain sum.

On a fixed set of shots, the rates are fitted first, and held-out shots decide whether the network stays.
"""

import copy
from contextlib import suppress
from dataclasses import dataclass, fields, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional

from hhqec.base.arrays import padded
from hhqec.base.errors import UnsupportedProblemError, check_choice, check_probability
from hhqec.base.typed import filled
from hhqec.models.builtin import likelihood
from hhqec.models.fit_first import FitFirst
from hhqec.models.network import LayerKeys, Network, as_input
from hhqec.models.odds import WAYS, OddsNetwork, way_to_learn
from hhqec.problems.faults import Symptom, combine
from hhqec.problems.inversions import without_inversions
from hhqec.problems.problem import Problem
from hhqec.steering.head import OddsHead
from hhqec.steering.layout import Layout
from hhqec.steering.sector import decomposition_of

_STREAMED, _FIXED = {"width": 64, "depth": 3, "dropout": 0.0}, {"width": 32, "depth": 3, "dropout": 0.1}
_LONGEST_REACH = 8


@dataclass(frozen=True)
class Keys(LayerKeys, likelihood.Keys):
    """The keys of the steered network. Those of the likelihood model apply only on a fixed or measured set of shots.

    Attributes:
        dropout: the share of units that are dropped in training: by default none, or 0.1 on a fixed set.
        beliefs: let belief propagation bring in the other detectors. Without it, the network alone must.
        learns_from: "sum" learns from the observables through the sum, and "faults" from the faults that fired.
    """

    dropout: float | None = None
    beliefs: bool = True
    learns_from: str | None = None

    def __post_init__(self) -> None:
        LayerKeys.__post_init__(self)
        likelihood.Keys.__post_init__(self)
        check_probability("model.dropout", self.dropout or 0, most=0.9)
        check_choice("model.learns_from", self.learns_from or WAYS[0], WAYS)


def build(problem: Problem, keys: Keys) -> Network:
    return SteeredNetwork(problem, filled(keys, **_STREAMED), has_labels=problem.has_only_faults)


def build_for_fixed_shots(problem: Problem, keys: Keys) -> Network:
    keys = filled(keys, **_FIXED)
    return FitFirst(problem, keys, partial(for_fitted_rates, keys=keys))


def for_fitted_rates(problem: Problem, keys: Keys) -> "SteeredNetwork":
    """Return the network that is trained on a fixed set of shots, after the rates have been fitted to them."""
    return SteeredNetwork(problem, filled(keys, **_FIXED), has_labels=False)


class _Vocabulary(NamedTuple):
    """What a network's weights refer to in each round: the kinds of detector, all inputs, and the kinds of fault."""

    detectors: list[str]
    inputs: int
    faults: list[str]


class SteeredNetwork(OddsNetwork):
    method = "steered network"
    sources: Tensor
    times: Tensor
    parts: Tensor

    def __init__(self, problem: Problem, keys: Keys, *, has_labels: bool) -> None:
        head = OddsHead(problem, beliefs=keys.beliefs)
        keys = replace(keys, learns_from=keys.learns_from or way_to_learn(head, has_labels=has_labels))
        if keys.learns_from == "sum":
            way_to_learn(head, has_labels=False)  # It refuses a sum that is too wide.
        super().__init__(problem, keys)
        assert keys.width and keys.depth and keys.learns_from
        self.steer(head, keys.learns_from)

        layout, parts = Layout(problem), _parts(problem, head)
        edges = sorted({edge for fault in parts for edge in fault})
        table, columns = layout.table_of(edges), layout.columns(problem)
        rounds, slots = columns.shape
        self.vocabulary = _Vocabulary(layout.detectors.kinds, slots, table.kinds)
        cell_of, no_cell = dict(zip(edges, table.cells.tolist(), strict=True)), rounds * len(table.kinds)
        cells = padded([[cell_of[edge] for edge in fault] for fault in parts], no_cell)
        self.register_buffer("sources", torch.from_numpy(columns), persistent=False)
        self.register_buffer("times", _times(rounds, problem.period), persistent=False)
        self.register_buffer("parts", torch.from_numpy(cells), persistent=False)

        width, kinds = keys.width, max(1, len(table.kinds))
        features = 3 * (slots + self.times.shape[1])
        self.embed = nn.Linear(features, width)
        self.activate, self.drop = keys.nonlinearity(), nn.Dropout(keys.dropout or 0)
        self.layers = nn.ModuleList(nn.Linear(3 * width, width) for _ in range(keys.depth - 1))
        self.readout, self.skip = nn.Linear(3 * width, kinds), nn.Linear(features, kinds, bias=False)
        for weights in (*self.readout.parameters(), self.skip.weight):
            nn.init.zeros_(weights)

    def idle_keys(self, *, fixed_shots: bool) -> set[str]:
        return {each.name for each in fields(likelihood.Keys)}

    def shifts(self, inputs: Tensor) -> Tensor:
        events = functional.pad(as_input(inputs, self), (0, 1))[:, self.sources]
        rounds = _with_neighbours(torch.cat([events, self.times.expand(events.shape[0], -1, -1)], dim=2), 1)
        state = self.embed(rounds)
        for depth, layer in enumerate(self.layers):
            state = state + layer(_with_neighbours(self._activity(state), min(2 << depth, _LONGEST_REACH)))
        by_cell = self.readout(_with_neighbours(self._activity(state), 1)) + self.skip(rounds)
        by_part = functional.pad(by_cell.flatten(1), (0, 1)).index_select(1, self.parts.flatten())
        return by_part.unflatten(1, self.parts.shape).sum(2)

    def for_rounds(self, problem: Problem) -> "SteeredNetwork | None":
        problem = copy.copy(problem)
        problem.period = self.problem.period  # Its inputs are those of its training.
        with suppress(UnsupportedProblemError):
            network = SteeredNetwork(problem, self.keys, has_labels=True)
            own, new = self.vocabulary, network.vocabulary
            if (own.detectors, own.inputs) == (new.detectors, new.inputs):
                network.load_state_dict(self.weights_for(new.faults, self.state_dict()))
                return network
        return None

    def weights_for(self, kinds: list[str], weights: dict[str, Any]) -> dict[str, Tensor]:
        """Rearrange its weights for the kinds of fault that another length has. A new kind is not shifted."""
        if kinds == self.vocabulary.faults:
            return weights
        row_of = {kind: row for row, kind in enumerate(self.vocabulary.faults)}
        rows, weights = [row_of.get(kind, len(row_of)) for kind in kinds], dict(weights)
        for name in ("readout.weight", "readout.bias", "skip.weight"):
            weights[name] = torch.cat([weights[name], torch.zeros_like(weights[name][:1])])[rows]
        return weights

    def _activity(self, state: Tensor) -> Tensor:
        return self.drop(self.activate(state.clone()))


def _parts(problem: Problem, head: OddsHead) -> list[tuple[Symptom, ...]]:
    """Return each of the head's faults as its edges. A fault that does not split stands for itself."""
    split: dict[Symptom, Any] = {}
    if head.sector.graph is None:
        with suppress(UnsupportedProblemError):
            split = {combine(edges): edges for edges in decomposition_of(without_inversions(problem)).faults}
    return [split.get(fault, (fault,)) for fault in head.sector.faults]


def _times(rounds: int, period: int) -> Tensor:
    """Return, for each round, whether it is the first, whether it is the last, and where it lies in the period."""
    time = np.arange(rounds)[:, None]
    return torch.from_numpy(np.hstack([time == [0, rounds - 1], time % period == np.arange(1, period)])).float()


def _with_neighbours(rounds: Tensor, reach: int) -> Tensor:
    """Put beside each round the two that lie `reach` before and after it.

    A linear layer on the result is a convolution.
    """
    padded, count = functional.pad(rounds, (0, 0, reach, reach)), rounds.shape[1]
    return torch.cat([padded[:, :count], rounds, padded[:, 2 * reach :]], dim=2)
