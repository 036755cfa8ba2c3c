"""The exact sum over faults, as a differentiable torch layer.

It goes through the detectors. At each, it folds that detector's faults into the state, keeps the half of the state
that agrees with the measured value, and renormalises. Only positive numbers are added, so none cancel.
"""

from collections.abc import Sequence
from functools import partial

import torch
from torch import Tensor, nn
from torch.nn import functional
from torch.utils.checkpoint import checkpoint

from hhqec.codes import gf2
from hhqec.errors import InputError, UnsupportedProblemError
from hhqec.problems.faults import Symptom
from hhqec.problems.problem import ProblemSource, as_problem
from hhqec.sums.exact_cpu import CompiledSum
from hhqec.sums.order import Order, narrow_order
from hhqec.sums.schedule import make_schedule, supports

MAX_WIDTH = 20
# Numbers in the states of one block of shots, in torch.
_BLOCK_NUMBERS = 1 << 24


class ChannelSum(nn.Module):
    """The sum over `channels`, each a list of the symptoms of faults that exclude each other."""

    def __init__(self, channels: Sequence[Sequence[Symptom]], order: Order, observables: int) -> None:
        super().__init__()
        self.width = order.most_open + observables
        self._schedule, self._classes = make_schedule(channels, order, observables), 1 << observables
        self.cost = self._schedule.cost

    def forward(self, detectors: Tensor, rates: Tensor) -> Tensor:
        faults, count = len(self._schedule.faults), len(self._schedule.detectors)
        if detectors.shape[1:] != (count,) or rates.shape not in ((faults,), (len(detectors), faults)):
            raise InputError(
                f"Expected detectors (shots, {count}) and rates ({faults},) or (shots, {faults}), "
                f"found {tuple(detectors.shape)} and {tuple(rates.shape)}."
            )
        rates = torch.atleast_2d(rates if rates.dtype == torch.float64 else rates.float())
        if detectors.is_cpu and CompiledSum.takes(self._schedule, rates):
            return CompiledSum.apply(rates, detectors, self._schedule, self._classes)
        block = max(1, _BLOCK_NUMBERS >> self.width)
        blocks = zip(detectors.split(block), rates.expand(len(detectors), -1).split(block), strict=True)
        return torch.cat([self._in_torch(*each) for each in blocks])

    def _in_torch(self, detectors: Tensor, rates: Tensor) -> Tensor:
        state = functional.pad(rates.new_ones(len(detectors), 1), (0, self._classes - 1))
        log_scale = rates.new_zeros(len(detectors), 1, dtype=torch.float64)
        ordered = rates[:, :, None].unbind(1)
        for step, detector in enumerate(self._schedule.detectors.tolist()):
            advance = partial(self._step, step, ordered, detectors[:, detector, None, None] != 0)
            # Keeping the state after every fault, for the backward pass, would take ten times the memory.
            state = checkpoint(advance, state, use_reentrant=False) if rates.requires_grad else advance(state)
            total = state.detach().sum(1, keepdim=True)
            total = torch.where(total > 0, total, 1)
            state, log_scale = state / total, log_scale + total.log()
        possible = state > 0
        return torch.where(possible, torch.where(possible, state, 1).log() + log_scale.to(state.dtype), -torch.inf)

    def _step(self, step: int, rates: Sequence[Tensor], fired: Tensor, state: Tensor) -> Tensor:
        schedule = self._schedule
        for channel in range(schedule.channel_starts[step], schedule.channel_starts[step + 1]):
            state = _widened(state, int(schedule.channel_sizes[channel]))
            places = torch.arange(state.shape[1], device=state.device)
            faults = range(schedule.fault_starts[channel], schedule.fault_starts[channel + 1])
            chances = [rates[schedule.faults[fault]] for fault in faults]
            folded = state * (1 - sum(chances[1:], chances[0])).clamp(min=0)
            for fault, chance in zip(faults, chances, strict=True):
                folded = folded.addcmul(state.index_select(1, places ^ int(schedule.masks[fault])), chance)
            state = folded
        state = _widened(state, int(schedule.step_sizes[step]))
        quiet, flipped = state.unflatten(1, (-1, 2, 1 << int(schedule.closing_bits[step]))).unbind(2)
        return torch.where(fired, flipped, quiet).flatten(1)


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

    def __init__(self, problem: ProblemSource) -> None:
        problem = as_problem(problem)
        channels = [{symptom: p} for symptom, p in problem.noise.faults.items()] + problem.noise.channels
        symptoms = [list(channel) for channel in channels]
        order = narrow_order(supports(symptoms), problem.num_detectors)
        if (width := order.most_open + problem.num_observables) > MAX_WIDTH:
            raise UnsupportedProblemError(
                f"The exact sum cannot take {problem}: its width is {width}, and the limit is {MAX_WIDTH}. Use trellis."
            )
        super().__init__(symptoms, order, problem.num_observables)
        self.symptoms = [symptom for channel in symptoms for symptom in channel]
        rates = [p for channel in channels for p in channel.values()]
        self.register_buffer("rates", torch.tensor(rates, dtype=torch.float64), persistent=False)

    def forward(self, detectors: Tensor, rates: Tensor | None = None) -> Tensor:
        """(shots, detectors) to log-probabilities (shots, 2**observables). Bit k of a column is observable k.

        `rates` is (faults,) or (shots, faults), and sets the precision. An impossible outcome gives minus infinity.
        """
        return super().forward(torch.as_tensor(detectors), self.rates if rates is None else rates)


def likeliest(joint: Tensor) -> tuple[Tensor, Tensor]:
    """From the sum's result to the likeliest flips, and each flip's probability: 1/2 on an impossible shot."""
    posterior = joint.softmax(1).nan_to_num(1 / joint.shape[1])
    classes = gf2.to_bits(torch.arange(joint.shape[1], device=joint.device), joint.shape[1].bit_length() - 1)
    return classes[posterior.argmax(1)], (posterior @ classes.to(posterior.dtype)).float()


def _widened(state: Tensor, size: int) -> Tensor:
    """Newly opened detectors have not flipped."""
    return state if state.shape[1] == size else functional.pad(state, (0, size - state.shape[1]))
