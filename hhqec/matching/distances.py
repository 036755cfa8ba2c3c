"""Shortest paths from sixteen sources at once, one in each lane of a vector register."""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from hhqec.base.jit import inner_routine

LANES = 16
UNREACHABLE = 1e6


@intrinsic
def _relax(_: Any, distances: Any, node: Any, neighbours: Any, lengths: Any, start: Any, stop: Any) -> Any:
    """Lower row `node` to the least of row `neighbours[arc]` plus `lengths[arc]`. Returns whether it changed.

    Written as vector instructions, since the compiler does not keep a row in a register by itself.
    """

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        vector, int32, int64 = ir.VectorType(ir.FloatType(), LANES), ir.IntType(32), ir.IntType(64)
        rows, targets, costs = (
            context.make_array(signature.args[k])(context, builder, arguments[k]).data for k in (0, 2, 3)
        )

        def row(index: Any) -> Any:
            return builder.bitcast(builder.gep(rows, [builder.mul(index, int64(LANES))]), vector.as_pointer())

        before = builder.load(row(arguments[1]), align=4)
        least = cgutils.alloca_once_value(builder, before)
        with cgutils.for_range_slice(builder, arguments[4], arguments[5], int64(1)) as (arc, _):
            length = builder.insert_element(vector(None), builder.load(builder.gep(costs, [arc])), int32(0))
            lengths = builder.shuffle_vector(length, length, ir.VectorType(int32, LANES)(None))
            neighbour = builder.zext(builder.load(builder.gep(targets, [arc])), int64)
            offered, known = builder.fadd(builder.load(row(neighbour), align=4), lengths), builder.load(least)
            builder.store(builder.select(builder.fcmp_ordered("<", offered, known), offered, known), least)
        after = builder.load(least)
        builder.store(after, row(arguments[1]), align=4)
        lowered = builder.bitcast(builder.fcmp_ordered("<", after, before), ir.IntType(LANES))
        return builder.icmp_unsigned("!=", lowered, ir.IntType(LANES)(0))

    return types.boolean(distances, types.int64, neighbours, lengths, types.int64, types.int64), generate


@inner_routine
def fill_distances(
    distances: np.ndarray, sources: np.ndarray, starts: np.ndarray, neighbours: np.ndarray, lengths: np.ndarray
) -> None:
    """Bellman-Ford into float32 `distances` of shape (nodes, LANES), sweeping forwards and backwards in time."""
    nodes = len(distances)
    for node in range(nodes):
        for lane in range(LANES):
            distances[node, lane] = UNREACHABLE
    for lane, source in enumerate(sources):
        distances[source, lane] = 0
    forwards, changed = True, True
    while changed:
        changed = False
        for k in range(nodes):
            node = k if forwards else nodes - 1 - k
            changed |= _relax(distances, node, neighbours, lengths, starts[node], starts[node + 1])
        forwards = not forwards
