"""A machine that runs many shots at once, one in each bit of a row of words.

Its one instruction is `target ^= first & second`. All chance comes from rows that are filled beforehand: with fair
coins, or with the rare events of channels, which are drawn as in `problems/sampler.py`.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from hhqec.base.jit import kernel
from hhqec.problems.sampler import alias_table

# Row 0 holds ones. Row 1 takes the writes that pad a table.
ONE, _SPARE = 0, 1
# A CPU takes this many words of each row at a time, so that the rows stay in its cache.
_WORDS = 8
# An outcome's probability, and the rows that it sets.
Outcome = tuple[float, Sequence[int]]


class Program:
    """Built step by step. A new row holds zeros."""

    def __init__(self) -> None:
        self.rows = 2
        self.steps: list[tuple[int, int, int]] = []
        self.coins: list[int] = []
        self.channels: list[tuple[int, Sequence[Outcome]]] = []

    def row(self) -> int:
        self.rows += 1
        return self.rows - 1

    def coin(self) -> int:
        self.coins.append(self.row())
        return self.coins[-1]

    def channel(self, outcomes: Sequence[Outcome]) -> int:
        """At most one outcome happens, and no other channel may set its rows. The result says whether one did."""
        self.channels.append((happened := self.row(), outcomes))
        return happened

    def xor(self, target: int, first: int, second: int = ONE) -> None:
        self.steps.append((target, first, second))

    def copy(self, source: int) -> int:
        self.xor(target := self.row(), source)
        return target

    def clear(self, target: int, where: int = ONE) -> None:
        self.xor(target, target, where)

    def set(self, target: int, where: int) -> None:
        self.clear(target, where)
        self.xor(target, where)


class _Tables(NamedTuple):
    """`keep`, `alias` and `sets` have a line for each outcome. The first row that it sets is its channel's own."""

    keep: np.ndarray
    alias: np.ndarray
    sets: np.ndarray
    coins: np.ndarray
    steps: np.ndarray
    outputs: np.ndarray


class Machine:
    """Runs a program on `device`, and gives the rows `outputs`. `boost` multiplies the rate of every event."""

    def __init__(self, program: Program, outputs: Sequence[int], device: torch.device, boost: float = 1.0) -> None:
        self._rows, self._device = program.rows, device
        rates, sets = [0.0], [[_SPARE]]
        for happened, outcomes in program.channels:
            total = sum(p for p, _ in outcomes)
            for p, rows in (outcome for outcome in outcomes if outcome[0] > 0):
                rates.append(-np.log1p(-min(total, 1 - 1e-12)) * p / total * boost)
                sets.append([happened, *rows])
        self.events_per_shot, longest = float(sum(rates)), max(map(len, sets))
        padded = [[*rows, *[_SPARE] * (longest - len(rows))] for rows in sets]
        lists = (np.array(each, np.uint32) for each in (padded, program.coins, program.steps, outputs))
        self._tables = _Tables(*alias_table(np.array(rates)), *lists)
        if device.type != "cpu":
            self.prepare_torch()

    def run(self, shots: int, seed: int) -> Tensor:
        """uint8 (shots, outputs)."""
        if self._device.type != "cpu":
            return self.in_torch(shots, seed)
        results = np.empty((shots, len(self._tables.outputs)), np.uint8)
        state = np.empty((self._rows, _WORDS), np.uint64)
        _run(results, state, np.random.Generator(np.random.SFC64(seed)), self.events_per_shot, self._tables)
        return torch.from_numpy(results)

    def prepare_torch(self) -> None:
        def moved(array: np.ndarray) -> Tensor:
            return torch.from_numpy(array.astype(np.int64) if array.dtype == np.uint32 else array).to(self._device)

        self._tensors = [*map(moved, self._tables)]
        self._levels = [moved(np.ascontiguousarray(level.T)).unbind() for level in _levels(self._tables.steps)]

    def in_torch(self, shots: int, seed: int) -> Tensor:
        """No shape depends on the device's results, so nothing waits for them."""
        keep, alias, sets, coins, _, outputs = self._tensors
        words, device = -(-shots // 64), self._device
        generator = None if device.type == "meta" else torch.Generator(device).manual_seed(seed)
        state = torch.zeros(self._rows, words, dtype=torch.int64, device=device)
        state[ONE].fill_(-1)
        state[coins] = torch.randint(-(2**63), 2**63 - 1, (len(coins), words), device=device, generator=generator)

        events = int(np.random.default_rng(seed).poisson(self.events_per_shot * shots))
        uniform = torch.rand(3, events, dtype=torch.float64, device=device, generator=generator)
        shot, outcome = (uniform[0] * shots).long(), (uniform[1] * len(keep)).long()
        rows = sets[torch.where(uniform[2] < keep[outcome], outcome, alias[outcome])]
        # Only a channel's first event in a shot counts. Then no bit is set twice, and adding them is safe.
        keys, order = (rows[:, 0] * shots + shot).sort(stable=True)
        counts = torch.ones_like(shot).scatter_(0, order[1:], (keys[1:] != keys[:-1]).long())
        bits = (counts << (shot & 63))[:, None].expand_as(rows)
        state.view(-1).index_add_(0, (rows * words + (shot >> 6)[:, None]).flatten(), bits.flatten())

        for targets, firsts, seconds in self._levels:
            state[targets] ^= state[firsts] & state[seconds]
        unpacked = (state[outputs, :, None] >> torch.arange(64, device=device)) & 1
        return unpacked.flatten(1)[:, :shots].T.to(torch.uint8).contiguous()


def _levels(steps: np.ndarray) -> list[np.ndarray]:
    """Groups of steps that can run together, since a group reads all its rows before it writes any."""
    written: dict[int, int] = {}
    read: dict[int, int] = {}
    levels = []
    for target, first, second in steps.tolist():
        level = max(read.get(target, 0), *(written.get(row, -1) + 1 for row in (target, first, second)))
        written[target] = level
        read.update({row: max(level, read.get(row, 0)) for row in (first, second)})
        levels.append(level)
    return np.split(steps[np.argsort(levels, kind="stable")], np.cumsum(np.bincount(levels))[:-1])


@kernel
def _run(results: np.ndarray, state: np.ndarray, generator: np.random.Generator, rate: float, tables: _Tables) -> None:
    keep, alias, sets, coins, steps, outputs = tables
    counter, one = np.uint64(generator.integers(0, 1 << 62)), np.uint64(1)
    for start in range(0, len(results), 64 * _WORDS):
        shots = min(64 * _WORDS, len(results) - start)
        state.fill(0)
        for word in range(_WORDS):
            state[ONE, word] = ~np.uint64(0)
        for row in coins:
            for word in range(_WORDS):
                # SplitMix64, since numba reaches NumPy's generator only through a call for each word.
                counter += np.uint64(0x9E3779B97F4A7C15)
                mixed = (counter ^ (counter >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
                mixed = (mixed ^ (mixed >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
                state[row, word] = mixed ^ (mixed >> np.uint64(31))

        for _ in range(generator.poisson(rate * shots)):
            shot, draw = int(generator.random() * shots), generator.random() * len(keep)
            first = int(draw)
            outcome = first + (draw - first >= keep[first]) * (alias[first] - first)
            word = shot >> 6
            bit = (one << np.uint64(shot & 63)) & ~state[sets[outcome, 0], word]
            for k in range(sets.shape[1]):
                state[sets[outcome, k], word] |= bit

        for step in range(len(steps)):
            target, left, right = steps[step, 0], steps[step, 1], steps[step, 2]
            for word in range(_WORDS):
                state[target, word] ^= state[left, word] & state[right, word]

        for shot in range(shots):
            word, place = shot >> 6, np.uint64(shot & 63)
            for column in range(len(outputs)):
                results[start + shot, column] = (state[outputs[column], word] >> place) & one
