"""A convolution over the rounds that steers a sum over faults; `odds.py` says how.

It is dense over a round's detectors, and gives a shift for each kind of edge in each round, so its weights do not
depend on the rounds. A fault of several edges gets the sum of their shifts. Its last layers start at zero, so before
training the decoder is the plain sum.

Its compact form has two convolutions, of five and three rounds, and sums only the observables' sector. The network
alone must then bring in the other detectors, which suits a chip whose correlations are not those of its model.
"""

import copy
from contextlib import suppress
from dataclasses import fields, replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional

from hhqec.base.arrays import padded
from hhqec.base.errors import UnsupportedProblemError
from hhqec.models.builtin import likelihood
from hhqec.models.fitted_leaks import FittedLeaks
from hhqec.models.network import as_input
from hhqec.models.odds import OddsNetwork, way_to_learn
from hhqec.problems.faults import Symptom, combine
from hhqec.problems.inversions import without_inversions
from hhqec.problems.problem import Problem
from hhqec.steering.head import OddsHead
from hhqec.steering.layout import Layout
from hhqec.steering.sector import decomposition_of
from hhqec.transmons.sites import sites_of

_LONGEST_REACH = 8


class _Vocabulary(NamedTuple):
    """What a network's weights refer to in each round: the kinds of detector, all inputs, and the kinds of fault."""

    detectors: list[str]
    inputs: int
    faults: list[str]


class SteeredNetwork(OddsNetwork):
    """`keys` are those of `model=steered`. With `leak_chances`, its sum also follows the `leaks` that a fit finds."""

    method = "steered network"
    sources: Tensor
    times: Tensor
    parts: Tensor

    def __init__(self, problem: Problem, keys: Any, *, has_labels: bool) -> None:
        leaks, compact = bool(keys.leak_chances), bool(keys.compact)
        head = OddsHead(problem, beliefs=keys.beliefs and not compact, leaks=leaks, whole=not compact)
        keys = replace(keys, learns_from=keys.learns_from or way_to_learn(head, has_labels=has_labels))
        if keys.learns_from != "faults":
            way_to_learn(head, has_labels=False)  # It refuses a problem that neither the sum nor the matcher takes.
        super().__init__(problem, keys)
        assert keys.width and keys.depth and keys.learns_from
        self.steer(head, keys.learns_from)
        self.leaks = FittedLeaks(problem) if leaks else None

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
        self._first_reaches = (1, 2) if compact else (1,)
        features = (1 + 2 * len(self._first_reaches)) * (slots + self.times.shape[1])
        self.embed = nn.Linear(features, width)
        self.activate, self.drop = keys.nonlinearity(), nn.Dropout(keys.dropout or 0)
        self.layers = nn.ModuleList(nn.Linear(3 * width, width) for _ in range(0 if compact else keys.depth - 1))
        self.readout, self.skip = nn.Linear(3 * width, kinds), nn.Linear(features, kinds, bias=False)
        for weights in (*self.readout.parameters(), self.skip.weight):
            nn.init.zeros_(weights)

    def idle_keys(self, *, fixed_shots: bool) -> set[str]:
        return {"graph_width", "graph_depth", *(each.name for each in fields(likelihood.Keys))}

    @property
    def finds_leaks(self) -> bool:
        return self.leaks is not None

    def leak_chances(self, shots: Tensor) -> Tensor:
        assert self.leaks is not None
        return self.leaks.beliefs(shots)

    def base(self, shots: Tensor) -> Tensor:
        return self.head.base(shots, None if self.leaks is None else self.leaks(shots))

    def shifts(self, inputs: Tensor) -> Tensor:
        events = functional.pad(as_input(inputs, self), (0, 1))[:, self.sources]
        rounds = _with_neighbours(
            torch.cat([events, self.times.expand(events.shape[0], -1, -1)], dim=2), *self._first_reaches
        )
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
            if (own.detectors, own.inputs) == (new.detectors, new.inputs) and self._has_qubits_of(network):
                network.load_state_dict(self.weights_for(new.faults, self.state_dict()))
                return network
        return None

    def _has_qubits_of(self, other: "SteeredNetwork") -> bool:
        return self.leaks is None or sites_of(self.problem).qubits == sites_of(other.problem).qubits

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


def _with_neighbours(rounds: Tensor, *reaches: int) -> Tensor:
    """Put beside each round those that lie each of the `reaches` before and after it.

    A linear layer on the result is a convolution.
    """
    most, count = max(reaches), rounds.shape[1]
    padded, offsets = functional.pad(rounds, (0, 0, most, most)), sorted({0, *reaches, *(-each for each in reaches)})
    return torch.cat([padded[:, most + offset : most + offset + count] for offset in offsets], dim=2)
