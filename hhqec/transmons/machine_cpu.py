"""Running a program on a CPU, with its rows kept in the processor's cache.

A row gets a *slot* only from its first use to its last, and coins and events are drawn as the steps reach them. An
event that would only be copied into another row flips that row itself.
"""

from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from hhqec.base.arrays import padded
from hhqec.base.jit import kernel
from hhqec.transmons.program import ONE, SPARE, Program

_WORDS = 64
_STEP, _ZEROS, _COINS = range(3)


class _OperationTables(NamedTuple):
    """A compiled program. All tables but the first two have a line for each outcome, in the order of time."""

    operations: np.ndarray  # a kind and three slots
    outputs: np.ndarray
    rates: np.ndarray
    channels: np.ndarray
    times: np.ndarray  # the operation before which it happens
    flips: np.ndarray


class CompiledMachine:
    def __init__(self, program: Program, outputs: Sequence[int], boost: float) -> None:
        self._slots, self._free, self._count = {ONE: ONE, SPARE: SPARE}, list[int](), 2
        self._coins, self._operations = set(program.coins), list[tuple[int, int, int, int]]()
        self._outcomes: list[tuple[float, int, int, list[int]]] = []
        uses = Counter(row for step in program.steps for row in step) + Counter(outputs)
        last_use = {row: time for time, step in enumerate(program.steps) for row in step}
        last_use |= dict.fromkeys([ONE, *outputs], len(program.steps))
        owners = {row: k for k, channel in enumerate(program.channels) for row in channel.rows() if uses[row]}
        copies = {a: target for target, a, b in program.steps if a in owners and uses[a] == 1 and b == ONE}

        drawn = set()
        for time, step in enumerate(program.steps):
            for number in (owners[row] for row in step if row in owners and owners[row] not in drawn):
                drawn.add(number)
                channel, left = program.channels[number], 1.0
                for p, rows in channel.outcomes:
                    flipped = [self._slot(copies.get(row, row)) for row in (channel.happened, *rows) if uses[row]]
                    # An outcome counts only in the shots that the channel's earlier ones have left alone.
                    rate = -np.log1p(-min(p / max(left, 1e-300), 1 - 1e-12)) * boost
                    self._outcomes.append((rate, number, len(self._operations), flipped))
                    left -= p
            if step[1] not in copies:
                target, first, second = map(self._slot, step)
                self._operations.append((_STEP, target, first, second))
            self._free += [self._slots.pop(row) for row in set(step) if last_use[row] == time and row in self._slots]

        slots = np.array([*map(self._slot, outputs)], np.uint32)
        rates, channels, times, flips = zip(*self._outcomes, (0.0, -1, len(self._operations), [SPARE]), strict=True)
        operations, flipped_slots = np.array(self._operations, np.uint32), padded(flips, SPARE).astype(np.uint32)
        self._tables = _OperationTables(operations, slots, *map(np.array, (rates, channels, times, flipped_slots)))

    def run(self, shots: int, seed: int) -> np.ndarray:
        results, state = np.empty((shots, len(self._tables.outputs)), np.uint8), np.empty((self._count, _WORDS), "u8")
        _run(results, state, np.random.Generator(np.random.SFC64(seed)), self._tables)
        return results

    def _slot(self, row: int) -> int:
        if row not in self._slots:
            self._slots[row] = self._free.pop() if self._free else self._count
            self._count = max(self._count, self._slots[row] + 1)
            self._operations.append((_COINS if row in self._coins else _ZEROS, self._slots[row], 0, 0))
        return self._slots[row]


@kernel
def _run(results: np.ndarray, state: np.ndarray, generator: np.random.Generator, tables: _OperationTables) -> None:
    operations, outputs, rates, channels, times, flips = tables
    counter, one = np.uint64(generator.integers(0, 1 << 62)), np.uint64(1)
    last_channel, column_words = np.empty(64 * _WORDS, np.int32), np.empty(len(outputs), np.uint64)
    state[ONE] = ~np.uint64(0)
    for start in range(0, len(results), 64 * _WORDS):
        shots, done = min(64 * _WORDS, len(results) - start), 0
        last_channel.fill(-1)
        position = generator.standard_exponential()
        for outcome in range(len(rates)):
            for index in range(done, times[outcome]):
                kind, target = operations[index, 0], operations[index, 1]
                if kind == _STEP:
                    first, second = operations[index, 2], operations[index, 3]
                    for word in range(_WORDS):
                        state[target, word] ^= state[first, word] & state[second, word]
                    continue
                for word in range(_WORDS):
                    state[target, word] = 0
                for word in range(_WORDS if kind == _COINS else 0):
                    # SplitMix64, since numba reaches NumPy's generator only through a call for each word.
                    counter += np.uint64(0x9E3779B97F4A7C15)
                    mixed = (counter ^ (counter >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
                    mixed = (mixed ^ (mixed >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
                    state[target, word] = mixed ^ (mixed >> np.uint64(31))
            done = times[outcome]

            # The outcomes lie end to end on a line, each with its shots in a row, and events fall evenly on it.
            length, scale = rates[outcome] * shots, 1 / rates[outcome]
            while position < length:
                shot = np.uint64(min(int(position * scale), shots - 1))
                position += generator.standard_exponential()
                if last_channel[shot] != channels[outcome]:
                    last_channel[shot] = channels[outcome]
                    for k in range(flips.shape[1]):
                        state[flips[outcome, k], shot >> np.uint64(6)] ^= one << (shot & np.uint64(63))
            position -= length

        for lane in range(shots):
            if lane & 63 == 0:
                for column in range(len(outputs)):
                    column_words[column] = state[outputs[column], lane >> 6]
            row, place = results[start + lane], np.uint64(lane & 63)
            for column in range(len(outputs)):
                row[column] = (column_words[column] >> place) & one
