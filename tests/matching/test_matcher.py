from functools import cache

import numpy as np
import pymatching
import pytest
import scipy.sparse
import stim

import hhqec
from hhqec.matching import local
from hhqec.matching.blossom import BOUNDARY, Graph, matching, perfect_matching
from hhqec.matching.flags import FlagWeights
from hhqec.matching.graph import MatchingGraph
from hhqec.matching.matcher import Matcher
from hhqec.matching.partners import PartnerWeights


def least_cost(cost):
    @cache
    def best(rest):
        return min((cost[rest[0], v] + best(tuple(u for u in rest[1:] if u != v)) for v in rest[1:]), default=0)

    return best(tuple(range(len(cost))))


def test_blossom_equals_brute_force():
    generator = np.random.default_rng(0)
    for trial in range(600):
        n = 2 * generator.integers(0, 8)
        # Points in tight clusters make nested blossoms, and small whole numbers make ties.
        points = generator.normal(size=(n, 2)) * 0.2 + generator.normal(size=(5, 2))[generator.integers(5, size=n)]
        costs = [
            np.linalg.norm(points[:, None] - points, axis=2),
            generator.integers(0, 4, (n, n)),
            generator.random((n, n)),
        ]
        cost = costs[trial % 3] + costs[trial % 3].T + 0.0
        mate = perfect_matching(cost)
        assert (mate[mate] == np.arange(n)).all() and (mate != np.arange(n)).all()
        assert cost[np.arange(n), mate].sum() / 2 == pytest.approx(least_cost(cost))


def test_gaps_equal_brute_force_with_negative_weights_and_two_observables():
    generator = np.random.default_rng(1)
    ends = np.array([[0, 1], [1, 2], [0, 2], [2, 3], [1, 3], [0, 4], [0, 4], [3, 4], [2, 4], [1, 4]])
    subsets = np.arange(1024)[:, None] >> np.arange(10) & 1
    incidence = (ends[:, :, None] == np.arange(4)).any(1)
    # Each observable is a set of boundary edges, moved inwards across some detectors.
    flips = (np.eye(10, dtype=int)[:, [5, 7]] + incidence @ generator.integers(0, 2, (4, 2))) % 2
    shots, weights = generator.integers(0, 2, (200, 4)), generator.normal(2, 2, (200, 10))
    gaps, slopes = Matcher(ends, flips, 4).gaps_and_slopes(shots, weights)
    for shot, weight, gap in zip(shots, weights, gaps, strict=True):
        valid = subsets[(subsets @ incidence % 2 == shot).all(1)]
        for k in range(2):
            costs, flipped = valid @ weight, valid @ flips[:, k] % 2 == 1
            assert gap[k] == pytest.approx(costs[~flipped].min() - costs[flipped].min(), abs=1e-4)
    assert (slopes * weights[:, None]).sum(2) == pytest.approx(gaps, abs=1e-4)


def test_gaps_equal_pymatching_on_a_large_graph():
    """A cylinder of 8 by 20 detectors, whose two open ends are the boundaries."""
    grid, generator = np.arange(160).reshape(20, 8), np.random.default_rng(2)
    pairs = [(grid[:-1], grid[1:]), (grid, np.roll(grid, 1, 1)), (grid[:-1], np.roll(grid[1:], 1, 1))]
    pairs += [(grid[0], np.full(8, 160)), (grid[-1], np.full(8, 160))]
    ends = np.vstack([np.sort(np.column_stack([a.ravel(), b.ravel()])) for a, b in pairs])
    flips = (ends[:, 1] == 160) & (ends[:, 0] < 8)
    checks = scipy.sparse.csc_matrix(np.vstack([(ends[:, :, None] == np.arange(160)).any(1).T, flips]))
    shots, weights = generator.random((40, 160)) < 0.35, generator.uniform(0.5, 6, (40, len(ends)))
    gaps = Matcher(ends, flips[:, None].astype(np.uint8), 160).gaps(shots, weights)
    for shot, weight, (gap,) in zip(shots, weights, gaps, strict=True):
        peer = pymatching.Matching(checks, weights=weight)
        costs = [peer.decode(np.append(shot, flip), return_weight=True)[1] for flip in (0, 1)]
        assert gap == pytest.approx(costs[0] - costs[1], abs=2e-3)


@pytest.mark.parametrize(("d", "basis"), [(3, "X"), (3, "Z"), (5, "X"), (5, "Z")])
def test_flags_are_found_without_coordinates_or_suggestions(d, basis):
    circuit = hhqec.make_problem("circuit", d=d, p=0.001, rounds=4, basis=basis).circuit
    errors = [line for line in str(circuit.detector_error_model().flattened()).splitlines() if line.startswith("error")]
    graph = MatchingGraph.of(hhqec.Problem.from_dem(stim.DetectorErrorModel("\n".join(errors))))
    flags = {k for k, (x, *_) in circuit.get_detector_coordinates().items() if x % 0.5}
    assert set(np.flatnonzero(np.bincount(graph.sector)[graph.sector] == 2)) == flags
    assert FlagWeights(graph).num_flags == len(flags)


def test_sparse_matching_with_boundaries_equals_brute_force():
    generator = np.random.default_rng(3)
    for _ in range(400):
        n = generator.integers(1, 12)
        cost = np.triu(generator.integers(1, 9, (n, n)) * (generator.random((n, n)) < 0.5), 1)
        cost, exits = (cost + cost.T).astype(float), generator.integers(1, 30, n).astype(float)

        @cache
        def best(rest, cost=cost, exits=exits):
            if not rest:
                return 0
            u, *others = rest
            pairs = (cost[u, v] + best(tuple(w for w in others if w != v)) for v in others if cost[u, v])
            return min([exits[u] + best(tuple(others)), *pairs])

        sparse = scipy.sparse.csr_matrix(cost)
        mate = matching(Graph(sparse.indptr.astype(np.int64), sparse.indices.astype(np.int64), sparse.data, exits))
        paired = np.flatnonzero(mate != BOUNDARY)
        assert (mate[mate[paired]] == paired).all() and cost[paired, mate[paired]].all()
        assert cost[paired, mate[paired]].sum() / 2 + exits[mate == BOUNDARY].sum() == best(tuple(range(n)))


def test_local_searches_agree_with_the_search_of_the_whole_experiment():
    problem = hhqec.make_problem("phenomenological", d=5, p=0.002, rounds=100)
    graph, shots = MatchingGraph.of(problem), problem.sampler().sample(150, 0).detectors.numpy()
    weights = FlagWeights(graph)(shots) + np.random.default_rng(0).normal(0, 1.5, (150, graph.num_primary))
    whole, local = graph.matcher.gaps(shots, weights), graph.matcher.local_gaps(shots, weights)
    assert shots.sum(1).mean() > 80 and (weights < 0).any()
    assert (graph.matcher.flips(shots, weights) != (whole > 0)).mean() < 0.01
    assert np.isclose(local, whole, atol=1e-2).mean() > 0.9


def test_a_local_search_that_runs_out_of_room_gives_the_same_answers(monkeypatch):
    problem = hhqec.make_problem("phenomenological", d=5, p=0.01, rounds=10)
    graph, shots = MatchingGraph.of(problem), problem.sampler().sample(50, 0).detectors.numpy()
    weights = FlagWeights(graph)(shots) + np.random.default_rng(0).uniform(0, 0.01, (50, graph.num_primary))
    roomy = graph.matcher.flips(shots, weights)
    monkeypatch.setattr(local, "_ROOM", 1)
    assert roomy.any() and (graph.matcher.flips(shots, weights) == roomy).all()


def test_events_with_no_boundary_pair_off_beyond_their_nearest():
    """A line with two far clusters of seven events, whose middle edge flips the observable."""
    ends = np.column_stack([np.arange(39), np.arange(1, 40)])
    matcher = Matcher(ends, (ends[:, :1] == 20).astype(np.uint8), 40)
    shots = np.zeros((2, 40), np.uint8)
    shots[0, :7] = shots[0, -7:] = shots[1, :6] = shots[1, -6:] = 1
    assert matcher.flips(shots, np.ones((2, 39))).tolist() == [[1], [0]]


def test_partners_in_the_other_sector_cut_the_errors_of_the_flags_alone():
    problem = hhqec.make_problem("circuit", d=5, p=0.0015, rounds=4, basis="X")
    graph, batch = MatchingGraph.of(problem), problem.sampler().sample(20_000, 0)
    shots, flags = batch.detectors.numpy(), FlagWeights(graph)
    alone, partnered = (
        (graph.matcher.flips(shots, weights(shots)) != batch.observables.numpy()).sum()
        for weights in (flags, PartnerWeights(graph, flags))
    )
    assert partnered < 0.93 * alone
