"""The ways to decode with no network, among which a trial chooses."""

from dataclasses import dataclass
from importlib import import_module

import numpy as np

from hhqec.decoders import baselines
from hhqec.decoders.baselines import exact, flag_matching
from hhqec.decoders.baselines.trellis import Trellis
from hhqec.decoders.protocol import Baseline, Decoder
from hhqec.decoders.stretched import Stretched
from hhqec.matching.partners import PartnerWeights
from hhqec.matching.reweighted import Reweighted
from hhqec.problems.problem import Problem, once_per_problem
from hhqec.problems.stretches import timeline_of
from hhqec.sums.pruned import Search

MATCHERS = ("matching", "flag_matching", "correlated", "belief_matching")
LABELS = {
    "exact": "exact sum",
    "pruned": "pruned sum",
    "belief_matching": "belief matching",
    "correlated": "correlated matching",
    "flag_matching": "flag matching",
    "matching": "plain matching",
}


@dataclass(frozen=True)
class Method:
    """A way to decode without a network. Its `name` is one of `LABELS`, in which "pruned" is the baseline `trellis`.

    Attributes:
        search: the states of the pruned sum.
        margin: for a sum, the gap between the classes' weights from which the answer of `screen_of` stands.
    """

    name: str
    search: Search | None = None
    margin: float | None = None

    def __str__(self) -> str:
        text = LABELS[self.name] if self.name in MATCHERS else f"the {LABELS[self.name]}"
        if self.search:
            text += f" over {self.search.first_states:,} states"
            text += f" ({self.search.second_states:,} in doubt)" if self.search.doubt else ""
        return f"{text} where matching's margin is below {self.margin:g}" if self.margin else text

    def decoder(self, problem: Problem) -> Decoder:
        if not self.margin:
            return self.on_every_shot(problem)
        if timeline := timeline_of(problem):
            stretched = Stretched(problem, timeline, screen_of(problem), self.on_every_shot, self.margin)
            if stretched.takes_its_problem():
                return stretched
        return Screened(self.on_every_shot(problem), screen_of(problem), self.margin)

    def on_every_shot(self, problem: Problem) -> Decoder:
        if self.name == "exact":
            return exact.build(problem)
        if self.search:
            return Trellis(problem, LABELS[self.name], self.search, warns=False)
        return import_module(f"{baselines.__name__}.{self.name}").build(problem)


# It takes any problem, in a few times belief matching's time.
QUICK_SUM = Method("pruned", Search(16, 64, 2.0))


@once_per_problem
def screen_of(problem: Problem) -> Reweighted:
    """Return flag matching that also lowers an edge's weight when a correlated edge of the other basis has fired."""
    flags = flag_matching.build(problem)
    return Reweighted(flags.graph, PartnerWeights(flags.graph, flags.weights))


class Screened(Baseline):
    """A quick matcher answers where it is sure, and `thorough` answers the rest."""

    def __init__(self, thorough: Decoder, quick: Reweighted, margin: float) -> None:
        super().__init__(thorough.problem)
        self._thorough, self._quick, self._margin = thorough, quick, margin

    def _decode(self, shots: np.ndarray) -> np.ndarray:
        gaps = self._quick.gaps(shots)
        flips, doubtful = (gaps > 0).astype(np.uint8), np.abs(gaps).min(1) < self._margin
        flips[doubtful] = self._thorough._decode(shots[doubtful])
        return flips
