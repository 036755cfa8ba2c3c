"""The steps of Dijkstra's search, for kernels that stop it early."""

from typing import NamedTuple

import numpy as np

from hhqec.base.jit import inlined
from hhqec.matching.sides import Sides


class PathSearch(NamedTuple):
    """The working memory of a search. Between two searches, all `distances` are infinite."""

    distances: np.ndarray
    reached: np.ndarray  # the nodes with a finite distance
    heap_nodes: np.ndarray
    heap_distances: np.ndarray
    counts: np.ndarray  # of `reached`, and of the heap

    @staticmethod
    def on(graph: Sides) -> "PathSearch":
        nodes, offers = len(graph.detectors) + 2, len(graph.neighbours) + 2
        return PathSearch(
            distances=np.full(nodes, np.inf, np.float32),
            reached=np.empty(nodes, np.uint32),
            heap_nodes=np.empty(offers, np.uint32),
            heap_distances=np.empty(offers, np.float32),
            counts=np.zeros(2, np.int64),
        )


@inlined
def offer(search: PathSearch, node: np.uint32, distance: np.float32) -> None:
    if distance >= search.distances[node]:
        return
    if search.distances[node] == np.inf:
        search.reached[search.counts[0]] = node
        search.counts[0] += 1
    search.distances[node] = distance
    place = search.counts[1]
    search.counts[1] += 1
    while place and search.heap_distances[(place - 1) // 2] > distance:
        parent = (place - 1) // 2
        search.heap_nodes[place], search.heap_distances[place] = (
            search.heap_nodes[parent],
            search.heap_distances[parent],
        )
        place = parent
    search.heap_nodes[place], search.heap_distances[place] = node, distance


@inlined
def nearest(search: PathSearch) -> tuple[int, np.float32]:
    nodes, distances = search.heap_nodes, search.heap_distances
    top = nodes[0], distances[0]
    search.counts[1] -= 1
    size, place = search.counts[1], 0
    while 2 * place + 1 < size:
        child = 2 * place + 1
        child += distances[child + 1] < distances[child] if child + 1 < size else 0
        if distances[child] >= distances[size]:
            break
        nodes[place], distances[place] = nodes[child], distances[child]
        place = child
    nodes[place], distances[place] = nodes[size], distances[size]
    return top


@inlined
def clear(search: PathSearch) -> None:
    for k in range(search.counts[0]):
        search.distances[search.reached[k]] = np.inf
    search.counts[0] = search.counts[1] = 0
