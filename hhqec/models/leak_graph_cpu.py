"""The blocks of `leak_graph.py` as a compiled kernel, for decoding on a CPU. Read that file first.

Products of so few channels are slow in torch. Here a shot's states stay in the processor's cache, sixteen channels
share a register, and each matrix stays in registers while all the nodes pass.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from hhqec.base.jit import in_threads, inlined, inner_kernel
from hhqec.base.lanes import larger, load, rows_of_lanes, store
from hhqec.transmons.sites import LINK_KINDS, Sites

LANES = 16


class Bundles(NamedTuple):
    """The links in bundles. A bundle holds all of one detector's links of one kind, which share one message."""

    link_starts: np.ndarray  # for each kind
    sites: np.ndarray  # for each link
    bundles: np.ndarray
    bundle_starts: np.ndarray  # for each kind
    detectors: np.ndarray  # for each bundle
    counting: np.ndarray  # 0, 1, 2 and so on, for as many nodes as there are

    @staticmethod
    def of(sites: Sites) -> "Bundles":
        count, links = len(sites.detector_steps), sites.links
        keys, bundles = np.unique(links.kinds * count + links.others, return_inverse=True)
        by_kind, kinds = np.argsort(links.kinds, kind="stable"), np.arange(LINK_KINDS + 1)
        link_starts, bundle_starts = np.searchsorted(links.kinds[by_kind], kinds), np.searchsorted(keys // count, kinds)
        # Each kind numbers its bundles from zero.
        bundles = (bundles - bundle_starts[links.kinds])[by_kind]
        tables = (
            link_starts,
            links.sites[by_kind],
            bundles,
            bundle_starts,
            keys % count,
            np.arange(max(count, len(sites))),
        )
        return Bundles(*(each.astype(np.uint32) for each in tables))


class Blocks(NamedTuple):
    """The network's weights. A node's state is cut into parts of sixteen channels, and a matrix into such tiles."""

    shifts: np.ndarray  # for each block: the distance between a site and its neighbours in the convolution
    # Tiles by block, by kind of link or by tap, by the part that they give, and by the part that they read:
    outward: np.ndarray
    convolutions: np.ndarray
    inward: np.ndarray
    biases: np.ndarray


def as_rows(matrices: Sequence[Tensor], width: int) -> np.ndarray:
    """Lay out matrices of (inputs, outputs) for the kernel. Each tensor may hold several, one below the other."""
    stacked = np.array([each.detach().numpy() for each in matrices]).reshape(-1, width, width // LANES, LANES)
    rows = rows_of_lanes(stacked.size // LANES, np.float32)
    rows[:] = stacked.transpose(0, 2, 1, 3).reshape(-1, LANES)
    return rows


def run_blocks(graph: Bundles, blocks: Blocks, detectors: np.ndarray, sites: np.ndarray) -> None:
    """Update the float32 states of (shots, parts, nodes, 16) in place."""

    def work(shots: slice) -> None:
        parts, nodes = sites.shape[1], len(graph.counting)
        active = rows_of_lanes(parts * nodes, np.float32).reshape(parts, nodes, LANES)
        messages = rows_of_lanes(detectors.shape[2], np.float32)
        for shot in range(shots.start, shots.stop):
            _run_shot(graph, blocks, detectors[shot], sites[shot], active, messages)

    in_threads(work, len(sites), least=2)


@inner_kernel
def _run_shot(
    graph: Bundles, blocks: Blocks, detectors: np.ndarray, sites: np.ndarray, active: np.ndarray, messages: np.ndarray
) -> None:
    for block in range(len(blocks.shifts)):
        _activate(detectors, active)
        for kind in range(LINK_KINDS):
            _gather(graph, kind, blocks.outward, block * LINK_KINDS + kind, active, messages, sites)
        _activate(sites, active)
        _convolve(graph.counting, blocks, block, active, sites)
        if block + 1 < len(blocks.shifts):
            _activate(sites, active)
            for kind in range(LINK_KINDS):
                _spread(graph, kind, blocks.inward, block * LINK_KINDS + kind, active, messages, detectors)


@inlined
def _gather(
    graph: Bundles,
    kind: int,
    tiles: np.ndarray,
    matrix: int,
    active: np.ndarray,
    messages: np.ndarray,
    sites: np.ndarray,
) -> None:
    """Add the detectors' messages to their sites, along the links of one kind."""
    links, parts = slice(graph.link_starts[kind], graph.link_starts[kind + 1]), len(sites)
    senders = graph.detectors[graph.bundle_starts[kind] : graph.bundle_starts[kind + 1]]
    for target in range(parts):
        _clear(messages[: len(senders)])
        for source in range(parts):
            tile = _tile(tiles, (matrix * parts + target) * parts + source)
            _add_products(tile, senders, graph.counting, active[source], messages)
        _add_along(graph.bundles[links], graph.sites[links], messages, sites[target])


@inlined
def _convolve(counting: np.ndarray, blocks: Blocks, block: int, active: np.ndarray, sites: np.ndarray) -> None:
    parts, count = sites.shape[:2]
    for target in range(parts):
        _add_bias(sites[target], load(blocks.biases, block * parts + target))
        for tap in range(3):
            shift = (tap - 1) * blocks.shifts[block]
            senders, receivers = counting[max(0, shift) : max(0, min(count, count + shift))], counting[max(0, -shift) :]
            for source in range(parts):
                tile = _tile(blocks.convolutions, ((block * 3 + tap) * parts + target) * parts + source)
                _add_products(tile, senders, receivers, active[source], sites[target])


@inlined
def _spread(
    graph: Bundles,
    kind: int,
    tiles: np.ndarray,
    matrix: int,
    active: np.ndarray,
    sums: np.ndarray,
    detectors: np.ndarray,
) -> None:
    """Add the sites' messages to their detectors, along the links of one kind."""
    links, parts = slice(graph.link_starts[kind], graph.link_starts[kind + 1]), len(detectors)
    receivers = graph.detectors[graph.bundle_starts[kind] : graph.bundle_starts[kind + 1]]
    for source in range(parts):
        _clear(sums[: len(receivers)])
        _add_along(graph.sites[links], graph.bundles[links], active[source], sums)
        for target in range(parts):
            tile = _tile(tiles, (matrix * parts + target) * parts + source)
            _add_products(tile, graph.counting[: len(receivers)], receivers, sums, detectors[target])


@inlined
def _activate(states: np.ndarray, active: np.ndarray) -> None:
    for part in range(len(states)):
        own, result = states[part], active[part]
        for node in range(len(own)):
            store(result, node, larger(load(own, node), 0))


@inlined
def _clear(rows: np.ndarray) -> None:
    for node in range(len(rows)):
        store(rows, node, 0)


@inlined
def _add_bias(states: np.ndarray, bias: Any) -> None:
    for node in range(len(states)):
        store(states, node, load(states, node) + bias)


@inlined
def _add_along(sources: np.ndarray, targets: np.ndarray, given: np.ndarray, states: np.ndarray) -> None:
    """Add the row of each link's source to that of its target."""
    for link in range(len(sources)):
        store(states, targets[link], load(states, targets[link]) + load(given, sources[link]))


@inlined
def _add_products(tile: Any, sources: np.ndarray, targets: np.ndarray, given: np.ndarray, states: np.ndarray) -> None:
    """Do what `_add_along` does, with each row multiplied by the tile."""
    for link in range(len(sources)):
        store(states, targets[link], load(states, targets[link]) + _product(tile, given, sources[link]))


@inlined
def _tile(matrices: np.ndarray, number: int) -> Any:
    """Load a tile, which is sixteen rows and columns of a matrix, into registers."""
    first = number * LANES
    return _four(matrices, first), _four(matrices, first + 4), _four(matrices, first + 8), _four(matrices, first + 12)


@inlined
def _four(rows: np.ndarray, first: int) -> Any:
    return load(rows, first), load(rows, first + 1), load(rows, first + 2), load(rows, first + 3)


@inlined
def _product(tile: Any, states: np.ndarray, node: Any) -> Any:
    """Return a node's sixteen channels times the tile. Four sums run side by side, which hides their latency."""
    low = _quarter(tile[0], states, node, 0) + _quarter(tile[1], states, node, 4)
    return low + (_quarter(tile[2], states, node, 8) + _quarter(tile[3], states, node, 12))


@inlined
def _quarter(rows: Any, states: np.ndarray, node: Any, first: int) -> Any:
    total = rows[0] * states[node, first] + rows[1] * states[node, first + 1]
    return total + rows[2] * states[node, first + 2] + rows[3] * states[node, first + 3]
