"""Training from Python."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import lightning
from lightning.pytorch.loggers import Logger

from hhqec.base.errors import InputError, check_type
from hhqec.base.progress import say
from hhqec.base.typed import converted
from hhqec.decoders.trained import TrainedDecoder
from hhqec.loading.by_name import load_trained
from hhqec.models.config import ModelConfig
from hhqec.models.custom import NetworkSource
from hhqec.problems.problem import ProblemSource, as_problem
from hhqec.runs.making import DecoderMaker
from hhqec.shots.measured import as_measured
from hhqec.training.config import TrainerConfig
from hhqec.training.presets import named_config


def fit(
    problem: ProblemSource,
    *,
    model: ModelConfig | str | None = None,
    network: NetworkSource | None = None,
    trainer: TrainerConfig | str | None = None,
    labels: str = "reduce",
    seed: int = 0,
    init: TrainedDecoder | str | Path | None = None,
    shots: tuple[Any, Any] | None = None,
    callbacks: Sequence[lightning.Callback] = (),
    logger: Logger | bool = False,
    progress: bool = True,
) -> TrainedDecoder:
    """Train a decoder in memory, as `hhqec train` does. Keep it with `decoder.save(path)`.

    Args:
        problem: a `Problem`, a Stim circuit or model, or the path of one.
        model, trainer: their settings, or a name that the command takes, such as "paper".
        network: your own `nn.Module`, which is trained in place, or its class or import path.
        init: a trained decoder, its path or its name, to start from. It is left unchanged.
        shots: measured (detectors, observables), as arrays or paths, to train on in place of sampled shots.
        callbacks, logger: Lightning's.

    >>> import hhqec
    >>> problem = hhqec.make_problem("bitflip", d=3, p=0.005)
    >>> decoder = hhqec.fit(problem, trainer=hhqec.TrainerConfig(steps=30), progress=False)
    >>> decoder.decode_batch([[0, 0, 0, 0]]).tolist()
    [[0]]
    """
    problem = as_problem(problem)
    if not (network is None or callable(network) or isinstance(network, str)):
        raise InputError(f"network cannot be of type {type(network).__name__}. Give a torch.nn.Module.")
    check_type("init", init, (TrainedDecoder, str, Path, type(None)), "a trained decoder, or its name or path")
    check_type("logger", logger, (Logger, bool), "a Lightning logger")
    callbacks = [callbacks] if isinstance(callbacks, lightning.Callback) else callbacks
    check_type("callbacks", callbacks, (list, tuple), "a list of Lightning callbacks")
    for callback in callbacks:
        check_type("A callback", callback, lightning.Callback, "a lightning.Callback")
    model, trainer = named_config(model, trainer)
    if isinstance(init, str | Path):
        init = load_trained(init, network=model.target if network is None else network)
    maker = DecoderMaker(
        problem,
        model,
        trainer,
        labels=converted("labels", labels, str),
        seed=converted("seed", seed, int),
        init=init,
        measured=None if shots is None else as_measured(shots, problem),
        source=network,
    )
    maker.warn_of_idle_keys(*["callbacks"] * bool(callbacks), *["logger"] * bool(logger))
    if trouble := maker.start.unsaved_state():
        say(f"Warning: {trouble}")
    return maker.run(callbacks=callbacks, logger=logger, progress=progress).decoder
