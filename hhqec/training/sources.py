"""Where training shots come from.

A batch is a function of the seed, the rank and its index, so a resumed run continues its stream exactly.
"""

import time
from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from itertools import count

import torch

from hhqec.base.errors import InputError
from hhqec.problems.batches import Batch, MergedBatch, TrainingBatch
from hhqec.problems.code_noise import on_code
from hhqec.problems.problem import Labels, Problem
from hhqec.problems.sampler import stream_seed
from hhqec.training.config import TrainerConfig
from hhqec.training.teacher import Teacher

# One call samples this many bits, for many batches, which spares a GPU most of its launches.
_BLOCK_BITS = 1 << 21
_VALIDATION_BITS = 1 << 24


@dataclass(frozen=True)
class Share:
    """The part of each batch that one process takes, and where it wants it."""

    rank: int = 0
    ranks: int = 1
    device: torch.device | str = "cpu"


class Source(ABC):
    """A source of training shots.

    `batch_size` is the total over all ranks, and `epoch` the number of batches that use each shot once.
    """

    validation: Batch
    # A fixed set's shots for training.
    shots: Batch | None = None
    # A paper's data set comes with test shots, and a name for them.
    test: tuple[str, Batch] | None = None
    labelling_seconds = 0.0

    def __init__(self, batch_size: int, seed: int) -> None:
        self.batch_size, self._seed = batch_size, seed

    @property
    def epoch(self) -> int | None:
        return None if self.shots is None else -(-len(self.shots.detectors) // self.batch_size)

    def label_training(self, labels: Labels) -> None:  # noqa: B027
        """Give the training batches these labels from now on, if the shots are a stream."""

    def merge_syndromes(self) -> None:  # noqa: B027
        """Give `MergedBatch`es from now on, if the shots are a fixed set."""

    @abstractmethod
    def batches(self, first: int, share: Share) -> Iterator[TrainingBatch]: ...


class Stream(Source):
    """Fresh shots in every batch, sampled on the training device."""

    def __init__(
        self,
        problem: Problem,
        batch_size: int,
        seed: int,
        *,
        labels: str | None,
        boost: float,
        teacher: bool,
        validation_shots: int,
    ) -> None:
        super().__init__(batch_size, seed)
        self._problem, self._boost, self._taught = problem, boost, teacher
        self._labels: Labels = labels
        self.validation = validation_set(problem, validation_shots, seed, labels)

    def label_training(self, labels: Labels) -> None:
        self._labels, self._taught = labels, False

    def batches(self, first: int, share: Share) -> Iterator[TrainingBatch]:
        sampler = self._problem.sampler(share.device, boost=self._boost, labels=self._labels)
        sample = partial(Teacher(self._problem, share.device).sample, sampler) if self._taught else sampler.sample
        size = -(-self.batch_size // share.ranks)
        per_block = max(1, _BLOCK_BITS // (size * sampler.bits_per_shot))
        for index in count(first // per_block):
            block = sample(per_block * size, stream_seed("train", self._seed, share.rank, index))
            yield from block.split(size)[max(0, first - index * per_block) :]


class FixedSet(Source):
    """A fixed set of shots, shuffled anew in each epoch. One fold of it is held out for validation."""

    shots: Batch
    epoch: int
    _merges = False

    def __init__(self, shots: Batch, batch_size: int, seed: int, *, folds: int, fold: int) -> None:
        super().__init__(batch_size, seed)
        total = len(shots.detectors)
        if total < folds:
            raise InputError(f"{total} training shots do not fill trainer.folds={folds}. Select more shots.")
        self.shots, self.validation = split_by_fold(shots, folds, fold, seed)

    def merge_syndromes(self) -> None:
        self._merges = True

    def batches(self, first: int, share: Share) -> Iterator[TrainingBatch]:
        return self._merged_batches(first, share) if self._merges else self._shuffled_batches(first, share)

    def _merged_batches(self, first: int, share: Share) -> Iterator[MergedBatch]:
        """Yield batches of merged syndromes.

        Merging takes as long as a step, so the set is dealt into batches once, and only their order changes.
        """
        hands = [slice(k + share.rank * self.epoch, None, self.epoch * share.ranks) for k in range(self.epoch)]
        merged = [MergedBatch.of(self.shots.take(hand)).to(share.device) for hand in hands]
        for step in count(first):
            yield merged[_shuffled(self.epoch, "epoch", self._seed, step // self.epoch)[step % self.epoch]]

    def _shuffled_batches(self, first: int, share: Share) -> Iterator[Batch]:
        shots = self.shots.to(share.device)
        for epoch in count(first // self.epoch):
            order = _shuffled(len(shots.detectors), "epoch", self._seed, epoch).to(share.device)
            for rows in order.split(self.batch_size)[max(0, first - epoch * self.epoch) :]:
                yield shots.take(rows[share.rank :: share.ranks] if len(rows) >= share.ranks else rows)


class SampledOnce(FixedSet):
    """The paper's data set: `samples` shots, of which the last `test_share` are only ever tested on."""

    def __init__(
        self,
        problem: Problem,
        batch_size: int,
        seed: int,
        *,
        labels: str | None,
        samples: int,
        test_share: float,
        folds: int,
        fold: int,
    ) -> None:
        shots_id = f"{stream_seed('set', problem.fingerprint, samples, test_share, seed):x}"
        shots = problem.sampler(labels="raw").sample(samples, stream_seed(shots_id))
        split = samples - max(1, round(samples * test_share))
        training, self.test = shots.take(slice(split)), (shots_id, shots.take(slice(split, None)))
        if labels and problem.paulis:
            start = time.perf_counter()
            training = training._replace(labels=on_code(problem, "labels=").label(training.labels, labels))
            self.labelling_seconds = time.perf_counter() - start
        super().__init__(training, batch_size, seed, folds=folds, fold=fold)


def validation_set(problem: Problem, most_shots: int, seed: int, labels: str | None = None) -> Batch:
    shots = min(most_shots, max(64, _VALIDATION_BITS // problem.num_detectors))
    return problem.sampler(labels=labels).sample(shots, stream_seed("validation", seed))


def check_fixed_set(config: TrainerConfig) -> None:
    if config.boost not in (None, 1) or config.teacher:
        raise InputError(
            f"trainer.{'teacher' if config.teacher else 'boost'} applies only to streamed shots. Remove it."
        )


def split_by_fold(shots: Batch, folds: int, fold: int, seed: int) -> tuple[Batch, Batch]:
    """Return the shots to train on, and those of one fold, which are held out."""
    held_out = _shuffled(len(shots.detectors), "folds", seed) % folds == fold
    return shots.take(~held_out), shots.take(held_out)


def _shuffled(count: int, *names: object) -> torch.Tensor:
    return torch.randperm(count, generator=torch.Generator().manual_seed(stream_seed(*names)))
