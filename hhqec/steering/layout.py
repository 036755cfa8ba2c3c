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
    """`kinds` are in an order that does not depend on the number of rounds. `cells` count along the rows."""

    rounds: int
    kinds: list[str]
    cells: np.ndarray

    @staticmethod
    def of(rounds: int, places: Sequence[tuple[int, object]]) -> "Table":
        """From each thing's round and kind."""
        kinds = sorted({repr(kind) for _, kind in places})
        column = {kind: number for number, kind in enumerate(kinds)}
        return Table(
            rounds, kinds, np.array([time * len(kinds) + column[repr(kind)] for time, kind in places], np.int64)
        )

    def sources(self) -> np.ndarray:
        """(rounds, kinds): the thing in each cell, or their number where there is none."""
        sources = np.full(self.rounds * len(self.kinds), len(self.cells))
        sources[self.cells] = np.arange(len(self.cells))
        return sources.reshape(self.rounds, -1)


class Layout:
    """A problem whose rounds do not repeat is a single one."""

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
        """(rounds, slots): the columns of a shot, with its width in the empty slots."""
        sources = self.detectors.sources()
        if problem.readouts is None:
            return sources
        sources[sources == problem.num_detectors] = problem.num_inputs
        return np.hstack([sources, problem.readouts.columns(self.detectors.cells // len(self.detectors.kinds))])
