"""The ways to label an error for training: as it is, by the paper's three algorithms, or by linear reduction."""

import numpy as np
import torch
from torch import Tensor

from hhqec.base.errors import InputError, check_choice
from hhqec.codes import gf2
from hhqec.codes.heavy_hex import HeavyHexCode

METHODS = ("raw", "search", "rank", "reduce")
_MAX_SEARCH_DISTANCE = 5
_SEARCH_BLOCK = 1 << 18


def check_method(code: HeavyHexCode, pauli: str, method: str) -> None:
    check_choice("labels", method, METHODS)
    if method == "search" and pauli == "X" and code.d > _MAX_SEARCH_DISTANCE:
        raise InputError(
            f"labels=search would try 2^{len(code.x_gauges)} gauge operators on every sample at d={code.d}, and "
            f"stops at d={_MAX_SEARCH_DISTANCE}. Use labels=reduce, which gives the same labels."
        )


def label(code: HeavyHexCode, errors: Tensor, pauli: str, method: str) -> Tensor:
    """Label uint8 errors of shape (shots, d*d). `rank` takes these errors as the whole training set."""
    check_method(code, pauli, method)
    if method == "search":
        return _search(code, errors) if pauli == "X" else _fold_columns(code, errors)
    if method == "rank":
        return _rank(code, errors, pauli)
    return code.representative(errors, pauli) if method == "reduce" else errors


def _search(code: HeavyHexCode, errors: Tensor) -> Tensor:
    """Algorithm 1: apply every X gauge operator, and keep the result of least lexicographic weight."""
    operators = gf2.to_integers(gf2.span(code.x_gauges)).to(errors.device)
    weights = gf2.to_integers(errors)
    for block in weights.split(_SEARCH_BLOCK // len(operators)):
        block.copy_((block[:, None] ^ operators).amin(1))
    return gf2.to_bits(weights, code.d**2)


def _fold_columns(code: HeavyHexCode, errors: Tensor) -> Tensor:
    """Algorithm 2: fold each column into the top row. The lower rows are cleared, which the paper omits."""
    folded = torch.zeros_like(errors)
    for row in errors.split(code.d, dim=1):
        folded[:, : code.d] ^= row
    return folded


def _rank(code: HeavyHexCode, errors: Tensor, pauli: str) -> Tensor:
    """Algorithm 3: the lightest sample with the same syndrome whose difference adds no rank to the generators.

    Samples are sorted by syndrome and then by weight, so the first candidate that passes is the minimum.
    """
    stabilizers = code.z_stabilizers if pauli == "X" else code.x_stabilizers
    keys = torch.cat([gf2.matmul(errors, stabilizers.T), errors.flip(1)], dim=1)
    order = torch.from_numpy(np.lexsort(np.packbits(keys.cpu().numpy(), axis=1).T[::-1])).to(errors.device)
    samples, syndromes = errors[order], keys[order, : len(stabilizers)]
    pending = torch.arange(len(errors), device=errors.device)
    opens_group = (syndromes != syndromes.roll(1, 0)).any(1)
    candidate = (pending * opens_group).cummax(0).values

    # Repeats of a candidate have failed already, so each step moves on to the next different sample.
    is_new = (samples != samples.roll(1, 0)).any(1) | (pending == 0)
    distinct, candidate = samples[is_new], (is_new.cumsum(0) - 1)[candidate]
    echelon, pivots = gf2.row_reduce(code.gauges(pauli))
    labels = torch.empty_like(errors)
    while len(pending):
        # Gaussian elimination of the appended column: the rank stays the same if nothing is left of it.
        column = samples[pending] ^ distinct[candidate]
        same_rank = (column == gf2.matmul(column[:, pivots], echelon)).all(1)
        labels[order[pending[same_rank]]] = distinct[candidate[same_rank]]
        pending, candidate = pending[~same_rank], candidate[~same_rank] + 1
    return labels
