"""The exact sum over faults, which is maximum-likelihood decoding, as a differentiable torch layer.

It goes through the detectors. At each, it folds that detector's faults into the state, keeps the half of the state
that agrees with the measured value, and renormalises. Only positive numbers are added, so none cancel.
"""

from collections.abc import Sequence
from typing import Any

import stim
import torch
from torch import Tensor, nn

from hhqec.base.errors import InputError, UnsupportedProblemError
from hhqec.base.memory import block_bytes
from hhqec.problems.faults import Symptom, merged_faults, written_errors
from hhqec.problems.problem import Problem, ProblemSource, as_problem, once_per_problem
from hhqec.sums.exact_cpu import CompiledSum
from hhqec.sums.exact_torch import TorchSum
from hhqec.sums.order import Order, narrow_order
from hhqec.sums.schedule import make_schedule, supports

MAX_WIDTH = 20
_FIRST_FAULTS, _HOPELESS_WIDTH = 20_000, 30
_ROUNDING = 1e-6
# Multiplications for each detector of a shot.
_NARROW_COST = 1 << 15


class ChannelSum(nn.Module):
    """The sum over `channels`, each a list of the symptoms of faults that exclude each other.

    It works in the precision of the rates, and does not check them, so it never waits for a device.
    """

    def __init__(self, channels: Sequence[Sequence[Symptom]], order: Order, observables: int) -> None:
        super().__init__()
        self.width = order.most_open + observables
        self._schedule, self._classes = make_schedule(channels, order, observables), 1 << observables
        # For one shot: the multiplications of the compiled form, and the numbers that the torch form moves.
        self.cost, self.states = self._schedule.cost, int(self._schedule.step_sizes.sum())
        self._on_device: dict[torch.device, TorchSum] = {}

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_on_device": {}}

    def forward(self, detectors: Tensor, rates: Tensor) -> Tensor:
        return self.unchecked(detectors, rates)

    def unchecked(self, detectors: Tensor, rates: Tensor) -> Tensor:
        rates = torch.atleast_2d(rates if rates.dtype == torch.float64 else rates.float())
        if torch.compiler.is_exporting():
            return self.in_torch(detectors.device)(detectors, rates)
        if detectors.is_cpu and CompiledSum.takes(self._schedule, rates):
            return CompiledSum.apply(rates, detectors, self._schedule, self._classes)
        form = self.in_torch(detectors.device)
        bytes_per_shot = form.numbers_per_shot(own_rates=len(rates) > 1) * rates.element_size()
        size = max(1, block_bytes(detectors.device) // bytes_per_shot)
        blocks = detectors.split(size)
        parts = rates.split(size) if len(rates) > 1 else [rates] * len(blocks)
        return torch.cat([form(*each) for each in zip(blocks, parts, strict=True)])

    def in_torch(self, device: torch.device) -> TorchSum:
        if device not in self._on_device:
            # Lightning validates in inference mode, and no later backward pass could use tables that were made in it.
            with torch.inference_mode(False):
                self._on_device[device] = TorchSum(self._schedule, self._classes, device)
        return self._on_device[device]


class ExactSum(ChannelSum):
    """The exact probability of each shot's detectors together with each value of the observables.

    Its time is linear in the rounds, and exponential in `width`. A problem wider than 20 is refused.

    Attributes:
        rates: float64 (faults,), the problem's own probabilities, in the order of `symptoms`.
        symptoms: what each fault flips: detectors, and observable k as `num_detectors + k`.
        width: the most detectors and observables that the sum holds at once.

    >>> import stim
    >>> layer = ExactSum(stim.DetectorErrorModel("error(0.1) D0 L0\\nerror(0.2) D0"))
    >>> layer(torch.tensor([[1]])).exp().round(decimals=6).tolist()
    [[0.18, 0.08]]
    """

    rates: Tensor
    _owners: Tensor  # the channel of each fault

    def __init__(self, problem: ProblemSource) -> None:
        problem = as_problem(problem)
        check_start_is_narrow(problem)
        channels = [{symptom: p} for symptom, p in problem.noise.faults.items()] + problem.noise.channels
        symptoms = [list(channel) for channel in channels]
        order = _order_of(problem)
        if (width := order.most_open + problem.num_observables) > MAX_WIDTH:
            raise _too_wide(problem, str(width))
        super().__init__(symptoms, order, problem.num_observables)
        self.symptoms = [symptom for channel in symptoms for symptom in channel]
        rates = [p for channel in channels for p in channel.values()]
        self.register_buffer("rates", torch.tensor(rates, dtype=torch.float64), persistent=False)
        owners = torch.arange(len(channels)).repeat_interleave(torch.tensor([*map(len, channels)], dtype=torch.int64))
        self.register_buffer("_owners", owners, persistent=False)

    def forward(self, detectors: Tensor, rates: Tensor | None = None) -> Tensor:
        """Map detectors (shots, detectors) to the log-probabilities of the classes, (shots, 2**observables).

        Bit k of a column's index is observable k.

        `rates` is (faults,) or (shots, faults). The sum is in float64, and the result has the precision of the rates.
        Minus infinity marks an outcome that is impossible, or 1e300 times less likely than another.
        """
        detectors, count = torch.as_tensor(detectors), len(self._schedule.detectors)
        if detectors.shape[1:] != (count,):
            raise InputError(f"Expected detectors (shots, {count}), found {tuple(detectors.shape)}.")
        if rates is not None:
            self._check(rates, len(detectors))
        rates = self.rates if rates is None else rates
        return self.unchecked(detectors, rates.double()).to(torch.promote_types(rates.dtype, torch.float32))

    def _check(self, rates: Tensor, shots: int) -> None:
        faults = len(self.symptoms)
        if rates.shape not in ((faults,), (shots, faults)):
            raise InputError(f"Expected rates ({faults},) or (shots, {faults}), found {tuple(rates.shape)}.")
        if rates.is_meta:
            return
        rates = rates.detach().double()
        if (wrong := ~((rates >= 0) & (rates <= 1))).any():
            raise InputError(f"A rate is {float(rates[wrong][0]):g}. Give probabilities from 0 to 1.")
        totals = torch.zeros_like(rates).index_add_(-1, self._owners.to(rates.device), rates)
        if (totals > 1 + _ROUNDING).any():
            raise InputError(f"Faults that exclude each other have rates that add up to {totals.max():g}. Lower them.")


def _too_wide(problem: Problem, width: str) -> UnsupportedProblemError:
    return UnsupportedProblemError(
        f"The exact sum cannot take {problem}: its width is {width}, and the limit is {MAX_WIDTH}. "
        "Use trellis, the pruned sum, in place of exact, or a matcher if that is beyond its range too."
    )


def check_start_is_narrow(problem: Problem) -> None:
    if _starts_wide(problem):
        raise _too_wide(problem, f"over {_HOPELESS_WIDTH}")


@once_per_problem
def _starts_wide(problem: Problem) -> bool:
    """Return whether a large model's first faults alone are far too wide. That spares reading all the others."""
    if problem.dem.num_errors <= 2 * _FIRST_FAULTS:
        return False
    first = stim.DetectorErrorModel()
    for item in problem.dem[:_FIRST_FAULTS]:
        if item.type == "repeat":
            first += item.body_copy()[:_FIRST_FAULTS]
            break
        first.append(item)
    symptoms = [*merged_faults(written_errors(first))]
    return (
        bool(symptoms and first.num_detectors)
        and narrow_order(symptoms, first.num_detectors).most_open > _HOPELESS_WIDTH
    )


@once_per_problem
def _order_of(problem: Problem) -> Order:
    channels = [[symptom] for symptom in problem.noise.faults] + [list(each) for each in problem.noise.channels]
    return narrow_order(supports(channels), problem.num_detectors)


@once_per_problem
def exact_sum_of(problem: Problem) -> ExactSum | None:
    """Return the problem's exact sum, or None if it is too wide. All callers share it, so leave it on the CPU."""
    is_wide = _starts_wide(problem) or _order_of(problem).most_open + problem.num_observables > MAX_WIDTH
    return None if is_wide else ExactSum(problem)


def is_narrow(symptoms: Sequence[Symptom], order: Order, observables: int) -> bool:
    """Return whether the exact sum over these independent faults is fast enough to run on every shot."""
    if order.most_open + observables > MAX_WIDTH:
        return False
    return make_schedule([[each] for each in symptoms], order, observables).cost <= _NARROW_COST * len(order.detectors)


def narrow_sum_of(problem: Problem) -> ExactSum | None:
    """Return the problem's exact sum if it is fast enough to run on every shot, and else None."""
    layer = exact_sum_of(problem)
    return layer if layer is not None and layer.cost <= _NARROW_COST * problem.num_detectors else None
