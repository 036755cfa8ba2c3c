"""Things that repeat from round to round, as a table with a row for each round and a column for each kind."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from hhqec.problems.faults import Symptom
from hhqec.problems.problem import Problem
from hhqec.problems.rounds import Rounds

# Rounds that would leave more of a table empty than this do not really repeat.
_MOST_CELLS_EACH = 6


class Table(NamedTuple):
    """A table with a row for each round.

    The order of its `kinds` does not depend on the rounds, and `cells` count along the rows.
    """

    rounds: int
    kinds: list[str]
    cells: np.ndarray

    @staticmethod
    def of(rounds: int, places: Sequence[tuple[int, object]]) -> "Table":
        """Make the table from each thing's round and kind."""
        kinds = sorted({repr(kind) for _, kind in places})
        column = {kind: number for number, kind in enumerate(kinds)}
        return Table(
            rounds, kinds, np.array([time * len(kinds) + column[repr(kind)] for time, kind in places], np.int64)
        )

    def sources(self) -> np.ndarray:
        """Return the number of the thing in each cell, as (rounds, kinds). An empty cell has the number of things."""
        sources = np.full(self.rounds * len(self.kinds), len(self.cells))
        sources[self.cells] = np.arange(len(self.cells))
        return sources.reshape(self.rounds, -1)


class Layout:
    """A problem's detectors and faults, arranged by round. If its rounds do not repeat, it is taken as a single one."""

    def __init__(self, problem: Problem) -> None:
        self._rounds = rounds = Rounds(problem)
        self.detectors = Table.of(rounds.last + 1, rounds.places)
        self._repeats = self.detectors.sources().size <= _MOST_CELLS_EACH * problem.num_detectors
        if not self._repeats:
            self.detectors = Table.of(1, [(0, k) for k in range(problem.num_detectors)])

    def table_of(self, faults: Sequence[Symptom]) -> Table:
        places = [self._rounds.locate(each) if self._repeats else (0, each) for each in faults]
        return Table.of(self.detectors.rounds, places)

    def columns(self, problem: Problem) -> np.ndarray:
        """Return the columns of a shot that make up each round, as (rounds, slots).

        An empty slot has the shot's width.
        """
        sources = self.detectors.sources()
        if problem.readouts is None:
            return sources
        sources[sources == problem.num_detectors] = problem.num_inputs
        return np.hstack([sources, problem.readouts.columns(self.detectors.cells // len(self.detectors.kinds))])
