"""A first fit of a wide model's rates, to the detectors' means and covariances alone.

The likelihood of windows hardly changes where a detector fires half the time, so gradient steps overshoot there and
do not come back. This fit takes seconds, uses all the shots at once, and starts the likelihood's fit near its end.
"""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from hhqec.base import tuned
from hhqec.base.significance import lead
from hhqec.decoders.classical import ClassicalDecoder
from hhqec.decoders.methods import QUICK_SUM
from hhqec.models.contest import SIGMAS, score_on
from hhqec.problems.batches import Batch
from hhqec.problems.moments import Moments

_ITERATIONS, _HISTORY, _MOST_COMPARED = 200, 30, 6000


def fit_to_moments(fits: Sequence[Any], training: Sequence[Batch], held_out: Sequence[Batch]) -> None:
    """Set the weights of likelihood models, which have one entry for each job and may share their weights.

    Leakage bends the moments in ways that no rates explain, so they deserve less trust than their shots suggest.
    They count for less against the priors only where that decodes the held-out shots measurably better.
    """
    weights = list(dict.fromkeys(each for fit in fits for each in fit.parameters() if each.requires_grad))
    moments = []
    for fit, shots in zip(fits, training, strict=True):
        count = fit.problem.num_detectors
        moments.append(Moments(fit.problem, (shots.detectors[:, :count] ^ fit.certain[:count].cpu()).numpy()))
    compared = [shots.take(slice(_MOST_COMPARED // len(held_out))) for shots in held_out]
    best, least_errors = [], None
    for trust in tuned.TRUSTS_IN_MOMENTS:
        _minimise(weights, fits, moments, trust)
        if not compared[0].observables.shape[1]:
            return
        decoders = [ClassicalDecoder(fit.fitted_problem(), QUICK_SUM, fitted=True) for fit in fits]
        errors = score_on(compared, decoders).soft
        if least_errors is None or lead(errors, least_errors) > SIGMAS:
            best, least_errors = [each.detach().clone() for each in weights], errors
    for weight, value in zip(weights, best, strict=True):
        weight.data.copy_(value)


def _minimise(weights: list[Any], fits: Sequence[Any], moments: list[Moments], trust: float) -> None:
    optimizer = torch.optim.LBFGS(weights, max_iter=_ITERATIONS, history_size=_HISTORY, line_search_fn="strong_wolfe")

    def loss() -> Tensor:
        optimizer.zero_grad()
        misfit = sum(each.misfit(fit.intensities().cpu().double()) for fit, each in zip(fits, moments, strict=True))
        total = (trust * misfit + fits[0].prior().cpu()) / len(fits[0].start)
        total.backward()
        return total

    before = [each.detach().clone() for each in weights]
    optimizer.step(loss)
    optimizer.zero_grad()
    # A line search can run into rates that overflow.
    if not all(each.isfinite().all() for each in weights):
        for weight, earlier in zip(weights, before, strict=True):
            weight.data.copy_(earlier)
