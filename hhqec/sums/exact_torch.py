"""The exact sum in a few tensor operations for each detector, for a GPU and for ONNX.

The faults of a step are taken in *groups*, each of which can flip at most 2^rank different sets of bits. The state is
laid out in rows that the group's faults only permute, so folding the whole group in is one product with a small
matrix. Those matrices are made for all groups at once. Only positive numbers are added, so small odds stay exact.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from hhqec.base.precision import exact_product, no_autocast
from hhqec.sums.schedule import Schedule

# A higher rank means fewer operations, on larger matrices.
_RANKS, _GROUPS_PER_STEP = (3, 4, 5, 6), 2.5


class _Group(NamedTuple):
    """Some channels of one step, each as a range of the schedule's faults. `basis` spans their masks."""

    step: int
    basis: list[int]
    channels: list[range]


class _Slot(NamedTuple):
    """The k-th channel of every group. Groups that have none get the rate past the last, which is zero."""

    faults: Tensor  # (groups, faults of a channel)
    sources: Tensor  # (groups, faults of a channel, 2^rank): where each fault takes a row's entry from


class _Move(NamedTuple):
    """A rearrangement of the state, as the source of each new entry.

    If it closes a `detector`, it has a row for each of that one's values.
    """

    sources: Tensor
    detector: int | None


class TorchSum:
    """The tables of one schedule on one device."""

    def __init__(self, schedule: Schedule, classes: int, device: torch.device) -> None:
        for rank in _RANKS:
            groups = _groups(schedule, rank)
            if len(groups) <= _GROUPS_PER_STEP * len(schedule.detectors):
                break
        self._rank = rank = max(len(group.basis) for group in groups)
        self._slots = [_Slot(*(part.to(device) for part in slot)) for slot in _slots(schedule, groups, rank)]
        self._moves = _moves(schedule, groups, rank, classes, device)
        places = torch.arange(1 << rank, device=device)
        self._differences, self._groups = (places[:, None] ^ places).flatten(), len(groups)

    def numbers_per_shot(self, *, own_rates: bool) -> int:
        """Return an upper bound on the numbers that one shot holds at once, when no gradient is taken.

        A shot with rates of its own also has a matrix of its own for each group, and those far outweigh its state.
        """
        state = max(move.sources.shape[-1] for move in self._moves)
        # A move holds two states and their quotient, and a table of 64-bit indices that is as long.
        numbers = 5 * state + 4 * len(self._moves)
        if own_rates:
            rows = self._groups << self._rank
            longest_channel = max((slot.faults.shape[1] for slot in self._slots), default=1)
            numbers += (rows << self._rank) + (3 + 2 * longest_channel) * rows
        return numbers

    def __call__(self, detectors: Tensor, rates: Tensor) -> Tensor:
        """Return each shot's log-probabilities of the logical classes.

        `rates` has one row for all shots, or one for each.
        """
        with no_autocast(rates.device):
            return self._sum((detectors != 0).long().unbind(1), self._matrices(rates))

    def _sum(self, fired: tuple[Tensor, ...], matrices: tuple[Tensor, ...]) -> Tensor:
        shots, tiny = fired[0].shape[0], torch.finfo(matrices[0].dtype).tiny
        # The state always ends in a zero, which newly opened bits are filled from.
        state, totals = functional.pad(matrices[0].new_ones(shots, 1), (0, 1)), []
        for move, matrix in zip(self._moves, [*matrices, None], strict=True):
            if move.detector is None:
                state = state.index_select(1, move.sources)
            else:
                state = state.gather(1, move.sources.index_select(0, fired[move.detector]))
                totals.append(state.detach().sum(1, keepdim=True).clamp(min=tiny))
                state = state / totals[-1]
            if matrix is not None:
                state = _by_rows(state, matrix)
        possible, log_scale = state > 0, torch.cat(totals, dim=1).log().sum(1, keepdim=True)
        return torch.where(possible, torch.where(possible, state, 1).log() + log_scale, -torch.inf)

    def _matrices(self, rates: Tensor) -> tuple[Tensor, ...]:
        """Return a matrix for each group: the chance that its faults take one entry of a row to another."""
        rates, size = functional.pad(rates, (0, 1)), 1 << self._rank
        flips = functional.pad(rates.new_ones(rates.shape[0], self._groups, 1), (0, size - 1))
        for slot in self._slots:
            chances = rates[:, slot.faults, None]
            moved = flips.flatten(1)[:, slot.sources]
            flips = flips * (1 - chances.sum(2)).clamp(min=0) + (chances * moved).sum(2)
        matrices = flips.index_select(2, self._differences).unflatten(2, (size, size))
        return matrices[0].unbind(0) if isinstance(rates.shape[0], int) and len(rates) == 1 else matrices.unbind(1)


def _by_rows(state: Tensor, matrix: Tensor) -> Tensor:
    """Multiply each of the state's rows by the matrix. There may be one matrix for each shot."""
    if matrix.ndim == 3:
        return exact_product(state.unflatten(1, (-1, matrix.shape[1])), matrix).flatten(1)
    return exact_product(state.reshape(-1, len(matrix)), matrix).view(-1, state.shape[1])


def _extended(basis: list[int], masks: list[int]) -> list[int]:
    """Return the basis, extended by as many of the masks as it takes to span them all."""
    extended: list[int] = []
    reduced: list[int] = []
    for mask in [*basis, *masks]:
        rest = mask
        for vector in reduced:
            rest = min(rest, rest ^ vector)
        if rest:
            extended.append(mask)
            reduced.append(rest)
    return extended


def _span(basis: list[int]) -> np.ndarray:
    """Return every sum of the basis vectors. Bit k of the index selects vector k."""
    sums = np.zeros(1, np.int64)
    for vector in basis:
        sums = np.concatenate([sums, sums ^ vector])
    return sums


def _groups(schedule: Schedule, rank: int) -> list[_Group]:
    """Group each step's channels, into one group at least.

    A channel joins the first one that then stays within the rank.
    """
    groups: list[_Group] = []
    for step in range(len(schedule.detectors)):
        own = [_Group(step, [], [])]
        for channel in range(schedule.channel_starts[step], schedule.channel_starts[step + 1]):
            faults = range(schedule.fault_starts[channel], schedule.fault_starts[channel + 1])
            masks = schedule.masks[faults].tolist()
            fitting = (each for each in own if not each.basis or len(_extended(each.basis, masks)) <= rank)
            if (group := next(fitting, None)) is None:
                own.append(group := _Group(step, [], []))
            group.basis[:] = _extended(group.basis, masks)
            group.channels.append(faults)
        groups += own
    return groups


def _slots(schedule: Schedule, groups: list[_Group], rank: int) -> list[_Slot]:
    spans, slots = [_span(group.basis).tolist() for group in groups], []
    longest_first = [sorted(group.channels, key=len, reverse=True) for group in groups]
    for k in range(max(map(len, longest_first))):
        channels = [each[k] if k < len(each) else range(0) for each in longest_first]
        faults = np.full((len(groups), max(map(len, channels))), len(schedule.faults))
        shifts = np.zeros_like(faults)
        for row, channel in enumerate(channels):
            faults[row, : len(channel)] = schedule.faults[channel]
            shifts[row, : len(channel)] = [spans[row].index(mask) for mask in schedule.masks[channel].tolist()]
        sources = (np.arange(len(groups))[:, None, None] << rank) + (shifts[:, :, None] ^ np.arange(1 << rank))
        slots.append(_Slot(torch.from_numpy(faults), torch.from_numpy(sources)))
    return slots


class _Layout(NamedTuple):
    """A state of `size` values. Each row is a coset of the span of `basis`, padded to `row` entries."""

    size: int
    basis: tuple[int, ...]
    row: int

    def values(self) -> np.ndarray:
        """Return the value of the bits at each place, or -1 where the state is zero, as all of its last row is."""
        units = [1 << k for k in range(self.size.bit_length() - 1)]
        cosets = _span(_extended(list(self.basis), units)).reshape(-1, 1 << len(self.basis))
        return np.pad(cosets, ((0, 1), (0, self.row - cosets.shape[1])), constant_values=-1).ravel()


def _moves(schedule: Schedule, groups: list[_Group], rank: int, classes: int, device: torch.device) -> list[_Move]:
    """Return a move into each group's layout, and one out of the last.

    Rounds repeat, so most of their tables are shared.
    """
    layouts = [_Layout(int(schedule.step_sizes[group.step]), tuple(group.basis), 1 << rank) for group in groups]
    layouts = [_Layout(1, (), 1), *layouts, _Layout(classes, (), 1)]
    steps = [0, *(group.step for group in groups), len(schedule.detectors)]
    tables: dict[tuple[_Layout, _Layout, int | None], Tensor] = {}
    moves = []
    for k in range(len(groups) + 1):
        closes = steps[k + 1] > steps[k]
        key = layouts[k], layouts[k + 1], int(schedule.closing_bits[steps[k]]) if closes else None
        if key not in tables:
            tables[key] = torch.from_numpy(_sources(*key)).to(device)
        moves.append(_Move(tables[key], int(schedule.detectors[steps[k]]) if closes else None))
    moves[-1] = moves[-1]._replace(sources=moves[-1].sources[:, :classes])
    return moves


def _sources(before: _Layout, after: _Layout, closing_bit: int | None) -> np.ndarray:
    held, wanted = before.values(), after.values()
    zero, places = len(held) - 1, np.empty(before.size, np.int64)
    places[held[held >= 0]] = np.flatnonzero(held >= 0)
    exists = (wanted >= 0) & (wanted < (before.size if closing_bit is None else before.size // 2))
    if closing_bit is not None:
        quiet = wanted + (wanted & -(1 << closing_bit))
        wanted = np.stack([quiet, quiet + (1 << closing_bit)])
    return np.where(exists, places[wanted * exists], zero)
