"""A convolution over the rounds that steers a sum over faults; `models/odds.py` says how.

It is dense over a round's detectors, and gives a shift for each kind of edge in each round, so its weights do not
depend on the rounds. A fault of several edges gets the sum of their shifts. Its last layers start at zero, so before
training the decoder is the plain sum.

On a fixed set of shots, the rates are fitted first, and held-out shots decide whether the network stays.
"""

from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional

from hhqec.base.errors import UnsupportedProblemError, check_choice, check_probability
from hhqec.base.progress import say
from hhqec.base.typed import filled
from hhqec.decoders.trained import TrainedDecoder
from hhqec.models.builtin import likelihood
from hhqec.models.contest import Contest
from hhqec.models.network import Course, LayerKeys, Network, as_input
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
    """Those of the likelihood model are for the fit that comes first, on a fixed set of shots."""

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
    return _FitFirst(likelihood.build(problem, keys).problem, filled(keys, **_FIXED))


class _FitFirst(likelihood.LikelihoodNetwork):
    def learn(self, course: Course) -> TrainedDecoder:
        fit = super().learn(course)
        assert course.held_out is not None
        if not course.held_out.observables.shape[1]:
            return fit
        try:
            network = SteeredNetwork(fit.problem, self.keys, has_labels=False)
        except UnsupportedProblemError as error:
            say(f"No network is tried. {str(error).partition('. ')[0].rstrip('.')}.")
            return fit
        reasons, steered = list(fit.provenance.reasons), network.learn(course)
        steered.provenance = replace(fit.provenance, reasons=reasons + steered.provenance.reasons)
        contest = Contest(course.held_out, "no network", fit)
        if steered.network.trust:
            contest.enter("the steered network", steered)
        return contest.winner()


class SteeredNetwork(OddsNetwork):
    method = "steered network"
    sources: Tensor
    ends: Tensor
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
        self.vocabulary = layout.detectors.kinds, table.kinds, slots
        cell_of, no_cell = dict(zip(edges, table.cells.tolist(), strict=True)), rounds * len(table.kinds)
        longest = max(map(len, parts), default=1)
        cells = [[cell_of[edge] for edge in fault] + [no_cell] * (longest - len(fault)) for fault in parts]
        self.register_buffer("sources", torch.from_numpy(columns), persistent=False)
        self.register_buffer("ends", _ends(rounds), persistent=False)
        self.register_buffer("parts", torch.tensor(cells, dtype=torch.int64).reshape(-1, longest), persistent=False)

        width, kinds = keys.width, max(1, len(table.kinds))
        self.embed, self.activate, self.drop = (
            nn.Linear(3 * (slots + 2), width),
            keys.nonlinearity(),
            nn.Dropout(keys.dropout or 0),
        )
        self.layers = nn.ModuleList(nn.Linear(3 * width, width) for _ in range(keys.depth - 1))
        self.readout, self.skip = nn.Linear(3 * width, kinds), nn.Linear(3 * (slots + 2), kinds, bias=False)
        for weights in (*self.readout.parameters(), self.skip.weight):
            nn.init.zeros_(weights)

    def shifts(self, inputs: Tensor) -> Tensor:
        events = functional.pad(as_input(inputs, self), (0, 1))[:, self.sources]
        rounds = _with_neighbours(torch.cat([events, self.ends.expand(events.shape[0], -1, -1)], dim=2), 1)
        state = self.embed(rounds)
        for depth, layer in enumerate(self.layers):
            state = state + layer(_with_neighbours(self._activity(state), min(2 << depth, _LONGEST_REACH)))
        by_cell = self.readout(_with_neighbours(self._activity(state), 1)) + self.skip(rounds)
        return (
            functional.pad(by_cell.flatten(1), (0, 1))
            .index_select(1, self.parts.flatten())
            .unflatten(1, self.parts.shape)
            .sum(2)
        )

    def for_rounds(self, problem: Problem) -> OddsNetwork | None:
        with suppress(UnsupportedProblemError):
            network = SteeredNetwork(problem, self.keys, has_labels=True)
            if network.vocabulary == self.vocabulary:
                network.load_state_dict(self.state_dict())
                return network
        return None

    def _activity(self, state: Tensor) -> Tensor:
        return self.drop(self.activate(state.clone()))


def _parts(problem: Problem, head: OddsHead) -> list[tuple[Symptom, ...]]:
    """Each of the head's faults as its edges. A fault that does not split stands for itself."""
    split: dict[Symptom, Any] = {}
    if head.sector.graph is None:
        with suppress(UnsupportedProblemError):
            split = {combine(edges): edges for edges in decomposition_of(without_inversions(problem)).faults}
    return [split.get(fault, (fault,)) for fault in head.sector.faults]


def _ends(rounds: int) -> Tensor:
    """(rounds, 2): whether each is the first, and whether the last."""
    return torch.from_numpy(np.arange(rounds)[:, None] == [0, rounds - 1]).float()


def _with_neighbours(rounds: Tensor, reach: int) -> Tensor:
    """Beside each round, those so far before and after it. A linear layer on this is a convolution."""
    padded, count = functional.pad(rounds, (0, 0, reach, reach)), rounds.shape[1]
    return torch.cat([padded[:, :count], rounds, padded[:, 2 * reach :]], dim=2)
