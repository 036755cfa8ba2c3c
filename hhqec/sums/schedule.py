"""What the exact sum does at each step, as tables of bit masks.

The state has a probability for each value of its bits. The observables are the lowest bits. A detector becomes the
highest bit when it opens, and the bits above it move down when it closes.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from hhqec.problems.faults import Symptom
from hhqec.sums.order import Order


class Schedule(NamedTuple):
    """The steps of an exact sum.

    A channel is a set of faults that exclude each other, so an independent fault is a channel of one.
    """

    # For each step, which closes one detector:
    detectors: np.ndarray
    closing_bits: np.ndarray
    step_sizes: np.ndarray  # of the state, before closing
    channel_starts: np.ndarray
    # For each channel:
    channel_sizes: np.ndarray  # of the state
    fault_starts: np.ndarray
    # For each fault:
    faults: np.ndarray  # its place among the rates
    masks: np.ndarray

    @property
    def cost(self) -> int:
        """The number of multiplications that one shot takes."""
        return int(self.channel_sizes @ np.diff(self.fault_starts) + self.step_sizes.sum())


def supports(channels: Sequence[Sequence[Symptom]]) -> list[Symptom]:
    return [channel[0] if len(channel) == 1 else tuple(sorted(set().union(*channel))) for channel in channels]


def make_schedule(channels: Sequence[Sequence[Symptom]], order: Order, observables: int) -> Schedule:
    count, touched = len(order.detectors), supports(channels)
    first_faults = np.cumsum([0, *map(len, channels)]).tolist()
    waiting: list[list[int]] = [[] for _ in range(count)]
    for channel, step in enumerate(order.steps_of(touched).tolist()):
        waiting[step].append(channel)

    bits = list(range(count, count + observables))
    closing_bits, step_sizes, channel_sizes, channel_lengths, masks = [], [], [], [], []
    faults: list[int] = []
    for detector, due in zip(order.detectors.tolist(), waiting, strict=True):
        # Channels that open nothing go first, while the state is small.
        for channel in sorted(due, key=lambda channel: sum(k not in bits for k in touched[channel])):
            bits += [k for k in touched[channel] if k not in bits]
            channel_sizes.append(1 << len(bits))
            channel_lengths.append(len(channels[channel]))
            faults += range(first_faults[channel], first_faults[channel + 1])
            masks += [sum(1 << bits.index(k) for k in symptom) for symptom in channels[channel]]
        if detector not in bits:
            bits.append(detector)
        step_sizes.append(1 << len(bits))
        closing_bits.append(bits.index(detector))
        bits.remove(detector)
    return Schedule(
        detectors=order.detectors,
        closing_bits=np.array(closing_bits, np.int64),
        step_sizes=np.array(step_sizes, np.int64),
        channel_starts=np.cumsum([0, *map(len, waiting)]),
        channel_sizes=np.array(channel_sizes, np.int64),
        fault_starts=np.cumsum([0, *channel_lengths]),
        faults=np.array(faults, np.int64),
        masks=np.array(masks, np.int64),
    )
