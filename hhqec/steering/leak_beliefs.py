"""Finding the leaked qubits without a network, by belief propagation.

A detector is a coin toss if any site that reaches it is leaked, and otherwise fires at its usual rate. Each qubit is a
Markov chain over the steps, with the states leaked and not leaked. Messages pass between those two models.
"""

import numpy as np
import torch
from torch import Tensor, nn

from hhqec.base import tuned
from hhqec.base.precision import no_autocast
from hhqec.problems.inversions import certain_flips, without_inversions
from hhqec.problems.problem import Problem, once_per_problem
from hhqec.steering.links import Links
from hhqec.steering.site_readouts import SiteReadouts
from hhqec.transmons.leakage import Leakage
from hhqec.transmons.problem import leakage_of
from hhqec.transmons.sites import sites_of

# Where the leakage is not known, a fit starts from this guess.
_GUESS = Leakage(gate=0.0002, measure=0.001, lifetime=8)
_MOST_LOG_ODDS, _RATES = 12.0, (1e-5, 0.45)
# A detector keeps this share of its measured rate, however much of that the leakage is said to explain.
_LEAST_USUAL_SHARE = 0.3
_CPU_BLOCK_LINKS = 1 << 19


class LeakBeliefs(nn.Module):
    """Maps shots to each site's chance of being leaked, as (shots, sites).

    It takes the problem's own leakage, or else a guess. With `fitted`, the problem's rates are taken to hold the mean
    effect of the leakage already.

    Attributes:
        scale: a factor on the rates of leakage.
        entering: the chance that a qubit leaks at each site, as (steps, qubits).
    """

    scale: Tensor
    entering: Tensor
    firing: Tensor
    certain: Tensor
    link_sites: Tensor
    link_detectors: Tensor

    def __init__(self, problem: Problem, *, fitted: bool = False) -> None:
        super().__init__()
        sites, count = sites_of(problem), problem.num_detectors
        self._fitted, self._shape = fitted, (sites.steps, len(sites.qubits))
        leakage = leakage_of(problem) or _GUESS
        measurements = np.bincount(sites.of_results[sites.of_results >= 0], minlength=len(sites))
        entering = (leakage.gate * sites.gates + leakage.measure * measurements).reshape(self._shape)
        self._leaving = leakage.return_chance(sites.steps, sites.steps_per_round)
        self.register_buffer("scale", torch.tensor(1.0))

        link_sites, link_detectors = np.unique(np.stack(sites.links[:2]), axis=1)
        links = np.arange(len(link_sites))
        self.to_sites = Links(links, link_sites, (len(links), len(sites)))
        self.to_detectors = Links(links, link_detectors, (len(links), count))
        self.readouts = SiteReadouts(problem) if problem.readouts else None
        tables = {
            "entering": entering.astype(np.float32),
            "firing": without_inversions(problem).flip_rates[:count].astype(np.float32),
            "certain": certain_flips(problem.faults, count + problem.num_observables)[:count] > 0,
            "link_sites": link_sites,
            "link_detectors": link_detectors,
        }
        for name, table in tables.items():
            self.register_buffer(name, torch.from_numpy(np.ascontiguousarray(table)), persistent=False)

    def forward(self, shots: Tensor) -> Tensor:
        return torch.cat([self._log_odds(block).T for block in self._blocks(shots)]).sigmoid()

    def mean_chances(self) -> Tensor:
        """Return each site's chance of being leaked before any shot is seen."""
        return self._along_chains(self.entering.new_zeros(self.entering.numel(), 1))[:, 0].sigmoid()

    def _blocks(self, shots: Tensor) -> tuple[Tensor, ...]:
        """Split the shots into blocks whose messages a CPU's cache holds. Another device takes them whole."""
        if not shots.is_cpu or torch.compiler.is_exporting():
            return (shots,)
        return shots.split(max(32, _CPU_BLOCK_LINKS // max(1, len(self.link_sites)) // 16 * 16))

    def _usual_rates(self) -> Tensor:
        """Return how often each detector fires when no leak reaches it."""
        if not self._fitted:
            return self.firing.clamp(*_RATES)
        clear = self.to_detectors((-self.mean_chances()).log1p()[self.link_sites, None])[:, 0].exp()
        return torch.maximum(0.5 - (0.5 - self.firing) / clear, _LEAST_USUAL_SHARE * self.firing).clamp(*_RATES)

    @torch.no_grad()
    def _log_odds(self, shots: Tensor) -> Tensor:
        """Return the log-odds of a leak, as (sites, shots)."""
        with no_autocast(shots.device):
            fired = ((shots[:, : len(self.certain)] != 0) != self.certain).T
            bias = (1 - 2 * self._usual_rates())[:, None]
            # A detector's value is 1 + `surplus` times as likely without a leak as with one.
            surplus = torch.where(fired, -bias, bias).contiguous()
            own = 0 if self.readouts is None else self.readouts.evidence(shots)
            messages = surplus.new_zeros(len(self.link_sites), surplus.shape[1])
            log_odds = self._along_chains(self.to_sites(messages) + own)
            for _ in range(tuned.LEAK_PASSES):
                messages = messages.lerp(self._answers(log_odds, messages, surplus), 1 - tuned.LEAK_INERTIA)
                log_odds = self._along_chains(self.to_sites(messages) + own)
            return log_odds

    def _answers(self, log_odds: Tensor, messages: Tensor, surplus: Tensor) -> Tensor:
        """Return each detector's message to each of its sites, which is the log-likelihood ratio of a leak there."""
        without_own = log_odds.index_select(0, self.link_sites) - messages
        # The inverse of the chance that the site is not leaked, given all but this detector.
        inverse = without_own.clamp_(max=_MOST_LOG_ODDS).exp_().add_(1)
        all_clear = (-self.to_detectors(inverse.log())).clamp_(min=-60).exp_()
        others = (all_clear * surplus).index_select(0, self.link_detectors).mul_(inverse)
        return others.add_(1).clamp_(min=_RATES[0]).log_().neg_()

    def _along_chains(self, evidence: Tensor) -> Tensor:
        """Turn each site's log-likelihood ratio into its log-odds, by the forward-backward algorithm on each qubit."""
        ratios = evidence.unflatten(0, self._shape).clamp(-_MOST_LOG_ODDS, _MOST_LOG_ODDS).exp()
        entering, staying = (self.scale * self.entering).clamp(1e-9, 0.3)[:, :, None], 1 - self._leaving
        # The odds given the evidence up to each step, and the likelihood ratio of the evidence after it.
        so_far, later = [torch.zeros_like(ratios[0])], [torch.ones_like(ratios[0])]
        for ratio, enters in zip(ratios, entering, strict=True):
            so_far.append(ratio * (enters + so_far[-1] * staying) / (1 - enters + so_far[-1] * self._leaving))
        for step in range(len(ratios) - 1, 0, -1):
            onward = later[-1] * ratios[step]
            later.append((self._leaving + staying * onward) / (1 - entering[step] + entering[step] * onward))
        return (torch.stack(so_far[1:]) * torch.stack(later[::-1])).log().flatten(0, 1)


@once_per_problem
def leak_beliefs_of(problem: Problem) -> LeakBeliefs:
    """Return the belief propagation for a problem's own leakage. All callers share it, so leave it on the CPU."""
    return LeakBeliefs(problem)
