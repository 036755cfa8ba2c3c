"""Edmonds' minimum-cost perfect matching on a small complete graph.

PyMatching fixes its weights when it builds its graph, and rebuilding costs a hundred times a decode. This solver
takes a fresh cost matrix for every shot. It grows one alternating tree at a time, and works out the matching
inside a blossom only when the blossom is opened.
"""

import numpy as np

from hhqec.jit import inner_kernel, kernel

# Rows of the state. A node is a vertex (below n) or a blossom (from n). An edge is a vertex of the node and
# a vertex outside it: to its mate, to its parent in the tree (odd nodes), or to the next node of its ring.
_TOP, _OWNER, _SIGN, _MARK, _FIRST, _NEXT, _MATE_IN, _MATE_OUT, _UP_IN, _UP_OUT, _RING_IN, _RING_OUT, _LIST = range(13)
_EVEN, _ODD = 1, -1


@kernel
def perfect_matching(cost: np.ndarray) -> np.ndarray:
    """The mate of each vertex, for a symmetric matrix of finite costs and even size."""
    n = len(cost)
    s = np.full((13, 2 * n), -1, np.int64)
    # A vertex's dual includes those of the blossoms around it.
    dual = np.zeros(2 * n)
    for u in range(n):
        s[_TOP, u] = u
        cheapest = np.inf
        for v in range(n):
            if v != u:
                cheapest = min(cheapest, cost[u, v])
        dual[u] = cheapest / 2
    for root in range(n):
        if s[_MATE_OUT, s[_TOP, root]] < 0:
            _grow_tree(cost, s, dual, root)
    for u in range(n):
        while s[_TOP, u] != u:
            _open(s, s[_TOP, u])
    return s[_MATE_OUT, :n]


@inner_kernel
def _grow_tree(cost: np.ndarray, s: np.ndarray, dual: np.ndarray, root: int) -> None:
    n = len(cost)
    for node in range(2 * n):
        s[_SIGN, node] = 0
    s[_SIGN, s[_TOP, root]] = _EVEN
    while True:
        step, near, far = np.inf, -1, -1
        for u in range(n):
            node = s[_TOP, u]
            if s[_SIGN, node] == _EVEN:
                for v in range(n):
                    other = s[_TOP, v]
                    slack = (cost[u, v] - dual[u] - dual[v]) * (0.5 if s[_SIGN, other] == _EVEN else 1.0)
                    if slack < step and other != node and s[_SIGN, other] != _ODD:
                        step, near, far = slack, u, v
            elif s[_SIGN, node] == _ODD and node >= n and dual[node] < step:
                step, near, far = dual[node], node, -1
        for u in range(n):
            dual[u] += step * s[_SIGN, s[_TOP, u]]
            dual[n + u] += step * s[_SIGN, n + u]
        if far < 0:
            _expand(s, near)
            continue
        other = s[_TOP, far]
        if s[_SIGN, other] == _EVEN:
            dual[_shrink(s, near, far)] = 0
        elif s[_MATE_OUT, other] >= 0:
            s[_SIGN, other], s[_UP_IN, other], s[_UP_OUT, other] = _ODD, far, near
            s[_SIGN, s[_TOP, s[_MATE_OUT, other]]] = _EVEN
        else:
            _augment(s, near, far)
            return


@inner_kernel
def _match(s: np.ndarray, u: int, v: int) -> None:
    s[_MATE_IN, s[_TOP, u]], s[_MATE_OUT, s[_TOP, u]] = u, v
    s[_MATE_IN, s[_TOP, v]], s[_MATE_OUT, s[_TOP, v]] = v, u


@inner_kernel
def _augment(s: np.ndarray, u: int, v: int) -> None:
    while True:
        former = s[_MATE_OUT, s[_TOP, u]]
        _match(s, u, v)
        if former < 0:
            return
        u, v = s[_UP_OUT, s[_TOP, former]], s[_UP_IN, s[_TOP, former]]


@inner_kernel
def _edge_up(s: np.ndarray, node: int) -> tuple[int, int]:
    if s[_SIGN, node] == _EVEN:
        return s[_MATE_IN, node], s[_MATE_OUT, node]
    return s[_UP_IN, node], s[_UP_OUT, node]


@inner_kernel
def _shrink(s: np.ndarray, u: int, v: int) -> int:
    """Make a blossom of the odd cycle that the edge (u, v) closes."""
    n = s.shape[1] // 2
    for node in range(2 * n):
        s[_MARK, node] = 0
    node = s[_TOP, u]
    while node >= 0:
        s[_MARK, node] = 1
        outer = _edge_up(s, node)[1]
        node = s[_TOP, outer] if outer >= 0 else -1
    blossom = n
    while s[_FIRST, blossom] >= 0:
        blossom += 1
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
    for vertex in range(n):
        if s[_OWNER, s[_TOP, vertex]] == blossom:
            s[_TOP, vertex] = blossom
    s[_FIRST, blossom], s[_SIGN, blossom] = base, _EVEN
    s[_MATE_IN, blossom], s[_MATE_OUT, blossom] = s[_MATE_IN, base], s[_MATE_OUT, base]
    return blossom


@inner_kernel
def _open(s: np.ndarray, blossom: int) -> int:
    """Dissolve a matched blossom and pair its ring off. Lists the ring from its base, and returns its length."""
    for vertex in range(s.shape[1] // 2):
        if s[_TOP, vertex] == blossom:
            node = vertex
            while s[_OWNER, node] != blossom:
                node = s[_OWNER, node]
            s[_TOP, vertex] = node
    node, length = s[_TOP, s[_MATE_IN, blossom]], 0
    s[_MATE_IN, node], s[_MATE_OUT, node] = s[_MATE_IN, blossom], s[_MATE_OUT, blossom]
    while s[_OWNER, node] == blossom:
        s[_OWNER, node], s[_LIST, length] = -1, node
        if length % 2:
            _match(s, s[_RING_IN, node], s[_RING_OUT, node])
        node, length = s[_NEXT, node], length + 1
    s[_FIRST, blossom], s[_SIGN, blossom] = -1, 0
    return length


@inner_kernel
def _expand(s: np.ndarray, blossom: int) -> None:
    """Open an odd blossom. The even way round its ring, from the tree's entry to the base, stays in the tree."""
    length = _open(s, blossom)
    entry, k = s[_TOP, s[_UP_IN, blossom]], 0
    while s[_LIST, k] != entry:
        k += 1
    s[_SIGN, entry], s[_UP_IN, entry], s[_UP_OUT, entry] = _ODD, s[_UP_IN, blossom], s[_UP_OUT, blossom]
    direction = 1 if k % 2 else -1
    while k % length:
        even, odd = s[_LIST, k + direction], s[_LIST, (k + 2 * direction) % length]
        s[_SIGN, even], s[_SIGN, odd] = _EVEN, _ODD
        if direction > 0:
            s[_UP_IN, odd], s[_UP_OUT, odd] = s[_RING_OUT, even], s[_RING_IN, even]
        else:
            s[_UP_IN, odd], s[_UP_OUT, odd] = s[_RING_IN, odd], s[_RING_OUT, odd]
        k += 2 * direction
