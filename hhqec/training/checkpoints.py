"""Checkpoints that a killed run continues from."""

import pickle
import time
import zipfile
from pathlib import Path
from typing import Any

import lightning
import torch

from hhqec.base.errors import InputError
from hhqec.base.interrupts import on_stop_signal, stop_now
from hhqec.base.progress import say

FORMAT_VERSION = 3
# Ranks must agree on when to save, and asking costs a synchronisation.
_STEPS_BETWEEN_VOTES = 20


def newest_checkpoint(folder: Path) -> Path | None:
    """Return the latest checkpoint in the folder that is intact."""
    for path in sorted(folder.glob("step-*.ckpt"), reverse=True):
        try:
            # torch.load does not look at the archive's checksums.
            with zipfile.ZipFile(path) as archive:
                if archive.testzip() is not None:
                    raise zipfile.BadZipFile
            version = torch.load(path, map_location="cpu", weights_only=True)["hhqec_format_version"]
        except (zipfile.BadZipFile, pickle.UnpicklingError, OSError, RuntimeError, EOFError, KeyError, ValueError):
            say(f"Warning: the checkpoint {path} is damaged. Falling back to the one before, or to the start.")
            continue
        if version > FORMAT_VERSION:
            raise InputError(
                f"{path} has format version {version}; this release reads {FORMAT_VERSION}. Upgrade hhqec."
            )
        return path
    return None


class Checkpoints(lightning.Callback):
    """Saves a checkpoint every `seconds`, before each validation, at the end, and on a stop signal.

    It keeps the last two.
    """

    def __init__(self, folder: Path, seconds: float, resumed_from: Path | None) -> None:
        self._folder, self._seconds, self._latest = folder, seconds, resumed_from
        self._signal = 0

    def on_train_start(self, *_: Any) -> None:
        self._due = time.monotonic() + self._seconds
        # Lightning puts the former handlers back when `fit` ends.
        on_stop_signal(self._defer)

    def on_train_batch_end(self, trainer: lightning.Trainer, _: Any, __: Any, ___: Any, batch_idx: int) -> None:
        # A resumed Trainer would lose gradients that are still adding up, and skip a validation that was due.
        done, interval, step = batch_idx + 1, trainer.val_check_batch or 1, trainer.accumulate_grad_batches
        if done % step or done % interval == 0 or trainer.should_stop:
            return
        if (done + step) % interval == 0 or trainer.global_step + 1 == trainer.max_steps:
            self._save(trainer)
        if trainer.world_size == 1 or trainer.global_step % _STEPS_BETWEEN_VOTES == 0:
            self._save_if_due(trainer)

    def on_validation_start(self, *_: Any) -> None:
        """Let a signal end a validation at once, since it can be slow. The step before it has been saved."""
        on_stop_signal(stop_now)
        if self._signal:
            stop_now(self._signal)

    def on_validation_end(self, trainer: lightning.Trainer, _: Any) -> None:
        if not trainer.sanity_checking:
            on_stop_signal(self._defer)
            self._save_if_due(trainer)

    def on_train_end(self, trainer: lightning.Trainer, *_: Any) -> None:
        self._save(trainer)
        if self._signal:
            stop_now(self._signal)

    def on_save_checkpoint(self, _: Any, __: Any, checkpoint: dict[str, Any]) -> None:
        checkpoint["hhqec_format_version"] = FORMAT_VERSION

    def _save_if_due(self, trainer: lightning.Trainer) -> None:
        due, number = time.monotonic() >= self._due, self._signal
        if trainer.world_size > 1:
            votes = torch.tensor([due, number], device=trainer.strategy.root_device)
            due, number = trainer.strategy.reduce(votes, reduce_op="max").tolist()
        if due or number:
            self._save(trainer)
        if number:
            stop_now(number)

    def _defer(self, number: int) -> None:
        self._signal = number

    def _save(self, trainer: lightning.Trainer) -> None:
        path, partial = self._folder / f"step-{trainer.global_step:09d}.ckpt", self._folder / "partial"
        if path == self._latest:
            return
        trainer.save_checkpoint(partial, weights_only=False)
        if trainer.is_global_zero:
            partial.replace(path)
            for old in set(self._folder.glob("step-*.ckpt")) - {path, self._latest}:
                old.unlink()
        trainer.strategy.barrier()
        self._latest, self._due = path, time.monotonic() + self._seconds
