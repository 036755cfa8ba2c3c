"""Counting a training step's operations and its copies between host and device, with meta tensors for a GPU."""

from itertools import islice
from typing import Any

import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves
from torch.utils.flop_counter import FlopCounterMode

from hhqec.training.loop import data_and_steps
from hhqec.training.module import DecoderModule
from hhqec.training.plan import Plan
from hhqec.training.sources import Share


class OperationCounter(TorchDispatchMode):
    """Counts the operations on meta tensors, and the copies to them.

    A copy to the host needs no count, since it would raise.
    """

    def __init__(self) -> None:
        super().__init__()
        self.operations = self.uploads = self.bytes = 0

    def __torch_dispatch__(self, operation: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = operation(*args, **(kwargs or {}))
        inputs, outputs = ([x for x in tree_leaves(each) if isinstance(x, torch.Tensor)] for each in (args, result))
        if any(tensor.is_meta for tensor in outputs) and not operation.is_view:
            self.operations += 1
            # A gather reads, and a scatter writes, only a part of its largest tensor. So this is an upper bound.
            self.bytes += sum(tensor.numel() * tensor.element_size() for tensor in (*inputs, *outputs))
            self.uploads += any(tensor.is_cpu and tensor.ndim for tensor in inputs)
        return result


def count_step(plan: Plan, steps: int) -> dict[str, float]:
    """Return the counts of one training step.

    They are means over `steps`, since shots are sampled for many steps at once.
    """
    module = DecoderModule(plan.problem, plan.network).to("meta")
    batches, optimizer = data_and_steps(plan)[0].source.batches(0, Share(device="meta")), module.configure_optimizers()
    for count in (1, steps):
        with FlopCounterMode(display=False) as products, (counter := OperationCounter()):
            for batch in islice(batches, count):
                optimizer.zero_grad()
                module.step_loss(batch).backward()
                optimizer.step()
    totals = {"operations": counter.operations, "copies_to_device": counter.uploads, "gigabytes": counter.bytes / 1e9}
    return {name: total / steps for name, total in (totals | {"gigaflops": products.get_total_flops() / 1e9}).items()}
