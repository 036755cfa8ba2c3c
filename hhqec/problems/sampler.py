"""Sampling only the faults that fire.

A fault of probability p flips its targets as often, mod 2, as a Poisson process of rate -ln(1 - 2p)/2. So a batch
is one Poisson count of events, each of which picks a fault from an alias table. The cost is linear in the
events and the output bits, whatever the number of possible faults.

A channel whose faults exclude each other, with the total probability P, has events at the rate -ln(1 - P). Only its
first event in a shot counts.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from hhqec.base.files import digest
from hhqec.base.hardware import checked_device
from hhqec.base.jit import kernel
from hhqec.problems.batches import Batch

_BITS_OF_BYTE = np.unpackbits(np.arange(256, dtype=np.uint8), bitorder="little").view(np.uint64)


def stream_seed(*names: object) -> int:
    """Return the seed of the random stream that `names` identify. Different names give independent streams."""
    return int(digest(names)[:15], 16)


class _Tables(NamedTuple):
    """The tables of the CPU's loop, with one row for each fault."""

    keep: np.ndarray
    alias: np.ndarray
    channels: np.ndarray  # empty where all faults are independent
    places: np.ndarray  # the words of a packed shot that the fault changes
    masks: np.ndarray


class Sampler:
    """Draws shots on `device`. Row f of `flips` is what fault f flips: detectors, observables, then labels.

    Faults with the same positive number in `channels` exclude each other. Zero marks an independent fault.
    `relabel` is applied to each batch's labels.
    """

    def __init__(
        self,
        probabilities: np.ndarray,
        flips: scipy.sparse.csr_matrix,
        *,
        detectors: int,
        observables: int,
        device: torch.device | str = "cpu",
        boost: float = 1.0,
        channels: np.ndarray | None = None,
        relabel: Callable[[Tensor], Tensor] | None = None,
    ) -> None:
        self.device, self._relabel = checked_device(device), relabel
        self._widths = [detectors, observables, flips.shape[1] - detectors - observables]
        self.bits_per_shot = flips.shape[1]
        channels = np.zeros(len(probabilities), np.int64) if channels is None else channels
        self._num_channels = int(channels.max(initial=0))
        # A fault that is more likely than not is a certain flip, undone with the remaining probability.
        certain = np.asarray(flips[(probabilities > 0.5) & (channels == 0)].sum(0)).ravel() % 2
        rates = boost * _event_rates(probabilities, channels)
        self.events_per_shot = float(rates.sum())
        keep, alias = alias_table(rates)
        self._certain = certain.astype(np.uint8)

        # Rows are padded with a spare column, so that all have one length.
        lengths = np.diff(flips.indptr)
        padded = np.full((len(rates), lengths.max(initial=0)), flips.shape[1])
        padded[np.arange(padded.shape[1]) < lengths[:, None]] = flips.indices
        arrays = (self._certain, keep, alias, channels, padded)
        self._tensors = [torch.from_numpy(array).to(device) for array in arrays]

        # On a CPU a shot is packed into words, and a fault lists the words that it changes: all, if they are few.
        self._words = flips.shape[1] // 64 + 1
        if self._words <= padded.shape[1]:
            places = np.tile(np.arange(self._words), (len(rates), 1))
            bits = np.pad(flips.toarray().astype(np.uint8), ((0, 0), (0, 64 * self._words - flips.shape[1])))
            masks = np.packbits(bits, axis=1, bitorder="little").view(np.uint64)
        else:
            places, masks = padded // 64, np.uint64(1) << (padded % 64).astype(np.uint64)
        self._tables = _Tables(
            keep, alias, channels[: None if self._num_channels else 0], places.astype(np.uint32), masks
        )

    def sample(self, shots: int, seed: int) -> Batch:
        """Draw a batch. The same seed gives the same shots on the same kind of device."""
        bits = self._on_cpu(shots, seed) if self.device.type == "cpu" else self._in_torch(shots, seed)
        batch = Batch(*bits.split(self._widths, dim=1))
        return batch._replace(labels=self._relabel(batch.labels)) if self._relabel else batch

    def _in_torch(self, shots: int, seed: int) -> Tensor:
        certain, keep, alias, channels, targets = self._tensors
        counts = torch.zeros(shots, len(certain) + 1, dtype=torch.int32, device=self.device)
        if self.events_per_shot:
            shot, fault = draw_events(keep, alias, self.events_per_shot, shots, seed, generator_on(self.device, seed))
            cells = targets[fault] + shot[:, None] * counts.shape[1]
            counted = self._counted(shot, channels[fault])[:, None].expand_as(cells)
            counts.view(-1).index_add_(0, cells.flatten(), counted.flatten())
        return (counts[:, :-1] & 1).to(torch.uint8) ^ certain

    def _counted(self, shot: Tensor, channel: Tensor) -> Tensor:
        """Return 0 for each event whose channel had an earlier one in the same shot, and 1 for the others."""
        counted = torch.ones_like(shot, dtype=torch.int32)
        if not self._num_channels:
            return counted
        keys, order = (shot * (self._num_channels + 1) + channel).sort(stable=True)
        is_first = (keys[1:] != keys[:-1]) | (channel[order[1:]] == 0)
        return counted.scatter_(0, order[1:], is_first.int())

    def _on_cpu(self, shots: int, seed: int) -> Tensor:
        words = np.zeros((shots, self._words), np.uint64)
        if self.events_per_shot:
            _fire(words, np.random.Generator(np.random.SFC64(seed)), self.events_per_shot, self._tables)
        bits = _unpack(words.view(np.uint8), len(self._certain) // 8 + 1).view(np.uint8)[:, : len(self._certain)]
        if self._certain.any():
            bits ^= self._certain
        return torch.from_numpy(bits)


def generator_on(device: torch.device, seed: int) -> torch.Generator | None:
    """Return a seeded generator on the device. A meta device has none."""
    return None if device.type == "meta" else torch.Generator(device).manual_seed(seed)


def draw_events(
    keep: Tensor, alias: Tensor, rate: float, shots: int, seed: int, generator: torch.Generator | None
) -> tuple[Tensor, Tensor]:
    """Draw a batch's events on the device of an alias table, and return the shot and the table's row of each.

    The host draws their number, so no shape depends on the device's results and nothing waits for them.
    """
    events = int(np.random.default_rng(seed).poisson(rate * shots))
    uniform = torch.rand(3, events, dtype=torch.float64, device=keep.device, generator=generator)
    row = (uniform[1] * len(keep)).long()
    return (uniform[0] * shots).long(), torch.where(uniform[2] < keep[row], row, alias[row])


def _event_rates(probabilities: np.ndarray, channels: np.ndarray) -> np.ndarray:
    independent = -0.5 * np.log1p(-2 * np.minimum(probabilities, 1 - probabilities).clip(max=0.5 - 1e-12))
    totals = np.bincount(channels, probabilities)[channels].clip(1e-300, 1 - 1e-12)
    return np.where(channels == 0, independent, -np.log1p(-totals) * probabilities / totals)


def alias_table(rates: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return Walker's alias table.

    To draw from it, pick an index uniformly, keep it with probability `keep`, or else take its `alias`.
    """
    keep = rates * len(rates) / (rates.sum() or 1.0)
    alias = np.arange(len(rates))
    small, large = np.flatnonzero(keep < 1).tolist(), np.flatnonzero(keep >= 1).tolist()
    while small and large:
        short, donor = small.pop(), large.pop()
        alias[short] = donor
        keep[donor] -= 1 - keep[short]
        (small if keep[donor] < 1 else large).append(donor)
    return keep, alias


@kernel
def _fire(words: np.ndarray, generator: np.random.Generator, rate: float, tables: _Tables) -> None:
    """Apply the faults' events to the packed shots, as `_in_torch` does.

    They arrive in the order of the shots, which suits the cache.
    """
    keep, alias, channels, places, masks = tables
    last_shot = np.full(len(channels) + 1, len(words), np.uint64)
    mean_gap = 1 / rate
    position = generator.standard_exponential() * mean_gap
    while position < len(words):
        shot = np.uint64(int(position))
        draw = generator.random() * len(keep)
        first = int(draw)
        # Arithmetic in place of a branch that no processor could predict.
        fault = np.uint64(first + (draw - first >= keep[first]) * (alias[first] - first))
        position += generator.standard_exponential() * mean_gap
        if len(channels) and channels[fault]:
            if last_shot[channels[fault]] == shot:
                continue
            last_shot[channels[fault]] = shot
        for k in range(places.shape[1]):
            words[shot, places[fault, k]] ^= masks[fault, k]


@kernel
def _unpack(packed: np.ndarray, count: int) -> np.ndarray:
    """Unpack each row's first `count` bytes into words of eight one-byte bits. np.unpackbits is slow on short rows."""
    bits = np.empty((len(packed), count), np.uint64)
    for shot in range(len(packed)):
        for k in range(count):
            bits[shot, k] = _BITS_OF_BYTE[packed[shot, k]]
    return bits
