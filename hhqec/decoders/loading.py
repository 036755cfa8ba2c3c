"""Decoders by name or path."""

import pkgutil
from importlib import import_module
from pathlib import Path

import torch

from hhqec.decoders import baselines
from hhqec.decoders.neural import NeuralDecoder
from hhqec.decoders.protocol import Decoder
from hhqec.errors import InputError, UnsupportedProblemError
from hhqec.problems.problem import Problem
from hhqec.problems.structure import same_rates
from hhqec.progress import say

_READY_MADE = Path(__file__).parent / "ready_made"


def baseline_names() -> list[str]:
    return [module.name for module in pkgutil.iter_modules(baselines.__path__)]


def ready_made() -> dict[str, Path]:
    return {path.stem: path for path in sorted(_READY_MADE.glob("*.safetensors"))}


def load_decoder(source: str | Path, problem: Problem | None = None, *, device: torch.device | str = "cpu") -> Decoder:
    """A decoder file, a run's folder, a ready-made decoder's name, or a baseline's name.

    A baseline needs `problem`. A trained decoder is checked against it, and runs its network on `device`.

    >>> load_decoder("bitflip_d3").decode([0, 0, 1, 0]).tolist()
    [1]
    """
    if source in baseline_names():
        if problem is None:
            raise InputError(f"{source} needs a problem to decode. Give a circuit or a detector error model.")
        return import_module(f"{baselines.__name__}.{source}").build(problem)
    return load_trained(source, problem, device=device)


def load_trained(
    source: str | Path, problem: Problem | None = None, *, device: torch.device | str = "cpu"
) -> NeuralDecoder:
    decoder = NeuralDecoder.read(decoder_path(source))
    decoder.network.to(device)
    if problem is None:
        return decoder
    try:
        decoder = decoder.for_problem(problem)
    except UnsupportedProblemError as error:
        raise UnsupportedProblemError(f"{source}: {error}") from None
    if not same_rates(decoder.problem, problem):
        say(
            f"{source} is used at other rates than its own ({decoder.problem}). It keeps the priors of its training, "
            "so its probabilities do not hold."
        )
    return decoder


def decoder_path(source: str | Path) -> Path:
    if source in baseline_names():
        raise InputError(f"{source} is a baseline and has no network. Give a trained decoder.")
    path = ready_made().get(str(source), Path(source).expanduser())
    if not path.exists():
        raise InputError(
            f"{source} is no file and no known decoder. Use one of: {', '.join([*baseline_names(), *ready_made()])}."
        )
    return path / "decoder.safetensors" if path.is_dir() else path
