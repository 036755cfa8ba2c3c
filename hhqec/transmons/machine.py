"""Running a program of `program.py` on a device. Its rare events are drawn beforehand, as in `problems/sampler.py`."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from hhqec.base.arrays import padded
from hhqec.problems.sampler import alias_table, draw_events, generator_on
from hhqec.transmons.machine_cpu import CompiledMachine
from hhqec.transmons.program import ONE, SPARE, Program


class _EventTables(NamedTuple):
    """A program's tables on a device. `keep`, `alias` and `sets` have a line for each outcome of each channel."""

    keep: Tensor
    alias: Tensor
    sets: Tensor
    coins: Tensor
    outputs: Tensor


class Machine:
    """Runs a program on `device`, and gives the rows `outputs`. `boost` multiplies the rate of every event."""

    def __init__(self, program: Program, outputs: Sequence[int], device: torch.device, boost: float = 1.0) -> None:
        self._program, self._outputs, self._device, self._boost = program, outputs, device, boost
        self.events_per_shot = float(sum(rate for rate, _ in _outcomes(program, boost)))
        if device.type == "cpu":
            self._compiled = CompiledMachine(program, outputs, boost)
        else:
            self.prepare_torch()

    def run(self, shots: int, seed: int) -> Tensor:
        """Return the output rows for so many shots, as uint8 (shots, outputs)."""
        is_cpu = self._device.type == "cpu"
        return torch.from_numpy(self._compiled.run(shots, seed)) if is_cpu else self.in_torch(shots, seed)

    def prepare_torch(self) -> None:
        def moved(array: np.ndarray) -> Tensor:
            return torch.from_numpy(np.ascontiguousarray(array)).to(self._device)

        rates, sets = zip(*_outcomes(self._program, self._boost), strict=True)
        lists = (np.array(each, np.int64) for each in (padded(sets, SPARE), self._program.coins, self._outputs))
        self._tables = _EventTables(*map(moved, (*alias_table(np.array(rates)), *lists)))
        self._levels = [moved(level.T).unbind() for level in _levels(np.array(self._program.steps, np.int64))]

    def in_torch(self, shots: int, seed: int) -> Tensor:
        """Run the program in tensor operations. No shape depends on the device's results, so nothing waits for them."""
        keep, alias, sets, coins, outputs = self._tables
        words, device = -(-shots // 64), self._device
        generator = generator_on(device, seed)
        state = torch.zeros(self._program.rows, words, dtype=torch.int64, device=device)
        state[ONE].fill_(-1)
        state[coins] = torch.randint(-(2**63), 2**63 - 1, (len(coins), words), device=device, generator=generator)

        shot, outcome = draw_events(keep, alias, self.events_per_shot, shots, seed, generator)
        rows = sets[outcome]
        # Only a channel's first event in a shot counts. Then no bit is set twice, and adding them is safe.
        keys, order = (rows[:, 0] * shots + shot).sort(stable=True)
        counts = torch.ones_like(shot).scatter_(0, order[1:], (keys[1:] != keys[:-1]).long())
        bits = (counts << (shot & 63))[:, None].expand_as(rows)
        state.view(-1).index_add_(0, (rows * words + (shot >> 6)[:, None]).flatten(), bits.flatten())

        for targets, firsts, seconds in self._levels:
            state[targets] ^= state[firsts] & state[seconds]
        unpacked = (state[outputs, :, None] >> torch.arange(64, device=device)) & 1
        return unpacked.flatten(1)[:, :shots].T.to(torch.uint8).contiguous()


def _outcomes(program: Program, boost: float) -> Iterator[tuple[float, list[int]]]:
    """Yield each outcome's rate, and the rows that it sets, of which the first is its channel's own.

    A first outcome that never happens keeps the tables from being empty.
    """
    yield 0.0, [SPARE]
    for happened, outcomes in program.channels:
        total = sum(p for p, _ in outcomes)
        for p, rows in outcomes:
            yield -np.log1p(-min(total, 1 - 1e-12)) * p / total * boost, [happened, *rows]


def _levels(steps: np.ndarray) -> list[np.ndarray]:
    """Group the steps that can run together. A group reads all its rows before it writes any."""
    written: dict[int, int] = {}
    read: dict[int, int] = {}
    levels = []
    for target, first, second in steps.tolist():
        level = max(read.get(target, 0), *(written.get(row, -1) + 1 for row in (target, first, second)))
        written[target] = level
        read.update({row: max(level, read.get(row, 0)) for row in (first, second)})
        levels.append(level)
    return np.split(steps[np.argsort(levels, kind="stable")], np.cumsum(np.bincount(levels))[:-1])
