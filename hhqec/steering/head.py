"""From a shot and each fault's log-odds for it to the logical class, by a sum over the faults of a `Sector`.

A wide problem's other detectors first tell the sector's edges what they know, by belief propagation. Where the sector
is narrow, all of this stays on the device. Otherwise the pruned sum or the matcher ends it, on the CPU.
"""

import copy
from contextlib import suppress
from functools import cached_property

import numpy as np
import torch
from torch import Tensor, nn

from hhqec.base import tuned
from hhqec.base.errors import InputError, UnsupportedProblemError
from hhqec.base.precision import has_float64, no_autocast
from hhqec.codes import gf2
from hhqec.matching.beliefs import Beliefs
from hhqec.matching.beliefs_torch import TorchBeliefs
from hhqec.matching.reweighted import Reweighted
from hhqec.matching.soft import variable_rates
from hhqec.problems.inversions import certain_flips, without_inversions
from hhqec.problems.problem import Problem
from hhqec.problems.readouts import ShotRates
from hhqec.steering.leak_rates import LeakRates, raising_variable_rates
from hhqec.steering.sector import primary_sector_of, sector_of
from hhqec.sums.exact import is_narrow
from hhqec.sums.prediction import Prediction
from hhqec.sums.pruned import PrunedSum, Search
from hhqec.transmons.sites import sites_of

# A fault's rate is this times the sigmoid of its logit. Past one half it would argue for the other explanation.
_HIGHEST_RATE, _LEAST_LOGIT = 0.48, -25.0
# The widest sum that is still worth a gradient, at about a millisecond for each shot on a CPU.
_MOST_TRAINED_WIDTH = 16
_GAP_COST_OF_EDGE, _WIDEST_GAP = 1 << 13, 100.0
_SEARCH = Search(128, 1024, 3.0)


class OddsHead(nn.Module):
    """The sum that turns each shot's own odds for the faults into its logical class. It has no weights to learn.

    Args:
        beliefs: bring in the other detectors by belief propagation.
        leaks: be ready to raise the rates of the faults that leaks cause.
        whole: sum all the faults of a narrow problem, and not only those of the observables' sector.

    Attributes:
        sector: the faults that it sums, of which `prior` has the logits.
        is_narrow: whether it decodes by the exact sum.
        exact: that sum, which may also serve to train where it is too slow to decode.
    """

    prior: Tensor
    usual: Tensor
    detectors: Tensor
    certain: Tensor

    def __init__(self, problem: Problem, *, beliefs: bool = True, leaks: bool = False, whole: bool = True) -> None:
        super().__init__()
        self._count, self._observables = problem.num_detectors, problem.num_observables
        self.sector = sector = (sector_of if whole else primary_sector_of)(without_inversions(problem))
        self.is_narrow = is_narrow(sector.own, sector.order, self._observables)
        is_trainable = self.is_narrow or sector.order.most_open + self._observables <= _MOST_TRAINED_WIDTH
        self.exact = sector.exact_sum(self._observables) if is_trainable else None
        has_partners = sector.graph is not None and len(sector.graph.edges) > len(sector.faults)
        self._beliefs, misreadings = None, set(problem.readouts.symptoms if problem.readouts else ())
        if beliefs and sector.graph and has_partners:
            varied = misreadings.union(sites_of(problem).symptoms if leaks else ())
            self._beliefs = Beliefs(sector.graph, in_step=True, varied=varied)
        self.torch_beliefs = TorchBeliefs(self._beliefs) if self._beliefs else None
        self.shot_rates = None
        if problem.readouts and sector.graph and self._beliefs:
            self.shot_rates = variable_rates(sector.graph, self._beliefs, problem.readouts)
        elif problem.readouts:
            self.shot_rates = ShotRates([*sector.faults], [*sector.faults.values()], self._count, problem.readouts)
        self.leak_rates, usual = None, [*sector.faults.values()]
        if leaks and self._beliefs:
            self.leak_rates, usual = raising_variable_rates(sites_of(problem), self._beliefs)
        elif leaks:
            self.leak_rates = LeakRates(sites_of(problem), sector.labels.columns, len(usual))
        self.register_buffer("usual", torch.tensor(usual), persistent=False)
        certain = certain_flips(problem.faults, self._count + self._observables)
        self.register_buffer("prior", _logits(torch.tensor([*sector.faults.values()])), persistent=False)
        self.register_buffer("detectors", torch.from_numpy(sector.detectors), persistent=False)
        self.register_buffer("certain", torch.from_numpy(certain).bool(), persistent=False)

    def __deepcopy__(self, memo: dict[int, object]) -> "OddsHead":
        """Copy only the tensors, since nothing else changes when it moves to a device."""
        copied = memo[id(self)] = OddsHead.__new__(OddsHead)
        shared = {name: value for name, value in vars(self).items() if name in ("sector", "_beliefs", "_finisher")}
        vars(copied).update(copy.deepcopy({k: v for k, v in vars(self).items() if k not in shared}, memo) | shared)
        return copied

    @property
    def method(self) -> str:
        """The name that tables give it when it decodes without a network."""
        last = "exact sum" if self.is_narrow else "pruned sum" if isinstance(self._finisher, PrunedSum) else "matching"
        return f"beliefs and {last}" if self._beliefs else last if self.sector.graph is None else f"sector's {last}"

    @property
    def cost(self) -> int:
        """The multiplications that the loss takes for a shot, or as many as would take the matcher's time."""
        return self.exact.cost if self.exact else _GAP_COST_OF_EDGE * len(self.prior)

    def events(self, shots: Tensor) -> Tensor:
        """Return the shots' detectors, without the flips that are certain."""
        return (shots[:, : self._count] != 0) != self.certain[: self._count]

    def base(self, shots: Tensor, leaked: Tensor | None = None) -> Tensor:
        """Return the faults' logits before a network shifts them, as (shots, faults).

        `leaked` is (shots, sites): the rate at which each site flips the faults that a leak there causes.
        """
        rates = None if self.shot_rates is None else self.shot_rates(shots)
        if leaked is not None:
            assert self.leak_rates is not None
            rates = self.leak_rates(self.usual.float() if rates is None else rates, leaked)
        if self._beliefs is None or self.torch_beliefs is None:
            return self.prior.float().expand(shots.shape[0], -1) if rates is None else _logits(rates)
        events, own = self.events(shots), None if rates is None else rates / (1 - rates)
        if events.is_cpu and not torch.compiler.is_exporting() and not (own is not None and own.requires_grad):
            weights = self._beliefs.weights(events.numpy().view(np.uint8), None if own is None else own.numpy())
            log_odds = -torch.from_numpy(weights)
        else:
            with no_autocast(events.device):
                log_odds = self.torch_beliefs(events, own)[:, : len(self.prior)].log()
        return _logits(1 / (1 + (-log_odds).exp()))

    def loss(self, shots: Tensor, logits: Tensor, observables: Tensor) -> Tensor:
        """Return the cross-entropy of the logical class under the exact sum. A shot that no faults explain adds a
        constant.

        Where that sum is too wide, the matcher's complementary gap stands in for its log-odds.
        """
        flipped = (observables != 0) != self.certain[self._count :]
        if self.exact is None:
            log_odds = tuned.GAP_SCALE * self._gaps(shots, logits.float())
            return nn.functional.binary_cross_entropy_with_logits(log_odds, flipped.float())
        joint = self._joint(shots, logits.float()).clamp(min=-1e4)
        return nn.functional.cross_entropy(joint, gf2.to_integers(flipped))

    def _gaps(self, shots: Tensor, logits: Tensor) -> Tensor:
        """Return each observable's gap, with its gradient. The matcher runs on the CPU."""
        assert self.sector.graph is not None
        weights = -_rates(logits).logit()
        given = (each.detach().cpu().numpy() for each in (self.events(shots), weights))
        gaps, slopes = (
            torch.from_numpy(each).to(shots.device) for each in self.sector.graph.matcher.gaps_and_slopes(*given)
        )
        return gaps.clamp(-_WIDEST_GAP, _WIDEST_GAP) + (slopes * (weights - weights.detach())[:, None]).sum(2)

    def fault_loss(self, logits: Tensor, labels: Tensor) -> Tensor:
        """Return the cross-entropy of the faults that happened, summed over each shot."""
        rates = _rates(logits.float())
        return -torch.where(labels > 0, rates, 1 - rates).log().sum(1).mean()

    def predict(self, shots: Tensor, logits: Tensor) -> Prediction:
        if self.is_narrow:
            joint = self._joint(shots, logits.double() if has_float64(logits.device) else logits.float())
            flips, probabilities, confidence = Prediction.of_classes(joint)
        else:
            found = self._finish(self.events(shots).cpu().numpy().view(np.uint8), _rates(logits.float()).cpu().numpy())
            flips, probabilities, confidence = found.on(shots.device)
        certain = self.certain[self._count :]
        flips = ((flips != 0) != certain).to(torch.uint8)
        return Prediction(flips, torch.where(certain, 1 - probabilities, probabilities).float(), confidence.float())

    def flips(self, shots: Tensor, logits: Tensor) -> Tensor:
        """Return the flips of `predict` alone, which spares a matcher the search for its gaps."""
        if self.is_narrow or isinstance(self._finisher, PrunedSum):
            return self.predict(shots, logits).flips
        events, weights = self.events(shots).cpu().numpy().view(np.uint8), -_rates(logits.float()).logit().cpu().numpy()
        flips = torch.from_numpy(self._finisher.flips_with_weights(events, weights)).to(shots.device)
        return ((flips != 0) != self.certain[self._count :]).to(torch.uint8)

    def without_network(self, shots: Tensor) -> Prediction:
        return self.predict(shots, self.base(shots))

    def for_export(self) -> "OddsHead":
        """Return the head with its sum's tables built, since tracing for ONNX cannot build them."""
        if self.exact is None or not self.is_narrow:
            raise InputError("This decoder's sum is too wide for ONNX to hold. Use hhqec predict, or sinter.")
        self.exact.in_torch(torch.device("cpu"))
        return self

    def _joint(self, shots: Tensor, logits: Tensor) -> Tensor:
        assert self.exact is not None
        return self.exact(self.events(shots).index_select(1, self.detectors), _rates(logits))

    @cached_property
    def _finisher(self) -> PrunedSum | Reweighted:
        sector = self.sector
        pruned = PrunedSum(
            dict(zip(sector.own, sector.faults.values(), strict=True)), len(sector.detectors), self._observables
        )
        # A leak opens many detectors at once, so then only a sector that is nearly narrow is worth the sum.
        is_crowded = pruned.open_events > tuned.MOST_OPEN_EVENTS or (self.leak_rates is not None and self.exact is None)
        if is_crowded and sector.graph:
            with suppress(UnsupportedProblemError):
                return Reweighted(sector.graph, None)
        return pruned

    def _finish(self, events: np.ndarray, rates: np.ndarray) -> Prediction:
        odds = rates / (1 - rates)
        if isinstance(self._finisher, PrunedSum):
            return self._finisher(events[:, self.sector.detectors], _SEARCH, odds=odds).prediction
        return self._finisher.with_weights(events, -np.log(odds))


def _logits(rates: Tensor) -> Tensor:
    return (rates / _HIGHEST_RATE).clamp(max=0.98).logit().clamp(min=_LEAST_LOGIT)


def _rates(logits: Tensor) -> Tensor:
    # ONNX Runtime's sigmoid loses the small chances.
    return _HIGHEST_RATE / (1 + (-logits.clamp(min=_LEAST_LOGIT)).exp())
