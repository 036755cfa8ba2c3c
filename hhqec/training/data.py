"""The LightningDataModule: shots for training, validation and testing."""

from collections.abc import Callable, Iterator
from functools import partial
from itertools import islice
from typing import Any

import lightning
import torch

from hhqec.base.errors import InputError, check_at_least
from hhqec.base.precision import has_float64
from hhqec.base.typed import converted
from hhqec.problems.batches import Batch
from hhqec.problems.code_noise import check_labels
from hhqec.problems.problem import LEAKS, ProblemSource, as_problem
from hhqec.problems.sampler import stream_seed
from hhqec.shots.measured import MeasuredShots, as_measured
from hhqec.stats.counting import block_shots
from hhqec.training.config import TrainerConfig
from hhqec.training.sources import FixedSet, SampledOnce, Share, Source, Stream, check_fixed_set

_STREAM_EPOCH, _EVALUATION_BLOCK = 200, 2048


class ShotDataModule(lightning.LightningDataModule):
    """Fresh shots of `problem` in every batch, drawn on the training device.

    A batch is a named tuple of uint8 tensors with one row for each shot: `detectors`, `observables` and `labels`.
    Training, validation and test shots come from separate streams of `seed`, and a resumed Trainer continues its own.

    Args:
        batch_size: the total over all devices.
        labels: on the paper's noise, how `labels` gives the error on the data qubits: "reduce" (its gauge
            representative), "raw", "search" or "rank". With None, and on other problems, `labels` has no columns.
            With leakage, "leaks" gives a bit for each qubit in each step.
        boost: multiplies the fault rates of the training shots, or, with "leaks", only their rates of leakage.
        teacher: give training batches a fourth field, `posterior`: the exact probability of each logical class, which
            `DecoderModule` then learns. Doubtful shots are drawn more often. The problem must suit `ExactSum`.
        steps_per_epoch: by default 200, raised to a multiple of `val_check_interval`, or one pass over a fixed set.
        samples: draw this many shots once, as the paper does, and keep `test_share` of them for testing.
        shots: train on measured (detectors, observables), as arrays or paths. Test on others.
        folds, fold: the part of `samples` or `shots` that is held out for validation.

    >>> import hhqec
    >>> data = ShotDataModule(hhqec.make_problem("bitflip", d=3, p=0.005), batch_size=8)
    >>> [tuple(part.shape) for part in next(data.batches())]
    [(8, 4), (8, 1), (8, 9)]
    """

    def __init__(
        self,
        problem: ProblemSource,
        batch_size: int = 1024,
        *,
        seed: int = 0,
        labels: str | None = "reduce",
        boost: float = 1.0,
        teacher: bool = False,
        steps_per_epoch: int | None = None,
        validation_shots: int = TrainerConfig.validation_shots,
        test_shots: int = 200_000,
        samples: int | None = None,
        test_share: float = TrainerConfig.test_share,
        shots: tuple[Any, Any] | MeasuredShots | None = None,
        folds: int = TrainerConfig.folds,
        fold: int = TrainerConfig.fold,
    ) -> None:
        super().__init__()
        self.problem, self.seed = as_problem(problem), converted("seed", seed, int)
        self.test_shots = converted("test_shots", test_shots, int)
        self.steps_per_epoch = converted("steps_per_epoch", steps_per_epoch, int | None)
        check_at_least(1, test_shots=self.test_shots, steps_per_epoch=self.steps_per_epoch)
        checked = TrainerConfig(
            boost=boost,
            teacher=teacher,
            validation_shots=validation_shots,
            samples=samples,
            test_share=test_share,
            folds=folds,
            fold=fold,
        )
        if labels not in (None, LEAKS):
            check_labels(self.problem, labels)
        self._labels = labels
        self._next_batch = 0
        self.most_validated: int | None = None
        self.measured = None if shots is None else as_measured(shots, self.problem)
        self.source = self._source(checked, _checked_size(batch_size))

    @property
    def batch_size(self) -> int:
        """The shots in a batch, over all devices. It may be set, as Lightning's tuner does."""
        return self.source.batch_size

    @batch_size.setter
    def batch_size(self, size: int) -> None:
        self.source.batch_size = _checked_size(size)

    def batches(self, first: int = 0, *, device: torch.device | str = "cpu") -> Iterator[Any]:
        """Yield training batches without end, from batch number `first`, for a loop of your own."""
        return self.source.batches(first, Share(device=device))

    def train_dataloader(self) -> "_Loader":
        return _Loader(self._epoch, self._epoch_length())

    @property
    def validated(self) -> Batch:
        """The shots of each validation during the training."""
        return self.source.validation.take(slice(self.most_validated))

    def val_dataloader(self) -> "_Loader":
        blocks = self.validated.split(min(_EVALUATION_BLOCK, block_shots(self.problem)))
        return _Loader(partial(iter, blocks), len(blocks))

    def test_dataloader(self) -> "_Loader":
        if self.measured:
            raise InputError("These measured shots are all for training. Test on others, with hhqec evaluate.")
        if self.source.test:
            blocks = self.source.test[1].split(_EVALUATION_BLOCK)
            return _Loader(partial(iter, blocks), len(blocks))
        sampler, size = self.problem.sampler(labels=self._labels), min(_EVALUATION_BLOCK, block_shots(self.problem))
        starts = range(0, self.test_shots, size)

        def fresh() -> Iterator[Batch]:
            for start in starts:
                yield sampler.sample(
                    min(size, self.test_shots - start), stream_seed("test", "module", self.seed, start)
                )

        return _Loader(fresh, len(starts))

    def predict_dataloader(self) -> "_Loader":
        return self.test_dataloader()

    def transfer_batch_to_device(self, batch: Batch, device: torch.device, dataloader_idx: int) -> Batch:
        return batch.to(device)

    def _source(self, config: TrainerConfig, batch_size: int) -> Source:
        if self.measured or config.samples:
            check_fixed_set(config)
        folds: dict[str, Any] = {"folds": config.folds, "fold": config.fold}
        if self.measured:
            return FixedSet(self.measured.batch, batch_size, self.seed, **folds)
        common = self.problem, batch_size, self.seed
        if config.samples:
            return SampledOnce(
                *common, labels=self._labels, samples=config.samples, test_share=config.test_share, **folds
            )
        boost = 1.0 if config.boost is None else config.boost
        return Stream(
            *common,
            labels=self._labels,
            boost=boost,
            teacher=bool(config.teacher),
            validation_shots=config.validation_shots,
        )

    def _epoch_length(self) -> int:
        interval = self.trainer and self.trainer.check_val_every_n_epoch and self.trainer.val_check_interval
        interval = interval if isinstance(interval, int) and interval else 1
        if self.steps_per_epoch or self.source.epoch:
            return self.steps_per_epoch or max(self.source.epoch or 0, interval)
        return -(-_STREAM_EPOCH // interval) * interval

    def _epoch(self) -> Iterator[Any]:
        """Yield one epoch's batches.

        The place in the stream is the Trainer's count of batches, so a checkpoint needs nothing more.
        """
        trainer = self.trainer
        if trainer is None:
            first, share = self._next_batch, Share()
        else:
            device = trainer.strategy.root_device
            first = trainer.fit_loop.total_batch_idx + 1
            share = Share(trainer.global_rank, trainer.world_size, device if has_float64(device) else "cpu")
        self._next_batch = first + self._epoch_length()
        yield from islice(self.source.batches(first, share), self._epoch_length())


def _checked_size(batch_size: int) -> int:
    check_at_least(1, batch_size=(size := converted("batch_size", batch_size, int)))
    return size


class _Loader:
    """Hands Lightning batches that are already whole, and so need no DataLoader."""

    def __init__(self, batches: Callable[[], Iterator[Batch]], length: int) -> None:
        self._batches, self._length = batches, length

    def __iter__(self) -> Iterator[Batch]:
        return self._batches()

    def __len__(self) -> int:
        return self._length

    # These tell Lightning that it may resume within an epoch.
    def state_dict(self) -> dict[str, Any]:
        return {}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        pass
