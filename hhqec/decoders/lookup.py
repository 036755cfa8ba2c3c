"""A small network's answers, compiled into a table that the syndrome indexes."""

from collections.abc import Callable

import numpy as np
import torch

from hhqec.base.arrays import once_each
from hhqec.base.jit import kernel
from hhqec.codes import gf2
from hhqec.problems.problem import Problem
from hhqec.problems.sampler import stream_seed

_WHOLE_TABLE_BITS, _MAX_BITS, _UNKNOWN = 16, 26, 255
_DIGITS = bytes.maketrans(b"\0\1", b"01")
_SAMPLED_BLOCKS, _BLOCK, _MOST_ENTRIES = 32, 1 << 18, 1 << 20


@kernel
def syndrome_indices(shots: np.ndarray) -> np.ndarray:
    """Read each row of bits as a little-endian number."""
    indices = np.empty(len(shots), np.int64)
    for shot in range(len(shots)):
        index = np.int64(0)
        for detector in range(shots.shape[1]):
            index |= np.int64(shots[shot, detector]) << detector
        indices[shot] = index
    return indices


class LookupTable:
    """A decoder's answers by syndrome.

    Up to 16 detectors it holds every syndrome, and beyond that those which the problem's noise often gives. It is
    filled once, from shots of its own. For the other syndromes it calls `decode`, or `decide_single` on one shot.
    """

    @staticmethod
    def takes(problem: Problem) -> bool:
        return problem.num_detectors <= _MAX_BITS and problem.num_observables < 8 and not problem.readouts

    @staticmethod
    def bulk_shots(problem: Problem) -> int:
        """Return the number of shots from which a caller is taken to be decoding in bulk, so that a table pays."""
        return 1 << min(problem.num_detectors, _WHOLE_TABLE_BITS)

    def __init__(
        self,
        problem: Problem,
        decode: Callable[[np.ndarray], np.ndarray],
        decide_single: Callable[[np.ndarray], int] | None,
    ) -> None:
        self._decode, self._decide_single, self._shape = decode, decide_single, (problem.num_detectors,)
        wanted = np.full(1 << problem.num_detectors, problem.num_detectors <= _WHOLE_TABLE_BITS)
        if not wanted[0]:
            sampler = problem.sampler()
            for block in range(_SAMPLED_BLOCKS):
                wanted[syndrome_indices(sampler.sample(_BLOCK, stream_seed("table", block)).detectors.numpy())] = True
                if np.count_nonzero(wanted) >= _MOST_ENTRIES:
                    break
        self._table = np.full(len(wanted), _UNKNOWN, np.uint8)
        for indices in torch.from_numpy(np.flatnonzero(wanted)).split(1 << 14):
            flips = decode(gf2.to_bits(indices, problem.num_detectors).numpy())
            self._table[indices.numpy()] = syndrome_indices(flips)
        self._flips = gf2.to_bits(torch.arange(256), problem.num_observables).numpy()

    def single(self, shot: np.ndarray) -> np.ndarray | None:
        """Return the flips of one shot, without a batch's overhead.

        Return None unless the shot is plain bits and has a quick answer.
        """
        if shot.shape != self._shape or shot.dtype.char not in "B?" or max(bits := shot.tobytes()) > 1:
            return None
        known = self._table[int(bits.translate(_DIGITS)[::-1], 2)]
        if known != _UNKNOWN:
            return self._flips[known].copy()
        return self._flips[self._decide_single(shot)].copy() if self._decide_single else None

    def __call__(self, shots: np.ndarray) -> np.ndarray:
        classes = self._table.take(syndrome_indices(shots))
        flips = self._flips.take(classes, axis=0)
        missing = np.flatnonzero(classes == _UNKNOWN)
        if len(missing):
            flips[missing] = once_each(self._decode, shots[missing])
        return flips
