"""Edmonds' minimum-cost matching, on a sparse graph whose vertices may also leave by a boundary.

PyMatching fixes its weights when it builds its graph, and rebuilding costs a hundred times a decode. This solver
takes fresh costs for every shot. It grows one alternating tree at a time and touches nothing outside it, so its time is
linear where the trees stay small. It works out the matching inside a blossom only when the blossom is opened.
"""

from typing import NamedTuple

import numpy as np

from hhqec.base.jit import inlined, inner_kernel, inner_routine, kernel, routine

UNMATCHED, BOUNDARY = -1, -2
# Rows of the state. A node is a vertex (below n) or a blossom (from n). An edge is a vertex of the node and
# a vertex outside it: to its mate, to its parent in the tree (odd nodes), or to the next node of its ring.
_TOP, _OWNER, _SIGN, _MARK, _FIRST, _NEXT, _MATE_IN, _MATE_OUT, _UP_IN, _UP_OUT, _RING_IN, _RING_OUT = range(12)
# Lists: a ring, the vertices of a node, those of the tree, and the unused blossoms. `_COUNT` has their lengths.
_RING, _MEMBERS, _TREE, _SPARE, _IN_TREE, _COUNT = range(12, 18)
_ROWS = 18
_EVEN, _ODD = 1, -1


class Graph(NamedTuple):
    """The neighbours of vertex u, and the costs to them, are from `starts[u]` to `starts[u + 1]`."""

    starts: np.ndarray
    neighbours: np.ndarray
    costs: np.ndarray
    exits: np.ndarray  # the cost of leaving by a boundary


@kernel
def perfect_matching(cost: np.ndarray) -> np.ndarray:
    """Return the mate of each vertex, for a symmetric matrix of finite costs and of even size."""
    n = len(cost)
    starts, neighbours, exits = np.empty(n + 1, np.int64), np.empty(n * n, np.int64), np.empty(n)
    for u in range(n):
        starts[u], exits[u] = u * n, np.inf
        for v in range(n):
            neighbours[u * n + v] = v
    starts[n] = n * n
    return matching(Graph(starts, neighbours, cost.ravel(), exits))


@routine
def matching(graph: Graph) -> np.ndarray:
    """Return the mate of each vertex, or `BOUNDARY`."""
    return matching_with_duals(graph)[0]


@routine
def matching_with_duals(graph: Graph) -> tuple[np.ndarray, np.ndarray]:
    """Return each vertex's mate and its dual.

    A matching that joins two vertices is heavier than the best by at least that edge's cost, less their two duals.
    """
    n = len(graph.exits)
    s, dual = np.empty((_ROWS, max(2 * n, _ROWS)), np.int64), np.empty(2 * n)
    _match_all(graph, s, dual)
    return s[_MATE_OUT, :n], dual[:n]


@inner_kernel
def _match_all(graph: Graph, s: np.ndarray, dual: np.ndarray) -> None:
    """Match every vertex, by growing a tree from each that is still free.

    A vertex's dual includes those of the blossoms around it.
    """
    n = len(graph.exits)
    for node in range(s.shape[1]):
        s[_OWNER, node] = s[_MATE_IN, node] = s[_MATE_OUT, node] = UNMATCHED
        s[_SIGN, node] = s[_IN_TREE, node] = s[_COUNT, node] = 0
    for u in range(n):
        s[_TOP, u], dual[u] = u, graph.exits[u]
        _push(s, _SPARE, n + u)
        for k in range(graph.starts[u], graph.starts[u + 1]):
            if graph.neighbours[k] != u:
                dual[u] = min(dual[u], graph.costs[k] / 2)
    for root in range(n):
        if s[_MATE_OUT, s[_TOP, root]] == UNMATCHED:
            _grow_tree(graph, s, dual, root)
            for vertex in s[_TREE, : s[_COUNT, _TREE]]:
                s[_SIGN, s[_TOP, vertex]] = s[_IN_TREE, vertex] = 0
            s[_COUNT, _TREE] = 0
    for u in range(n):
        while s[_TOP, u] != u:
            _open(s, s[_TOP, u], n)


@inner_routine
def _grow_tree(graph: Graph, s: np.ndarray, dual: np.ndarray, root: int) -> None:
    n = len(graph.exits)
    _join_tree(s, s[_TOP, root], _EVEN, n)
    while True:
        tree = s[_TREE, : s[_COUNT, _TREE]]
        step, near, far = np.inf, -1, UNMATCHED
        for u in tree:
            node = s[_TOP, u]
            if s[_SIGN, node] == _EVEN:
                if graph.exits[u] - dual[u] < step:
                    step, near, far = graph.exits[u] - dual[u], u, BOUNDARY
                for k in range(graph.starts[u], graph.starts[u + 1]):
                    v = graph.neighbours[k]
                    other = s[_TOP, v]
                    slack = (graph.costs[k] - dual[u] - dual[v]) * (0.5 if s[_SIGN, other] == _EVEN else 1.0)
                    if slack < step and other != node and s[_SIGN, other] != _ODD:
                        step, near, far = slack, u, v
            elif s[_SIGN, node] == _ODD and node >= n and dual[node] < step:
                step, near, far = dual[node], node, UNMATCHED
        for u in tree:
            node = s[_TOP, u]
            dual[u] += step * s[_SIGN, node]
            if node >= n and _some_vertex(s, node, n) == u:
                dual[node] += step * s[_SIGN, node]
        if far == UNMATCHED:
            _expand(s, near, n)
        elif far != BOUNDARY and s[_SIGN, s[_TOP, far]] == _EVEN:
            dual[_shrink(s, near, far)] = 0
        elif far != BOUNDARY and s[_MATE_OUT, s[_TOP, far]] >= 0:
            other = s[_TOP, far]
            s[_UP_IN, other], s[_UP_OUT, other] = far, near
            _join_tree(s, other, _ODD, n)
            _join_tree(s, s[_TOP, s[_MATE_OUT, other]], _EVEN, n)
        else:
            _augment(s, near, far)
            return


@inlined
def _push(s: np.ndarray, row: int, value: int) -> None:
    s[row, s[_COUNT, row]] = value
    s[_COUNT, row] += 1


@inlined
def _some_vertex(s: np.ndarray, node: int, n: int) -> int:
    while node >= n:
        node = s[_FIRST, node]
    return node


@inner_routine
def _list_vertices(s: np.ndarray, node: int, n: int) -> int:
    """Fill `_MEMBERS`, and return its length. A blossom in it is replaced by the nodes of its ring."""
    s[_MEMBERS, 0], s[_COUNT, _MEMBERS], place = node, 1, 0
    while place < s[_COUNT, _MEMBERS]:
        if s[_MEMBERS, place] < n:
            place += 1
            continue
        s[_MEMBERS, place] = first = s[_FIRST, s[_MEMBERS, place]]
        inner = s[_NEXT, first]
        while inner != first:
            _push(s, _MEMBERS, inner)
            inner = s[_NEXT, inner]
    return place


@inner_routine
def _join_tree(s: np.ndarray, node: int, sign: int, n: int) -> None:
    s[_SIGN, node] = sign
    for vertex in s[_MEMBERS, : _list_vertices(s, node, n)]:
        if not s[_IN_TREE, vertex]:
            s[_IN_TREE, vertex] = 1
            _push(s, _TREE, vertex)


@inlined
def _match(s: np.ndarray, u: int, v: int) -> None:
    s[_MATE_IN, s[_TOP, u]], s[_MATE_OUT, s[_TOP, u]] = u, v
    if v != BOUNDARY:
        s[_MATE_IN, s[_TOP, v]], s[_MATE_OUT, s[_TOP, v]] = v, u


@inner_routine
def _augment(s: np.ndarray, u: int, v: int) -> None:
    while True:
        former = s[_MATE_OUT, s[_TOP, u]]
        _match(s, u, v)
        if former < 0:
            return
        u, v = s[_UP_OUT, s[_TOP, former]], s[_UP_IN, s[_TOP, former]]


@inlined
def _edge_up(s: np.ndarray, node: int) -> tuple[int, int]:
    if s[_SIGN, node] == _EVEN:
        return s[_MATE_IN, node], s[_MATE_OUT, node]
    return s[_UP_IN, node], s[_UP_OUT, node]


@inner_routine
def _shrink(s: np.ndarray, u: int, v: int) -> int:
    """Make a blossom of the odd cycle that the edge (u, v) closes."""
    tree = s[_TREE, : s[_COUNT, _TREE]]
    for vertex in tree:
        s[_MARK, s[_TOP, vertex]] = 0
    node = s[_TOP, u]
    while node >= 0:
        s[_MARK, node] = 1
        outer = _edge_up(s, node)[1]
        node = s[_TOP, outer] if outer >= 0 else -1
    s[_COUNT, _SPARE] -= 1
    blossom = s[_SPARE, s[_COUNT, _SPARE]]
    # The ring runs from u across to v, up to the common ancestor, and down again to u.
    node = s[_TOP, u]
    s[_NEXT, node], s[_RING_IN, node], s[_RING_OUT, node] = s[_TOP, v], u, v
    base = s[_TOP, v]
    while not s[_MARK, base]:
        inner, outer = _edge_up(s, base)
        s[_NEXT, base], s[_RING_IN, base], s[_RING_OUT, base] = s[_TOP, outer], inner, outer
        base = s[_TOP, outer]
    while node != base:
        inner, outer = _edge_up(s, node)
        parent = s[_TOP, outer]
        s[_NEXT, parent], s[_RING_IN, parent], s[_RING_OUT, parent] = node, outer, inner
        node = parent
    while s[_OWNER, node] < 0:
        s[_OWNER, node], s[_SIGN, node] = blossom, 0
        node = s[_NEXT, node]
    for vertex in tree:
        if s[_OWNER, s[_TOP, vertex]] == blossom:
            s[_TOP, vertex] = blossom
    s[_FIRST, blossom], s[_SIGN, blossom] = base, _EVEN
    s[_MATE_IN, blossom], s[_MATE_OUT, blossom] = s[_MATE_IN, base], s[_MATE_OUT, base]
    return blossom


@inner_routine
def _open(s: np.ndarray, blossom: int, n: int) -> int:
    """Dissolve a matched blossom and pair its ring off. Lists the ring from its base, and returns its length."""
    for vertex in s[_MEMBERS, : _list_vertices(s, blossom, n)]:
        node = vertex
        while s[_OWNER, node] != blossom:
            node = s[_OWNER, node]
        s[_TOP, vertex] = node
    node, length = s[_TOP, s[_MATE_IN, blossom]], 0
    s[_MATE_IN, node], s[_MATE_OUT, node] = s[_MATE_IN, blossom], s[_MATE_OUT, blossom]
    while s[_OWNER, node] == blossom:
        s[_OWNER, node], s[_RING, length] = -1, node
        if length % 2:
            _match(s, s[_RING_IN, node], s[_RING_OUT, node])
        node, length = s[_NEXT, node], length + 1
    s[_SIGN, blossom] = 0
    _push(s, _SPARE, blossom)
    return length


@inner_routine
def _expand(s: np.ndarray, blossom: int, n: int) -> None:
    """Open an odd blossom. The even way round its ring, from the tree's entry to the base, stays in the tree."""
    length = _open(s, blossom, n)
    entry, k = s[_TOP, s[_UP_IN, blossom]], 0
    while s[_RING, k] != entry:
        k += 1
    s[_SIGN, entry], s[_UP_IN, entry], s[_UP_OUT, entry] = _ODD, s[_UP_IN, blossom], s[_UP_OUT, blossom]
    direction = 1 if k % 2 else -1
    while k % length:
        even, odd = s[_RING, k + direction], s[_RING, (k + 2 * direction) % length]
        s[_SIGN, even], s[_SIGN, odd] = _EVEN, _ODD
        if direction > 0:
            s[_UP_IN, odd], s[_UP_OUT, odd] = s[_RING_OUT, even], s[_RING_IN, even]
        else:
            s[_UP_IN, odd], s[_UP_OUT, odd] = s[_RING_IN, odd], s[_RING_OUT, odd]
        k += 2 * direction
