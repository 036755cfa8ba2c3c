"""Splitting each fault into edges, which flip at most two detectors.

Stim's decomposition may join a flag to a stabilizer in one edge, which hides what the flag says. `split` instead
sorts the detectors into sectors (X stabilizers, Z stabilizers, and the flags of each gauge) from the faults
alone, and gives each fault one edge in each sector that it touches.
"""

from bisect import bisect_left
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace

from scipy.cluster.hierarchy import DisjointSet

from hhqec.base import tuned
from hhqec.base.errors import UnsupportedProblemError
from hhqec.problems.faults import Symptom, combine, either
from hhqec.problems.problem import Problem, once_per_problem


@dataclass(frozen=True)
class Decomposition:
    """Independent faults, each as its edges, with its probability."""

    faults: dict[tuple[Symptom, ...], float]
    num_detectors: int
    num_observables: int

    def errors(self) -> list[tuple[float, list[Symptom]]]:
        return [(p, list(edges)) for edges, p in self.faults.items()]

    def ends(self, edge: Symptom) -> Symptom:
        return edge[: bisect_left(edge, self.num_detectors)]

    def add(self, edges: Iterable[Symptom], p: float) -> None:
        key = tuple(sorted(edges))
        self.faults[key] = either(self.faults.get(key, 0.0), p)

    @property
    def is_graph(self) -> bool:
        return all(len(edges) == 1 for edges in self.faults)

    def with_whole_edges(self) -> "Decomposition":
        """Return it with each fault of two detectors as one edge.

        Stim cuts such a fault wherever it finds two boundary edges.
        """
        result = replace(self, faults={})
        for edges, p in self.faults.items():
            whole = combine(edges)
            result.add([whole] if len(self.ends(whole)) in (1, 2) else edges, p)
        return result

    def without_rival_edges(self) -> "Decomposition":
        """Return a copy in which edges that differ only in their observables are replaced by the likeliest.

        PyMatching would take the first.
        """
        weights: dict[Symptom, float] = defaultdict(float)
        for edges, p in self.faults.items():
            for edge in edges:
                weights[edge] += p
        likeliest = {self.ends(edge): edge for edge in sorted(weights, key=weights.__getitem__)}
        if len(likeliest) == len(weights):
            return self
        result = replace(self, faults={})
        for edges, p in self.faults.items():
            result.add((likeliest[self.ends(edge)] for edge in edges), p)
        return result


@once_per_problem
def as_written(problem: Problem) -> Decomposition:
    """Return the decomposition that the model's `^` separators give."""
    result = Decomposition({}, problem.num_detectors, problem.num_observables)
    for p, parts in problem.errors:
        seen = [part for part in parts if result.ends(part)]
        if any(len(result.ends(part)) > 2 for part in seen):
            raise _hyperedges(problem)
        # No decoder can see a fault that flips no detector, so it has no edge.
        if seen:
            if len(seen) < len(parts):
                seen[0] = combine([seen[0], *(part for part in parts if not result.ends(part))])
            result.add(seen, p)
    return result


def whole_edges(problem: Problem) -> Decomposition:
    return as_written(problem).with_whole_edges()


@once_per_problem
def split(problem: Problem) -> Decomposition:
    """Split each fault into one edge for each sector that it touches.

    An edge flips the observables that it flips as a fault of its own, if that adds up for the whole fault. Otherwise
    an observable goes with the sector that protects it.
    """
    result = Decomposition({}, problem.num_detectors, problem.num_observables)
    faults = {symptom: p for symptom, p in problem.faults.items() if symptom[0] < problem.num_detectors}
    sector = _sectors([(result.ends(symptom), p) for symptom, p in faults.items()], problem.num_detectors)
    guards = {
        observable: _guards([{sector[k] for k in result.ends(symptom)} for symptom in faults if observable in symptom])
        for observable in range(problem.num_detectors, problem.num_detectors + problem.num_observables)
    }
    alone = {result.ends(symptom): symptom for symptom in sorted(faults, key=faults.__getitem__)}
    for symptom, p in faults.items():
        edges: dict[int, list[int]] = defaultdict(list)
        for detector in result.ends(symptom):
            edges[sector[detector]].append(detector)
        known = [alone.get(ends, ends) for ends in map(tuple, edges.values())]
        if combine(known) == symptom:
            result.add(known, p)
            continue
        for observable in symptom[len(result.ends(symptom)) :]:
            homes = guards[observable].intersection(edges)
            if len(homes) != 1:
                raise _hyperedges(problem)
            edges[homes.pop()].append(observable)
        result.add(map(tuple, edges.values()), p)
    # An edge between two detectors that may or may not flip an observable comes from cutting a true hyperedge.
    meanings: dict[Symptom, Symptom] = {}
    for edge in (edge for edges_of_fault in result.faults for edge in edges_of_fault):
        if len(result.ends(edge)) == 2 and meanings.setdefault(result.ends(edge), edge) != edge:
            raise _hyperedges(problem)
    return result


def decompositions(problem: Problem, methods: Iterable[Callable[[Problem], Decomposition]]) -> Iterator[Decomposition]:
    """Yield the distinct decompositions that `methods` find. A problem that has none is refused."""
    found: list[Decomposition] = []
    for method in methods:
        try:
            candidate = method(problem)
        except UnsupportedProblemError:
            continue
        if all(candidate.faults.keys() != other.faults.keys() for other in found):
            found.append(candidate)
            yield candidate
    if not found:
        raise _hyperedges(problem)


def _hyperedges(problem: Problem) -> UnsupportedProblemError:
    return UnsupportedProblemError(
        f"Some faults of {problem} do not split into edges of at most two detectors, and matching would drop them. "
        "Use trellis in place of a matcher, and model=auto in place of model=steered, or give a decomposed model."
    )


def _sectors(faults: list[tuple[Symptom, float]], detectors: int) -> list[int]:
    """Join detectors along the likeliest two-detector faults, unless a fault would have three in one sector."""
    sectors = DisjointSet(range(detectors))
    hyperedges: list[set[Symptom]] = [set() for _ in range(detectors)]
    for ends, _ in faults:
        for detector in ends if len(ends) > 2 else ():
            hyperedges[detector].add(ends)
    singles = {ends[0] for ends, _ in faults if len(ends) == 1}
    # Among equally likely pairs, one that may be two boundary edges (a Y error in a corner) comes last.
    pairs = sorted((-round(p, 12), singles.issuperset(ends), ends) for ends, p in faults if len(ends) == 2)
    # Sectors only grow, so two that cannot be joined never can. Asking again would be quadratic in the rounds.
    apart: set[tuple[int, int]] = set()
    for *_, (first, second) in pairs:
        a, b = sectors[first], sectors[second]
        if a == b or (a, b) in apart:
            continue
        if all(sum(sectors[k] in (a, b) for k in ends) <= 2 for ends in hyperedges[a] & hyperedges[b]):
            sectors.merge(a, b)
            hyperedges[sectors[a]] |= hyperedges[b if sectors[a] == a else a]
        else:
            apart.add((a, b))
    sector = [sectors[detector] for detector in range(detectors)]

    # A flag that only ever fires with one stabilizer passes for another of them, and is parted from its partner.
    # Such a pair gives itself away: each takes part in far fewer faults than its neighbours in its sector do.
    degree = Counter(detector for ends, _ in faults for detector in ends)
    flag_like = [True] * detectors
    for *_, ends in pairs:
        for detector, neighbour in (ends, ends[::-1]):
            has_few_faults = degree[detector] < tuned.FLAG_DEGREE * degree[neighbour]
            flag_like[detector] &= sector[detector] != sector[neighbour] or has_few_faults
    for *_, (first, second) in pairs:
        if sector[first] != sector[second] and flag_like[first] and flag_like[second]:
            sector[first] = sector[second] = detectors + first
            flag_like[first] = flag_like[second] = False
    return sector


def _guards(touched: list[set[int]]) -> set[int]:
    """Return a few sectors, such that each fault that flips the observable touches one of them."""
    chosen = set()
    while touched:
        counts = Counter(sector for sectors in touched for sector in sectors)
        best = max(sorted(counts), key=counts.__getitem__)
        chosen.add(best)
        touched = [sectors for sectors in touched if best not in sectors]
    return chosen
