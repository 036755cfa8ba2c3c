"""Other people's decoders, so that they can stand beside ours."""

import inspect
import tempfile
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import sinter

from hhqec.base.code_hash import code_hash
from hhqec.base.errors import InputError
from hhqec.base.files import digest
from hhqec.decoders.protocol import Decoder
from hhqec.problems.problem import Problem
from hhqec.problems.sampler import stream_seed
from hhqec.sums.prediction import Prediction

_PROBE_SHOTS, _PROBE_BOOST = 128, 1.5


def adopt(thing: Any, problem: Problem, name: str | None = None) -> Decoder:
    """Wrap another's decoder as one of ours.

    It may be a `sinter.Decoder`, anything with `decode_batch`, or a class or function that makes one, with or without
    the problem as its argument.
    """
    name, source = name or str(getattr(thing, "__name__", type(thing).__name__)), thing
    if inspect.isclass(thing) or inspect.isfunction(thing):
        thing = _made(thing, problem, name)
    if isinstance(thing, Decoder):
        if (thing.num_detectors, thing.num_observables) != (problem.num_detectors, problem.num_observables):
            raise InputError(f"{name} decodes {thing.problem}, not {problem}. Give a decoder of this problem.")
        is_ours = thing is source and type(thing).__module__.startswith("hhqec.")
        return thing if is_ours else _Subclassed(problem, thing.name, thing, source)
    if hasattr(thing, "compile_decoder_for_dem") or hasattr(thing, "decode_via_files"):
        return _FromSinter(problem, name, thing, source)
    if hasattr(thing, "decode_batch"):
        return _Foreign(problem, name, thing, source)
    raise InputError(
        f"{name} is no decoder. Give a name, a path, a sinter.Decoder, or something with decode_batch. "
        "For a network, give DecoderModule(...).decoder()."
    )


def _made(make: Any, problem: Problem, name: str) -> Any:
    parameters = inspect.signature(make).parameters.values()
    needed = [p for p in parameters if p.default is p.empty and p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD)]
    if len(needed) > 1:
        raise InputError(f"{name} needs {len(needed)} arguments. Name a function that makes it from the problem alone.")
    return make(problem) if needed else make()


class _Foreign(Decoder):
    """Another's decoder.

    Its rows carry a hash of its code and its answers, so that two versions of it are never summed.
    """

    def __init__(self, problem: Problem, name: str, decoder: Any, source: Any) -> None:
        super().__init__(problem)
        self.name, self._decoder, self._source = name, decoder, source

    def tags(self, problem: Problem) -> dict[str, Any]:
        return {"code_hash": self._hash}

    @cached_property
    def _hash(self) -> str:
        """A hash of its code and of its answers on fixed shots.

        The answers show a change in what the code reads, such as a file of weights. If they are random, they are left
        out.
        """
        shots = self.problem.sampler(boost=_PROBE_BOOST).sample(_PROBE_SHOTS, stream_seed("probe")).detectors.numpy()
        first, second = (np.asarray(self.decode_batch(shots)).astype(np.uint8).tolist() for _ in range(2))
        return digest([code_hash(self._source), first if first == second else None])[:16]

    def _decode(self, shots: np.ndarray) -> np.ndarray:
        return self._decoder.decode_batch(shots.copy())  # The next decoder gets the same shots.


class _Subclassed(_Foreign):
    """A user's subclass of `hhqec.Decoder`, which keeps all its own methods."""

    def __init__(self, problem: Problem, name: str, decoder: Decoder, source: Any) -> None:
        super().__init__(problem, name, decoder, source)
        self.gives_corrections = decoder.gives_corrections

    def __getattr__(self, name: str) -> Any:
        return getattr(object.__getattribute__(self, "_decoder"), name)

    def tags(self, problem: Problem) -> dict[str, Any]:
        return self._decoder.tags(problem) | super().tags(problem)

    def seen_shots(self) -> list[dict[str, str]]:
        return self._decoder.seen_shots()

    def correction(self, shots: Any) -> np.ndarray:
        return self._decoder.correction(shots)

    def _estimate(self, shots: np.ndarray) -> Prediction:
        return self._decoder._estimate(shots)


class _FromSinter(_Foreign):
    """A `sinter.Decoder`, which gets the detector error model that sinter would give it."""

    _made_again = ("_compiled",)

    def __init__(self, problem: Problem, name: str, decoder: sinter.Decoder, source: Any) -> None:
        super().__init__(problem, name, decoder, source)
        _ = self._compiled

    @cached_property
    def _compiled(self) -> sinter.CompiledDecoder | None:
        try:
            return self._decoder.compile_decoder_for_dem(dem=self.problem.dem)
        except (NotImplementedError, AttributeError):
            if type(self._decoder).__dict__.get("decode_via_files") is None:
                raise
            return None

    def _decode(self, shots: np.ndarray) -> np.ndarray:
        packed = np.packbits(shots, axis=1, bitorder="little")
        if self._compiled is None:
            flips = self._through_files(packed)
        else:
            flips = self._compiled.decode_shots_bit_packed(bit_packed_detection_event_data=packed)
        width = -(-self.num_observables // 8)
        if flips[:, width:].any():
            raise InputError(f"{self.name} discards shots, but all decoders must answer the same ones. Use sinter.")
        return np.unpackbits(flips, axis=1, count=self.num_observables, bitorder="little")

    def _through_files(self, packed: np.ndarray) -> np.ndarray:
        with tempfile.TemporaryDirectory() as name:
            model, shots, flips = (Path(name, file) for file in ("model.dem", "shots.b8", "flips.b8"))
            self.problem.dem.to_file(model)
            packed.tofile(shots)
            self._decoder.decode_via_files(
                num_shots=len(packed),
                num_dets=self.num_detectors,
                num_obs=self.num_observables,
                dem_path=model,
                dets_b8_in_path=shots,
                obs_predictions_b8_out_path=flips,
                tmp_dir=Path(name),
            )
            return np.fromfile(flips, np.uint8).reshape(len(packed), -1)
