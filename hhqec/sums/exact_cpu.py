"""The exact sum and its gradient as compiled loops, with one shot in each lane of a vector register."""

from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from hhqec.base.jit import in_threads, inner_kernel, inner_routine
from hhqec.base.lanes import lane_count, load, rows_of_lanes, store, where_above
from hhqec.sums.schedule import Schedule

# The gradient divides by 1 - 2p. Near one half it is therefore taken in float64, and a hair's breadth away.
_NEAR_HALF, _HAIR = 0.01, 1e-8


class _Block(NamedTuple):
    """Working memory for the shots of one register. `history` is empty unless the gradient is wanted."""

    fired: np.ndarray  # for each step
    scales: np.ndarray  # for each step: the factor that renormalises the state before it
    rates: np.ndarray  # for each fault, in the schedule's order
    slopes: np.ndarray  # the same
    state: np.ndarray
    spare: np.ndarray
    history: np.ndarray  # the state before each closing
    least: float  # smaller probabilities become zero, since processors are slow on numbers near underflow

    @staticmethod
    def make(schedule: Schedule, dtype: Any, *, gradient: bool) -> "_Block":
        steps, faults, size = len(schedule.detectors), len(schedule.faults), int(schedule.step_sizes.max())
        rows = (steps, steps + 1, faults, faults, size, size, int(schedule.step_sizes.sum()) * gradient)
        fired, scales, rates, slopes, state, spare, history = (rows_of_lanes(count, dtype) for count in rows)
        return _Block(fired, scales, rates, slopes, state, spare, history, float(np.finfo(dtype).tiny) * 1e6)


class CompiledSum(torch.autograd.Function):
    """The exact sum on a CPU, as an operation that autograd knows.

    `rates` has one row for all shots, or one for each.
    """

    @staticmethod
    def takes(schedule: Schedule, rates: Tensor) -> bool:
        """Return whether the compiled form can do this sum. It has no gradient for faults that exclude each other."""
        needs_gradient = rates.requires_grad and torch.is_grad_enabled()
        return len(schedule.faults) == len(schedule.channel_sizes) or not needs_gradient

    @staticmethod
    def forward(context: Any, rates: Tensor, detectors: Tensor, schedule: Schedule, classes: int) -> Tensor:
        shots, chances = (detectors != 0).contiguous().numpy(), rates.detach().contiguous().numpy()
        context.inputs = schedule, shots, chances.copy()
        result = np.empty((len(shots), classes))

        def work(rows: slice) -> None:
            block = _Block.make(schedule, chances.dtype, gradient=False)
            _sum_shots(schedule, block, shots[rows], chances[rows] if len(chances) > 1 else chances, result[rows])

        in_threads(work, len(shots), **_part_sizes(schedule, chances))
        return torch.from_numpy(result).to(rates.dtype)

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(context: Any, outer: Tensor) -> tuple[Tensor, None, None, None]:
        schedule, shots, chances = context.inputs
        if (np.abs(chances - 0.5) < _NEAR_HALF).any():
            chances = np.where(np.abs(chances - 0.5) < _HAIR, 0.5 - _HAIR, chances.astype(np.float64))
        weights, parts = outer.contiguous().numpy().astype(chances.dtype), {}

        def work(rows: slice) -> None:
            block = _Block.make(schedule, chances.dtype, gradient=True)
            own = chances[rows] if len(chances) > 1 else chances
            parts[rows.start] = np.zeros(own.shape)
            _slope_shots(schedule, block, shots[rows], own, weights[rows], parts[rows.start])

        in_threads(work, len(shots), **_part_sizes(schedule, chances))
        slopes = torch.from_numpy(np.concatenate([parts[start] for start in sorted(parts)])).to(outer.dtype)
        return slopes if len(chances) > 1 else slopes.sum(0, keepdim=True), None, None, None


def _part_sizes(schedule: Schedule, rates: np.ndarray) -> dict[str, int]:
    """Return the fewest shots that are worth a thread, and the number that take about a second."""
    lanes = lane_count(rates.dtype)
    return {"least": max(lanes, (1 << 22) // schedule.cost), "most": max(lanes, (1 << 32) // schedule.cost)}


@inner_kernel
def _sum_shots(schedule: Schedule, block: _Block, shots: np.ndarray, rates: np.ndarray, result: np.ndarray) -> None:
    lanes, classes = block.state.shape[1], result.shape[1]
    for first in range(0, len(shots), lanes):
        _fill(schedule, block, shots, rates, first)
        _forwards(schedule, block)
        for lane in range(min(lanes, len(shots) - first)):
            log_scale, scale = 0.0, 1.0
            for step in range(len(schedule.detectors)):
                if scale * block.scales[step, lane] > 1e200:
                    log_scale, scale = log_scale + np.log(scale), 1.0
                scale *= block.scales[step, lane]
            log_scale += np.log(scale)
            for outcome in range(classes):
                result[first + lane, outcome] = np.log(np.float64(block.state[outcome, lane])) - log_scale


@inner_kernel
def _slope_shots(
    schedule: Schedule, block: _Block, shots: np.ndarray, rates: np.ndarray, weights: np.ndarray, slopes: np.ndarray
) -> None:
    """Add to `slopes` the gradient of the results, each multiplied by its weight."""
    lanes, classes, state = block.state.shape[1], weights.shape[1], block.state
    for first in range(0, len(shots), lanes):
        count = min(lanes, len(shots) - first)
        _fill(schedule, block, shots, rates, first)
        _forwards(schedule, block)
        for outcome in range(classes):
            for lane in range(lanes):
                counts = lane < count and state[outcome, lane] > 0
                state[outcome, lane] = weights[first + lane, outcome] / state[outcome, lane] if counts else 0
        _backwards(schedule, block)
        for place, fault in enumerate(schedule.faults):
            for lane in range(count):
                slopes[first + lane if len(slopes) > 1 else 0, fault] += block.slopes[place, lane]


@inner_routine
def _fill(schedule: Schedule, block: _Block, shots: np.ndarray, rates: np.ndarray, first: int) -> None:
    """Load the shots from `first` on into the lanes. Lanes past the last shot repeat it."""
    for lane in range(block.state.shape[1]):
        shot = min(first + lane, len(shots) - 1)
        for step, detector in enumerate(schedule.detectors):
            block.fired[step, lane] = shots[shot, detector]
        if len(rates) > 1 or first == 0:
            for place, fault in enumerate(schedule.faults):
                block.rates[place, lane] = rates[shot if len(rates) > 1 else 0, fault]


@inner_routine
def _forwards(schedule: Schedule, block: _Block) -> None:
    state, size, kept = block.state, 1, 0
    store(state, 0, 1)
    store(block.scales, 0, 1)
    for step in range(len(schedule.detectors)):
        for channel in range(schedule.channel_starts[step], schedule.channel_starts[step + 1]):
            size = _widen(state, size, schedule.channel_sizes[channel])
            first, last = schedule.fault_starts[channel], schedule.fault_starts[channel + 1]
            if last == first + 1:
                _fold_fault(state, size, schedule.masks[first], block.rates, first)
            else:
                _fold_channel(block, size, schedule.masks, first, last)
        size = _widen(state, size, schedule.step_sizes[step])
        if len(block.history):
            for row in range(size):
                store(block.history, kept + row, load(state, row))
            kept += size

        size, bit = size // 2, 1 << schedule.closing_bits[step]
        fired, scale = load(block.fired, step), load(block.scales, step)
        total = fired * 0
        for row in range(size):
            quiet = row + (row & -bit)
            value = where_above(fired, 0, load(state, quiet + bit), load(state, quiet)) * scale
            value = where_above(value, block.least, value, 0)
            store(state, row, value)
            total += value
        store(block.scales, step + 1, where_above(total, 0, 1 / total, 1))


@inner_routine
def _backwards(schedule: Schedule, block: _Block) -> None:
    """Work out the gradient, going backwards. On entry, the state holds the derivative by each of its entries.

    The faults of a step commute, so each can be taken as the last one, and undone from the state before closing.
    """
    state, history, kept = block.state, block.history, len(block.history)
    for step in range(len(schedule.detectors) - 1, -1, -1):
        size, bit = schedule.step_sizes[step], 1 << schedule.closing_bits[step]
        fired, scale = load(block.fired, step), load(block.scales, step)
        kept -= size
        for row in range(size // 2 - 1, -1, -1):
            quiet, value = row + (row & -bit), load(state, row) * scale
            store(state, quiet + bit, where_above(fired, 0, value, 0))
            store(state, quiet, where_above(fired, 0, 0, value))
        first, last = schedule.channel_starts[step], schedule.channel_starts[step + 1]
        for fault in range(first, last):
            mask, total = schedule.masks[fault], fired * 0
            lowest = mask & -mask
            for pair in range(size // 2):
                a = pair + (pair & -lowest)
                b = a ^ mask
                total += (load(state, a) - load(state, b)) * (load(history, kept + b) - load(history, kept + a))
            store(block.slopes, fault, total / (1 - 2 * load(block.rates, fault)))
        for fault in range(last - 1, first - 1, -1):
            _fold_fault(state, schedule.channel_sizes[fault], schedule.masks[fault], block.rates, fault)


@inner_routine
def _widen(state: np.ndarray, size: int, wider: int) -> int:
    for row in range(size, wider):
        store(state, row, 0)
    return wider


@inner_routine
def _fold_fault(state: np.ndarray, size: int, mask: int, rates: np.ndarray, fault: int) -> None:
    happens, lowest = load(rates, fault), mask & -mask
    stays = 1 - happens
    for pair in range(size // 2):
        row = pair + (pair & -lowest)
        here, there = load(state, row), load(state, row ^ mask)
        store(state, row, stays * here + happens * there)
        store(state, row ^ mask, stays * there + happens * here)


@inner_routine
def _fold_channel(block: _Block, size: int, masks: np.ndarray, first: int, last: int) -> None:
    stays = 1 - load(block.rates, first)
    for fault in range(first + 1, last):
        stays -= load(block.rates, fault)
    stays = where_above(stays, 0, stays, 0)
    for row in range(size):
        value = stays * load(block.state, row)
        for fault in range(first, last):
            value += load(block.rates, fault) * load(block.state, row ^ masks[fault])
        store(block.spare, row, value)
    for row in range(size):
        store(block.state, row, load(block.spare, row))
