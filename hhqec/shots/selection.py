"""Choosing shots by their place in a file."""

import re

import numpy as np

from hhqec.base.errors import InputError

_NAMED = {"all": ":", "even": "0::2", "odd": "1::2"}


def selected(selection: str, indices: np.ndarray) -> np.ndarray:
    """Return which of the shots `indices`, counted from 0, are in `all`, `even`, `odd` or `START:STOP[:STEP]`.

    >>> selected("2:4", np.arange(5)).tolist()
    [False, False, True, True, False]
    """
    match = re.fullmatch(r"(\d{0,18}):(\d{0,18})(?::([1-9]\d{0,17}))?", _NAMED.get(selection, selection))
    if not match:
        raise InputError(f"{selection} is no selection of shots. Use all, even, odd, or a range such as 0:25000.")
    start, step = int(match[1] or 0), int(match[3] or 1)
    return (indices >= start) & (indices < (int(match[2]) if match[2] else np.inf)) & ((indices - start) % step == 0)
