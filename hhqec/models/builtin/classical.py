"""The model with no network: a sum over faults or a matcher, with the problem's own rates.

By default a trial chooses which.
"""

from dataclasses import dataclass

from hhqec.base.errors import InputError, check_at_least, check_choice
from hhqec.decoders.classical import ClassicalDecoder
from hhqec.decoders.methods import LABELS, MATCHERS, Method
from hhqec.models.effort import limit_effort
from hhqec.problems.problem import Problem
from hhqec.sums.pruned import Search

_SECOND_PASS = 8


@dataclass(frozen=True)
class Keys:
    """The keys of a decoder with no network. Any of the last four asks for the pruned sum, unless `method` is given.

    Attributes:
        method: auto (chosen by a trial), exact, trellis (the pruned sum), or the name of a matcher.
        effort: the states that the pruned sum keeps in its first pass.
        second_effort: the states that it keeps in a second pass, as in `trellis:N`.
        doubt: the log-odds below which a shot gets that second pass.
        margin: the complementary gap from which a quick matcher's answer stands, so that the shot is not summed.
    """

    method: str = "auto"
    effort: int | None = None
    second_effort: int | None = None
    doubt: float | None = None
    margin: float | None = None

    def __post_init__(self) -> None:
        check_choice("model.method", self.method, ["auto", "trellis", *LABELS])
        if self.method == "trellis":
            # Files and results know the pruned sum by this name, which is a part of their hashes.
            object.__setattr__(self, "method", "pruned")
        check_at_least(0, **{"model.doubt": self.doubt, "model.margin": self.margin})
        limit_effort(self, "effort", "second_effort")


def build(problem: Problem, keys: Keys) -> ClassicalDecoder:
    searches = (keys.effort, keys.second_effort, keys.doubt) != (None, None, None)
    name = "pruned" if keys.method == "auto" and (searches or keys.margin) else keys.method
    if (searches and name != "pruned") or (keys.margin and name in MATCHERS):
        raise InputError(f"model.method={name} has no effort, doubt or margin to set. Remove those keys.")
    if name == "auto":
        return ClassicalDecoder(problem)
    return ClassicalDecoder(problem, Method(name, _search(keys) if name == "pruned" else None, keys.margin))


def _search(keys: Keys) -> Search:
    if keys.effort:
        return Search(keys.effort, keys.second_effort or _SECOND_PASS * keys.effort, keys.doubt or 0.0)
    search = Search.of(keys.second_effort) if keys.second_effort else Search.of()
    return search if keys.doubt is None else search._replace(doubt=keys.doubt)
