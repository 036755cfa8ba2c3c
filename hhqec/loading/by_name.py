"""Decoders by name or path."""

import copy
import os
import pkgutil
import re
from collections.abc import Iterable, Iterator
from contextlib import suppress
from importlib import import_module
from pathlib import Path
from typing import Any, overload

import numpy as np
import torch

from hhqec.base.errors import InputError, UnsupportedProblemError, check_type
from hhqec.base.files import digest
from hhqec.base.hardware import checked_device
from hhqec.base.imports import import_named, is_import_path
from hhqec.base.progress import say
from hhqec.decoders import baselines
from hhqec.decoders.protocol import Decoder
from hhqec.decoders.series_file import member_file, members_of
from hhqec.decoders.trained import TrainedDecoder
from hhqec.loading.from_file import Networks, read_decoder
from hhqec.problems.problem import Problem, ProblemSource, as_problem, without_effects
from hhqec.problems.rounds import patch_of
from hhqec.problems.structure import same_rates
from hhqec.sums.prediction import Prediction

ON_BITS = ":bits"
Device = torch.device | str
_READY_MADE = Path(__file__).parent / "ready_made"


def baseline_names() -> list[str]:
    return [module.name for module in pkgutil.iter_modules(baselines.__path__)]


def is_baseline(source: str | Path) -> bool:
    """Return whether the name is a baseline's.

    `trellis` may have its states after a colon, and any name may end in `:bits`.
    """
    name = source.removesuffix(ON_BITS) if isinstance(source, str) else source
    return name in baseline_names() or re.fullmatch(r"trellis:\d{1,18}", str(name)) is not None


def ready_made() -> dict[str, Path]:
    return {path.stem: path for path in sorted(_READY_MADE.glob("*.safetensors"))}


def is_trained(source: str | Path) -> bool:
    """Return whether the name stands for a decoder file, and not for a baseline or a user's `module.Class`."""
    if is_baseline(source):
        return False
    is_path = isinstance(source, Path) or os.path.lexists(source) or source.endswith(".safetensors")
    return is_path or not is_import_path(str(source))


@overload
def load_decoder(
    source: str | Path, problem: None = None, *, device: Device = "cpu", network: Networks = None
) -> TrainedDecoder: ...
@overload
def load_decoder(
    source: str | Path, problem: ProblemSource | None, *, device: Device = "cpu", network: Networks = None
) -> Decoder: ...
def load_decoder(
    source: str | Path, problem: ProblemSource | None = None, *, device: Device = "cpu", network: Networks = None
) -> Decoder:
    """Load a decoder file, a run's folder, a ready-made decoder, a baseline, or a decoder's `module.Class`.

    The last two need `problem`. A trained decoder is checked against it, and runs its network on `device`. A file with
    your own network needs `network`: the class, its import path, or an instance, of which it fills a copy.

    >>> load_decoder("bitflip_d3").decode([0, 0, 1, 0]).tolist()
    [1]
    """
    check_type("The decoder", source, (str, Path), "a name or a path")
    checked_device(device)
    known = None if problem is None else as_problem(problem)
    if is_trained(source):
        return load_trained(source, known, device=device, network=network)
    name = str(source)
    own = None if is_baseline(name) else imported_decoder(name)
    if known is None:
        raise InputError(f"{name} needs a problem to decode. Give a circuit or a detector error model.")
    if own is None and name.endswith(ON_BITS):
        decoder = load_decoder(name.removesuffix(ON_BITS), without_effects(known))
        decoder.name += ON_BITS
        return _OnBits(known, decoder)
    if own is None:
        module, *settings = name.split(":")
        # A problem keeps its baselines, and the caller may rename this one.
        return copy.copy(import_module(f"{baselines.__name__}.{module}").build(known, *map(int, settings)))
    return as_decoder(own, known, name)


class _OnBits(Decoder):
    """A baseline that ignores an analog read-out.

    It takes the shots of `problem`, and decodes their detectors alone.
    """

    def __init__(self, problem: Problem, decoder: Decoder) -> None:
        self.name, self._decoder = decoder.name, decoder
        super().__init__(problem)

    def _decode(self, shots: np.ndarray) -> np.ndarray:
        return self._decoder.decode_batch(shots)

    def _estimate(self, shots: np.ndarray) -> Prediction:
        return self._decoder._estimate(self._decoder._checked(shots))


def as_decoder(thing: Any, problem: Problem, name: str | None = None) -> Decoder:
    """Return a decoder for the problem, from anything that `load_decoder` takes or from a decoder of any kind."""
    from hhqec.decoders.foreign import adopt  # It imports sinter, which imports Matplotlib.

    if isinstance(thing, str | Path):
        return load_decoder(thing, problem)
    if not isinstance(thing, TrainedDecoder):
        return adopt(thing, problem, name)
    decoder = fitted_to(thing, problem, name or "The decoder")
    warn_of_other_rates(decoder, problem, name or "The decoder")
    return decoder


def load_trained(
    source: str | Path, problem: Problem | None = None, *, device: Device = "cpu", network: Networks = None
) -> TrainedDecoder:
    decoder = read_decoder(decoder_path(source), network)
    if problem is not None:
        decoder = for_problem_of(decoder, source, problem)
        warn_of_other_rates(decoder, problem, str(source))
    decoder.to(checked_device(device))
    return decoder


def load_for_job(
    source: str | Path, problem: Problem, *, group: str, dataset: str, network: Networks = None
) -> TrainedDecoder:
    """Load a trained decoder for one job of a table. A series' file has one for each job that it was trained on."""
    decoder, path = load_trained(source, network=network), decoder_path(source)
    members, patch = members_of(path), patch_of(problem)
    own = [k for k, member in enumerate(members) if (member.patch, member.dataset) == (patch, dataset)]
    found = first_that_takes(problem, _members(path, sorted(own, key=lambda k: members[k].group != group)))
    return found or for_problem_of(decoder, source, problem, group=group)


def version_of(source: str | Path, network: Networks = None) -> str:
    """Return a hash of a trained decoder's weights, which for a series' file covers all its decoders."""
    weights, path = load_trained(source, network=network).weights_hash, decoder_path(source)
    count = len(members_of(path))
    return digest([each.weights_hash for each in _members(path, range(count))])[:16] if count else weights


def first_that_takes(problem: Problem, decoders: Iterable[TrainedDecoder]) -> TrainedDecoder | None:
    for decoder in decoders:
        with suppress(UnsupportedProblemError):
            return decoder.for_problem(problem)
    return None


def _members(path: Path, indices: Iterable[int]) -> Iterator[TrainedDecoder]:
    for index in indices:
        with member_file(path, index) as file:
            decoder = read_decoder(file)
        yield decoder


def for_problem_of(decoder: TrainedDecoder, source: str | Path, problem: Problem, *, group: str = "") -> TrainedDecoder:
    """Return the decoder that `source` has for a problem. `decoder` is the one that the source opens as.

    Of a series' file, that is the one which the jobs of the problem's patch share, if possible at the same length.
    """
    path = decoder_path(source)
    if shared := {k: member for k, member in enumerate(members_of(path)) if member.dataset is None}:
        patch = patch_of(problem)
        misfit = {
            k: (m.patch != patch, m.group != group, m.detectors != problem.num_detectors) for k, m in shared.items()
        }
        if found := first_that_takes(problem, _members(path, sorted(shared, key=misfit.__getitem__))):
            return found
    return fitted_to(decoder, problem, str(source))


def fitted_to(decoder: TrainedDecoder, problem: Problem, name: str) -> TrainedDecoder:
    try:
        return decoder.for_problem(problem)
    except UnsupportedProblemError as error:
        raise UnsupportedProblemError(f"{name}: {error}") from None


def warn_of_other_rates(decoder: TrainedDecoder, problem: Problem, name: str) -> None:
    # A fit has the device's rates, which are not meant to be those of the model that it started from.
    if not decoder.provenance.fitted and not same_rates(decoder.problem, problem):
        say(
            f"{name} is used at other rates than its own ({decoder.problem}). It keeps the priors of its training, "
            "so its probabilities do not hold."
        )


def decoder_path(source: str | Path) -> Path:
    if is_baseline(source):
        raise InputError(f"{source} is a baseline and has no network. Give a trained decoder.")
    path = ready_made().get(str(source), Path(source).expanduser())
    if not path.exists():
        raise _unknown(source)
    return path / "decoder.safetensors" if path.is_dir() else path


def imported_decoder(name: str) -> Any:
    try:
        return import_named(name)
    except InputError as error:
        raise InputError(f"{name} is no file. {error}") from None


def _unknown(source: str | Path) -> InputError:
    names = ", ".join([*baseline_names(), *ready_made()])
    return InputError(f"{source} is no file and no known decoder. Use one of: {names}.")
