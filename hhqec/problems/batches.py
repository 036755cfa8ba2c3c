"""Shots as tensors, with what a network may learn from."""

from typing import NamedTuple

import torch
from torch import Tensor

from hhqec.base.arrays import distinct_rows


class Batch(NamedTuple):
    """Shots as uint8 tensors, with one row for each. `labels` say which errors happened, or have no columns."""

    detectors: Tensor
    observables: Tensor
    labels: Tensor

    @staticmethod
    def joined(batches: list["Batch"]) -> "Batch":
        return Batch(*map(torch.cat, zip(*batches, strict=True)))

    def take(self, rows: slice | Tensor) -> "Batch":
        return Batch(*(tensor[rows] for tensor in self))

    def split(self, size: int) -> list["Batch"]:
        return [self.take(slice(start, start + size)) for start in range(0, len(self.detectors), size)]

    def to(self, device: torch.device | str) -> "Batch":
        return Batch(*(tensor.to(device) for tensor in self))


class TaughtBatch(NamedTuple):
    """A batch with a teacher's answer: the exact probability of each logical class, as (shots, 2**observables)."""

    detectors: Tensor
    observables: Tensor
    labels: Tensor
    posterior: Tensor

    def split(self, size: int) -> list["TaughtBatch"]:
        return [TaughtBatch(*parts) for parts in zip(*(tensor.split(size) for tensor in self), strict=True)]

    def to(self, device: torch.device | str) -> "TaughtBatch":
        return TaughtBatch(*(tensor.to(device) for tensor in self))


class MergedBatch(NamedTuple):
    """A batch's distinct syndromes, each with its mean label and its share of the shots.

    The loss on these equals that on the whole batch.
    """

    detectors: Tensor
    labels: Tensor
    shares: Tensor

    @staticmethod
    def of(batch: Batch) -> "MergedBatch":
        first, inverse = map(torch.from_numpy, distinct_rows(batch.detectors.numpy()))
        counts = inverse.bincount()[:, None]
        sums = torch.zeros(len(first), batch.labels.shape[1]).index_add_(0, inverse, batch.labels.float())
        return MergedBatch(batch.detectors[first], sums / counts, counts / len(inverse))

    def to(self, device: torch.device | str) -> "MergedBatch":
        return MergedBatch(*(tensor.to(device) for tensor in self))


TrainingBatch = Batch | TaughtBatch | MergedBatch
