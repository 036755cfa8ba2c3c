"""Other people's decoders, so that they can stand beside ours."""

import inspect
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
import sinter

from hhqec.decoders.protocol import Decoder
from hhqec.errors import InputError
from hhqec.problems.problem import Problem


def adopt(thing: Any, problem: Problem, name: str | None = None) -> Decoder:
    """A `sinter.Decoder`, anything with `decode_batch`, or a class or function that makes one, perhaps of `problem`."""
    name = name or str(getattr(thing, "__name__", type(thing).__name__))
    if inspect.isclass(thing) or inspect.isfunction(thing):
        thing = _made(thing, problem, name)
    if isinstance(thing, Decoder):
        if (thing.num_detectors, thing.num_observables) != (problem.num_detectors, problem.num_observables):
            raise InputError(f"{name} decodes {thing.problem}, not {problem}. Give a decoder of this problem.")
        return thing
    if hasattr(thing, "compile_decoder_for_dem") or hasattr(thing, "decode_via_files"):
        return _FromSinter(problem, name, thing)
    if hasattr(thing, "decode_batch"):
        return _Foreign(problem, name, thing)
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
    def __init__(self, problem: Problem, name: str, decoder: Any) -> None:
        super().__init__(problem)
        self.name, self._decoder = name, decoder

    def _decode(self, shots: np.ndarray) -> np.ndarray:
        return self._decoder.decode_batch(shots.copy())  # The next decoder gets the same shots.


class _FromSinter(_Foreign):
    """It gets the model that sinter would give it."""

    def __init__(self, problem: Problem, name: str, decoder: sinter.Decoder) -> None:
        super().__init__(problem, name, decoder)
        try:
            self._compiled = decoder.compile_decoder_for_dem(dem=problem.dem)
        except (NotImplementedError, AttributeError):
            if type(decoder).__dict__.get("decode_via_files") is None:
                raise
            self._compiled = None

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
