"""The shots that a network trains, validates and is tested on.

A training batch is a function of the seed, the rank and the step, so a resumed run continues its stream exactly.
"""

import time
from abc import ABC, abstractmethod
from collections.abc import Iterator
from itertools import count
from typing import Any

import lightning
import torch

from hhqec.config import TrainerConfig
from hhqec.errors import InputError
from hhqec.problems.code_noise import CodeProblem
from hhqec.problems.labelled import LabelledSampler
from hhqec.problems.problem import Problem
from hhqec.problems.sampler import Batch, stream_seed
from hhqec.stats.counting import block_shots

# One call samples this many bits, for many batches, which spares a GPU most of its launches.
_BLOCK_BITS = 1 << 21


def fresh_shots(problem: Problem, shots: int, stream: str, *, rank: int = 0, ranks: int = 1) -> Iterator[Batch]:
    """This rank's share of the test stream named `stream`. The ranks together always cover the same shots."""
    sampler, size = LabelledSampler(problem, "raw"), block_shots(problem)
    for start in range(rank * size, shots, ranks * size):
        yield sampler.sample(min(size, shots - start), stream_seed("test", stream, start))


class ShotData(lightning.LightningDataModule, ABC):
    """`batch_size` is the total over all ranks."""

    # Whether training ends early, and keeps the weights of least validation loss.
    stops_early = False
    labelling_seconds = 0.0

    def __init__(self, config: TrainerConfig, seed: int, validation: Batch) -> None:
        super().__init__()
        assert config.batch_size
        self.config, self.batch_size, self.seed, self.validation = config, config.batch_size, seed, validation

    @abstractmethod
    def batches(self, first_step: int, *, rank: int, ranks: int, device: torch.device) -> Iterator[Batch]: ...

    def train_dataloader(self) -> Iterator[Batch]:
        trainer = self.trainer
        assert trainer is not None
        device = trainer.strategy.root_device
        yield from self.batches(trainer.global_step, rank=trainer.global_rank, ranks=trainer.world_size, device=device)

    def transfer_batch_to_device(self, batch: Any, device: torch.device, dataloader_idx: int) -> Any:
        return batch  # It was made there.


class StreamedData(ShotData):
    """Fresh shots on every step, sampled on the training device."""

    def __init__(self, problem: Problem, labels: str | None, config: TrainerConfig, seed: int) -> None:
        shots = min(config.validation_shots, 64 * block_shots(problem))
        super().__init__(config, seed, LabelledSampler(problem, labels).sample(shots, stream_seed("validation", seed)))
        self._problem, self._labels = problem, labels

    def batches(self, first_step: int, *, rank: int, ranks: int, device: torch.device) -> Iterator[Batch]:
        assert self.config.boost is not None
        sampler = LabelledSampler(self._problem, self._labels, device, self.config.boost)
        size = -(-self.batch_size // ranks)
        per_block = max(1, _BLOCK_BITS // (size * sum(part.shape[1] for part in self.validation)))
        for index in count(first_step // per_block):
            block = sampler.sample(per_block * size, stream_seed("train", self.seed, rank, index))
            for k in range(max(0, first_step - index * per_block), per_block):
                yield block.take(slice(k * size, (k + 1) * size))


class FixedData(ShotData):
    """A fixed set of shots, shuffled anew in each epoch. One fold of it is held out for validation."""

    def __init__(self, shots: Batch, config: TrainerConfig, seed: int) -> None:
        total = len(shots.detectors)
        if total < config.folds:
            raise InputError(f"{total} training shots do not fill trainer.folds={config.folds}. Select more shots.")
        held_out = _shuffled(total, "folds", seed) % config.folds == config.fold
        super().__init__(config, seed, shots.take(held_out))
        self.shots = shots.take(~held_out)
        self.steps_per_epoch = -(-len(self.shots.detectors) // self.batch_size)

    def batches(self, first_step: int, *, rank: int, ranks: int, device: torch.device) -> Iterator[Batch]:
        shots = self.shots.to(device)
        for epoch in count(first_step // self.steps_per_epoch):
            order = _shuffled(len(shots.detectors), "epoch", self.seed, epoch).to(device)
            for rows in order.split(self.batch_size)[max(0, first_step - epoch * self.steps_per_epoch) :]:
                yield shots.take(rows[rank::ranks] if len(rows) >= ranks else rows)


class MeasuredData(FixedData):
    stops_early = True


class SampledOnce(FixedData):
    """The paper's data set: `samples` shots, of which the last `test_share` are only ever tested on."""

    def __init__(self, problem: Problem, labels: str | None, config: TrainerConfig, seed: int) -> None:
        assert config.samples
        self.shots_id = f"{stream_seed('set', problem.fingerprint, config.samples, config.test_share, seed):x}"
        shots = LabelledSampler(problem, "raw").sample(config.samples, stream_seed(self.shots_id))
        split = config.samples - max(1, round(config.samples * config.test_share))
        training, self.test = shots.take(slice(split)), shots.take(slice(split, None))
        if labels and isinstance(problem, CodeProblem):
            start = time.perf_counter()
            training = training._replace(labels=problem.label(training.labels, labels))
            self.labelling_seconds = time.perf_counter() - start
        super().__init__(training, config, seed)


def _shuffled(count: int, *names: object) -> torch.Tensor:
    return torch.randperm(count, generator=torch.Generator().manual_seed(stream_seed(*names)))
