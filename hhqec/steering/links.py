"""Sums over the links of a fixed graph, as a torch layer."""

from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional


class Links(nn.Module):
    """Gives each target the sum of the rows of its sources.

    Shots and channels lie along a row, so that a link moves one long stretch of memory. The time and the memory are
    linear in the links.

    >>> links = Links(np.array([0, 1, 1]), np.array([0, 0, 1]), (2, 3))
    >>> links(torch.tensor([[1.0], [10.0]])).tolist()
    [[11.0], [10.0], [0.0]]
    """

    sources: Tensor
    starts: Tensor
    targets: Tensor
    source_starts: Tensor

    def __init__(self, sources: np.ndarray, targets: np.ndarray, counts: tuple[int, int]) -> None:
        """Link each of `sources` to the target in the same place. `counts` has the numbers of sources and targets."""
        super().__init__()
        tables = {"sources": sources[np.argsort(targets, kind="stable")], "starts": _starts(targets, counts[1])}
        tables |= {"targets": targets[np.argsort(sources, kind="stable")], "source_starts": _starts(sources, counts[0])}
        for name, table in tables.items():
            self.register_buffer(name, torch.from_numpy(table.astype(np.int64)), persistent=False)
        self._target_of_link = np.sort(targets)

    def forward(self, rows: Tensor) -> Tensor:
        """Map (sources, ...) to (targets, ...)."""
        flat = rows.flatten(1)
        if torch.compiler.is_exporting():
            # ONNX would loop over the targets of an embedding bag.
            messages, places = flat.index_select(0, self.sources), torch.tensor(self._target_of_link)[:, None]
            sums = flat.new_zeros(len(self.starts), flat.shape[1]).scatter_add(0, places.expand_as(messages), messages)
        else:
            sums = _Sum.apply(flat, self)
        return sums.unflatten(1, rows.shape[1:])


def _starts(nodes: np.ndarray, count: int) -> np.ndarray:
    return np.searchsorted(np.sort(nodes), np.arange(count))


class _Sum(torch.autograd.Function):
    """The gradient is the same sum along the reversed links, which spares torch a sort in every step."""

    @staticmethod
    def forward(context: Any, rows: Tensor, links: Links) -> Tensor:
        context.links = links
        return functional.embedding_bag(links.sources, rows.detach().contiguous(), links.starts, mode="sum")

    @staticmethod
    def backward(context: Any, outer: Tensor) -> tuple[Tensor, None]:
        links = context.links
        return functional.embedding_bag(links.targets, outer.contiguous(), links.source_starts, mode="sum"), None
