"""Arrays with one row for each shot."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch

from hhqec.base.errors import InputError


def as_bytes(array: np.ndarray, most: int, name: str) -> np.ndarray:
    """Return the array as uint8. It is refused unless all its values are whole numbers from 0 to `most`."""
    if array.dtype.kind == "b":
        return array.view(np.uint8)
    if array.dtype.kind not in "uif":
        raise InputError(f"{name}: expected numbers from 0 to {most}, found the type {array.dtype}.")
    if array.dtype != np.uint8 or array.max(initial=0) > most:
        wrong = ~((array >= 0) & (array <= most) & (array == np.floor(array)))
        if wrong.any():
            raise InputError(f"{name}: expected whole numbers from 0 to {most}, found {array[wrong][0]}.")
    return array.astype(np.uint8, copy=False)


def as_array(shots: Any) -> np.ndarray:
    return shots.detach().cpu().numpy() if isinstance(shots, torch.Tensor) else np.asarray(shots)


def distinct_rows(shots: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return `first` and `inverse`, such that `shots[first]` has no repeats and `shots[first][inverse]` is `shots`."""
    packed = np.ascontiguousarray(np.packbits(shots, axis=1))
    if packed.shape[1] <= 8:
        keys = np.pad(packed, ((0, 0), (0, 8 - packed.shape[1]))).view(np.uint64)
    else:
        keys = packed.view(f"V{packed.shape[1]}")
    _, first, inverse = np.unique(keys.ravel(), return_index=True, return_inverse=True)
    return first, inverse


def once_each(function: Callable[[np.ndarray], np.ndarray], shots: np.ndarray) -> np.ndarray:
    """Apply a function of each row to the distinct rows only."""
    if len(shots) < 2:
        return function(shots)
    first, inverse = distinct_rows(shots)
    return function(shots[first])[inverse]


def in_blocks(function: Callable[[np.ndarray], np.ndarray], shots: np.ndarray, size: int) -> np.ndarray:
    """Apply a function of each row to `size` rows at a time, which bounds its memory."""
    return np.concatenate([function(shots[start : start + size]) for start in range(0, len(shots) or 1, size)])


def padded(rows: Sequence[Any], fill: int) -> np.ndarray:
    """Return lists of indices as the rows of one array, in which the shorter ones end in `fill`."""
    lengths = np.array([*map(len, rows)], np.int64)
    table = np.full((len(rows), lengths.max(initial=1)), fill, np.int64)
    table[np.arange(table.shape[1]) < lengths[:, None]] = [index for row in rows for index in row]
    return table
