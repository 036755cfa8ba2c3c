"""hhqec's decoders in sinter."""

import os
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import sinter
import stim
import torch

from hhqec.base.errors import check_type
from hhqec.decoders.protocol import Decoder
from hhqec.loading.by_name import baseline_names, load_decoder, load_trained, ready_made
from hhqec.loading.from_file import Networks
from hhqec.problems.problem import Problem
from hhqec.problems.recognition import with_circuit_among


class SinterDecoder(sinter.Decoder):
    """Anything that `hhqec.load_decoder` takes, as a `sinter.Decoder`. Each worker loads it for itself.

    sinter hands over only a task's detector error model, but a decoder that finds leaks needs the circuit. It knows its
    own and hhqec's. Give any others as `circuits`.
    """

    def __init__(self, source: str | Path, *, network: Networks = None, circuits: Sequence[stim.Circuit] = ()) -> None:
        check_type("The decoder", source, (str, Path), "a name or a path; save a trained decoder first")
        check_type("circuits", circuits, (list, tuple), "a list of Stim circuits")
        self._source, self._network, self._circuits = source, network, circuits

    def compile_decoder_for_dem(self, *, dem: stim.DetectorErrorModel) -> sinter.CompiledDecoder:
        torch.set_num_threads(1)  # sinter pins each worker to one core.
        model = Problem.from_dem(dem)
        circuits = (each for each in self._circuits if each.num_detectors == model.num_detectors)
        problem = with_circuit_among(model, map(Problem.from_circuit, circuits)) or model
        return _Compiled(load_decoder(self._source, problem, network=self._network))


class _Compiled(sinter.CompiledDecoder):
    def __init__(self, decoder: Decoder) -> None:
        self._decoder = decoder

    def decode_shots_bit_packed(self, *, bit_packed_detection_event_data: np.ndarray) -> np.ndarray:
        shots = bit_packed_detection_event_data
        return self._decoder.decode_batch(shots, bit_packed_shots=True, bit_packed_predictions=True)


def sinter_decoders() -> dict[str, SinterDecoder]:
    """Return hhqec's decoders by name, for `sinter collect --custom_decoders_module_function hhqec:sinter_decoders`.

    Baselines and ready-made decoders are `hhqec_NAME`. sinter passes no arguments, so trained files are listed in
    the environment variable HHQEC_DECODERS, separated as in PATH. Each is `hhqec_HASH`, by the hash of its weights,
    so that sinter never sums two networks. The first is also `hhqec`. HHQEC_NETWORKS names their classes, if
    they are your own.
    """
    decoders = {f"hhqec_{name}": SinterDecoder(name) for name in [*baseline_names(), *ready_made()]}
    for path in filter(None, os.environ.get("HHQEC_DECODERS", "").split(os.pathsep)):
        decoders[f"hhqec_{load_trained(path).weights_hash}"] = SinterDecoder(path)
        decoders.setdefault("hhqec", SinterDecoder(path))
    return decoders
