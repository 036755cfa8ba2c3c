"""Google's Tesseract, a slow search for the most likely set of faults. It takes hyperedges."""

from functools import cached_property
from typing import Any

import numpy as np

from hhqec.base.arrays import once_each
from hhqec.base.errors import InputError
from hhqec.decoders.protocol import Baseline, Decoder
from hhqec.problems.problem import Problem

# Its authors' short-beam settings (arXiv:2503.10988).
_BEAM, _QUEUE_LIMIT, _DETECTOR_ORDERS = 15, 200_000, 16


def build(problem: Problem) -> Decoder:
    return Tesseract(problem)


class Tesseract(Baseline):
    name, _made_again = "tesseract", ("_decoder",)

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        _ = self._decoder

    @cached_property
    def _decoder(self) -> Any:
        try:
            from tesseract_decoder import tesseract, utils
        except ImportError:
            raise InputError(
                "tesseract is an optional extra. In the checkout, run: pip install '.[tesseract]'"
            ) from None
        return tesseract.TesseractConfig(
            dem=self.problem.dem,
            det_beam=_BEAM,
            beam_climbing=True,
            no_revisit_dets=True,
            pqlimit=_QUEUE_LIMIT,
            det_orders=utils.build_det_orders(self.problem.dem, _DETECTOR_ORDERS, utils.DetOrder.DetIndex),
        ).compile_decoder()

    def _decode(self, shots: np.ndarray) -> np.ndarray:
        flips = once_each(lambda distinct: self._decoder.decode_batch(distinct.astype(bool)), shots)
        return flips.astype(np.uint8).reshape(len(shots), self.num_observables)
