"""Training weights that several jobs share, where each job has shots of its own width and a loss of its own."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor, nn

from hhqec.base.errors import InputError
from hhqec.base.progress import progress_bar
from hhqec.problems.batches import Batch
from hhqec.training.soap import Soap

_JOBS_IN_A_STEP, _WARM_UP_SHARE = 3, 0.05
_OPTIMIZERS = {"soap": Soap, "adam": torch.optim.Adam, "sgd": torch.optim.SGD}


class Lesson(NamedTuple):
    """One job's part in a training. `loss` is the mean over a batch of its shots."""

    loss: Callable[[Batch], Tensor]
    shots: Batch


class Pace(NamedTuple):
    """A training's settings. The batch is the total over the jobs of one step."""

    steps: int
    batch_size: int
    lr: float
    optimizer: str


class EarlyStop:
    """Validates every so many steps, keeps the best weights, and stops after `patience` validations without a gain."""

    def __init__(self, module: nn.Module, validate: Callable[[], float], *, every: int, patience: int) -> None:
        self._module, self._validate, self._every, self._patience = module, validate, every, patience
        self._best, self._stale = float("inf"), 0
        self.is_over(0)

    def is_over(self, step: int) -> bool:
        if step % self._every == 0:
            with torch.no_grad():
                loss = self._validate()
            self._stale = 0 if loss < self._best else self._stale + 1
            if not self._stale:
                self._best, self._weights = loss, {k: v.clone() for k, v in self._module.state_dict().items()}
        return self._stale >= self._patience

    def restore_best(self) -> None:
        self.is_over(0)
        self._module.load_state_dict(self._weights)


def train_jointly(
    description: str,
    weights: Sequence[nn.Parameter],
    lessons: Sequence[Lesson],
    pace: Pace,
    *,
    seed: int,
    stop: EarlyStop | None = None,
) -> None:
    """Lower the mean loss over all the jobs' shots. The jobs take turns, a few in each step."""
    optimizer, generator = _OPTIMIZERS[pace.optimizer](weights, pace.lr), torch.Generator().manual_seed(seed)
    count, device = min(_JOBS_IN_A_STEP, len(lessons)), weights[0].device
    mean_shots = sum(len(lesson.shots.detectors) for lesson in lessons) / len(lessons)
    turns: list[int] = []
    for step in progress_bar(description, "step", iterable=range(pace.steps), leave=False, delay=2):
        for group in optimizer.param_groups:
            group["lr"] = pace.lr * min((step + 1) / (1 + _WARM_UP_SHARE * pace.steps), 1 - step / pace.steps)
        optimizer.zero_grad()
        for _ in range(count):
            turns = turns or torch.randperm(len(lessons), generator=generator).tolist()
            loss, shots = lessons[turns.pop()]
            rows = torch.randint(len(shots.detectors), (-(-pace.batch_size // count),), generator=generator)
            (loss(shots.take(rows).to(device)) * len(shots.detectors) / mean_shots / count).backward()
        optimizer.step()
        if stop and stop.is_over(step + 1):
            break
    if not all(each.isfinite().all() for each in weights):
        raise InputError("Training diverged: the weights are no longer finite. Lower trainer.lr.")
    if stop:
        stop.restore_best()
