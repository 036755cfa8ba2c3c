"""A network that steers a sum over faults; `models/odds.py` says how. It has two designs.

On shots with simulated leakage, it is a graph network that finds the leaks, in `models/leak_graph.py`. Elsewhere it is
a convolution over the rounds, in `models/convolution.py`, which needs neither a circuit nor labels. The convolution
also makes fewer errors on IQ points with leakage, if the whole problem is narrow enough for the exact sum.

On a fixed set of shots, the rates are fitted first, and held-out shots decide what stays on top of them.
"""

from dataclasses import dataclass, fields, replace

from hhqec.base.errors import check_at_least, check_choice, check_probability
from hhqec.base.typed import filled
from hhqec.models.any_circuit import LeakNetwork
from hhqec.models.builtin import likelihood
from hhqec.models.convolution import SteeredNetwork
from hhqec.models.fit_first import FitFirst
from hhqec.models.network import LayerKeys, Network
from hhqec.models.odds import WAYS
from hhqec.problems.inversions import without_inversions
from hhqec.problems.problem import LEAKS, Problem
from hhqec.steering.sector import sector_of
from hhqec.transmons.problem import leakage_of

_STREAMED, _FIXED = {"width": 64, "depth": 3, "dropout": 0.0}, {"width": 32, "depth": 3, "dropout": 0.1}
_GRAPH = {"width": 16, "depth": 3}


@dataclass(frozen=True)
class Keys(LayerKeys, likelihood.Keys):
    """The keys of the steered network. Those of the likelihood model apply only on a fixed or measured set of shots.

    Attributes:
        dropout: the share of the convolution's units that are dropped in training: none, or 0.1 on a fixed set.
        beliefs: let belief propagation bring in the other detectors. Without it, the network alone must.
        learns_from: "leaks" is the graph network. The convolution learns from the "sum", the "gap" or the "faults".
        leak_chances: on a fixed set, look for leaks by belief propagation. By default held-out shots decide.
        compact: use two convolutions, and sum only the observables' sector. By default held-out shots decide.
        graph_width: the graph network's width, in a config that must suit both designs.
        graph_depth: the graph network's depth, in the same way.
    """

    dropout: float | None = None
    beliefs: bool = True
    learns_from: str | None = None
    leak_chances: bool | None = None
    compact: bool | None = None
    graph_width: int | None = None
    graph_depth: int | None = None

    def __post_init__(self) -> None:
        LayerKeys.__post_init__(self)
        likelihood.Keys.__post_init__(self)
        check_probability("model.dropout", self.dropout or 0, most=0.9)
        check_choice("model.learns_from", self.learns_from or WAYS[0], WAYS)
        check_at_least(1, **{"model.graph_width": self.graph_width, "model.graph_depth": self.graph_depth})

    @property
    def for_either_design(self) -> set[str]:
        """The keys of a config that suits both designs. Some of them are always idle, and need no warning."""
        return {"width", "graph_width", "graph_depth"} if self.width and self.graph_width else set()


def build(problem: Problem, keys: Keys) -> Network:
    is_open = keys.learns_from is None and not (keys.compact or keys.leak_chances)
    if not (keys.learns_from == LEAKS or (is_open and _suits_the_graph(problem))):
        return SteeredNetwork(problem, filled(keys, **_STREAMED), has_labels=problem.has_only_faults)
    idle = {"dropout", "leak_chances", "compact", *(each.name for each in fields(likelihood.Keys))}
    keys = replace(keys, learns_from=LEAKS, width=keys.graph_width or keys.width, depth=keys.graph_depth or keys.depth)
    return LeakNetwork(problem, filled(keys, **_GRAPH), idle)


def _suits_the_graph(problem: Problem) -> bool:
    if not leakage_of(problem):
        return False
    return not problem.has_points or sector_of(without_inversions(problem)).graph is not None


def build_for_fixed_shots(problem: Problem, keys: Keys) -> Network:
    return build(problem, keys) if keys.learns_from == LEAKS else FitFirst(problem, filled(keys, **_FIXED))


def for_fitted_rates(problem: Problem, keys: Keys) -> SteeredNetwork:
    """Return the network that the jobs of a series share, after the rates have been fitted to them."""
    return SteeredNetwork(problem, filled(replace(keys, leak_chances=None), **_FIXED), has_labels=False)
