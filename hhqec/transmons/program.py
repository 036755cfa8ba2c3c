"""A program for a machine that runs many shots at once, one in each bit of a row of words.

Its one instruction is `target ^= first & second`. All chance comes from rows that hold fair coins, or the rare events
of channels.
"""

from collections.abc import Sequence
from typing import NamedTuple

# Row 0 holds ones. Row 1 takes the writes that pad a table.
ONE, SPARE = 0, 1
# An outcome's probability, and the rows that it sets.
Alternative = tuple[float, Sequence[int]]


class Channel(NamedTuple):
    happened: int
    outcomes: list[Alternative]

    def rows(self) -> set[int]:
        return {self.happened, *(row for _, rows in self.outcomes for row in rows)}


class Program:
    """A program that is built step by step. A new row holds zeros."""

    def __init__(self) -> None:
        self.rows = 2
        self.steps: list[tuple[int, int, int]] = []
        self.coins: list[int] = []
        self.channels: list[Channel] = []

    def row(self) -> int:
        self.rows += 1
        return self.rows - 1

    def coin(self) -> int:
        self.coins.append(self.row())
        return self.coins[-1]

    def channel(self, outcomes: Sequence[Alternative]) -> int:
        """Add outcomes that exclude each other, and return the row that says whether one happened.

        No other channel may set their rows.
        """
        self.channels.append(Channel(happened := self.row(), [each for each in outcomes if each[0] > 0]))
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
