"""Google's Tesseract, a slow search for the most likely set of faults. It takes hyperedges."""

import numpy as np

from hhqec.decoders.protocol import Decoder, once_each
from hhqec.errors import InputError
from hhqec.problems.problem import Problem

_BEAM = 10


def build(problem: Problem) -> Decoder:
    return Tesseract(problem)


class Tesseract(Decoder):
    name = "tesseract"

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        try:
            from tesseract_decoder import tesseract
        except ImportError:
            raise InputError(
                "tesseract is an optional extra. In the checkout, run: pip install '.[tesseract]'"
            ) from None
        self._decoder = tesseract.TesseractConfig(dem=problem.dem, det_beam=_BEAM).compile_decoder()

    def _decode(self, shots: np.ndarray) -> np.ndarray:
        flips = once_each(lambda distinct: self._decoder.decode_batch(distinct.astype(bool)), shots)
        return flips.astype(np.uint8).reshape(len(shots), self.num_observables)
