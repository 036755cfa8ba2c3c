"""The graph network that finds leaked qubits. Its weights depend neither on the distance nor on the rounds.

Its nodes are the sites and the detectors, and a link joins a site to each detector that a leak there can flip. Each
block sums the detectors' messages into the sites, convolves along each qubit's steps, and sums back.

States are laid out as (nodes, shots, width), so that a link moves one stretch of memory.
"""

import math
from typing import Any, cast

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional

from hhqec.models.leak_graph_cpu import LANES, Blocks, Bundles, as_rows, run_blocks
from hhqec.problems.inversions import certain_flips, without_inversions
from hhqec.problems.problem import Problem
from hhqec.steering.links import Links
from hhqec.steering.site_readouts import SiteReadouts
from hhqec.transmons.sites import LINK_KINDS, Sites, sites_of

# The steps to either side that each block's convolution reaches.
_REACHES = (1, 3, 9)
_CPU_BLOCK_SITES = 1 << 14
# A node sums about this many messages, which are much alike at first. That sets the scale of the first weights.
_USUAL_LINKS = 10
_FIRST_LOG_ODDS = -5.0


class LeakGraph(nn.Module):
    """Maps shots to the log-odds that each site is leaked, as (shots, sites)."""

    certain: Tensor
    detector_traits: Tensor
    site_traits: Tensor

    def __init__(self, problem: Problem, width: int, depth: int, activation: nn.Module) -> None:
        super().__init__()
        sites, count = sites_of(problem), problem.num_detectors
        self._shifts = [len(sites.qubits) * _REACHES[block % len(_REACHES)] for block in range(depth)]
        self._bundles = Bundles.of(sites)
        messages = sites.links.kinds * count + sites.links.others
        self.to_sites = Links(messages, sites.links.sites, (LINK_KINDS * count, len(sites)))
        self.to_detectors = Links(sites.links.sites, messages, (len(sites), LINK_KINDS * count))
        self.readouts = SiteReadouts(problem) if problem.readouts else None
        certain = certain_flips(problem.faults, count + problem.num_observables)[:count] > 0
        traits = {"detector_traits": _detector_traits(problem, sites), "site_traits": _site_traits(sites)}
        for name, table in ({"certain": certain} | {k: v.astype(np.float32) for k, v in traits.items()}).items():
            self.register_buffer(name, torch.from_numpy(table), persistent=False)

        # The states go on past each activation, which therefore must not work in place.
        self.activate = nn.ReLU() if isinstance(activation, nn.ReLU) else activation
        self.if_quiet, self.if_fired = (nn.Linear(self.detector_traits.shape[1], width) for _ in range(2))
        self.embed_sites = nn.Linear(self.site_traits.shape[1], width)
        self.embed_readouts = nn.Linear(3, width, bias=False) if self.readouts else None
        self.outward = nn.ParameterList(_by_kind(width) for _ in range(depth))
        self.convolutions = nn.ModuleList(nn.Linear(3 * width, width) for _ in range(depth))
        self.inward = nn.ParameterList(_by_kind(width) for _ in range(depth - 1))
        self.readout = nn.Linear(width, 1)
        nn.init.constant_(self.readout.bias, _FIRST_LOG_ODDS)

    def forward(self, shots: Tensor) -> Tensor:
        if self._suits_the_kernel(shots):
            blocks, size = (
                self._as_blocks(),
                max(2 * torch.get_num_threads(), _CPU_BLOCK_SITES // len(self.site_traits)),
            )
            return torch.cat([self._in_kernel(blocks, part) for part in shots.split(size)])
        detectors, sites = (each.transpose(0, 1).contiguous() for each in self._first_states(shots))
        for block, shift in enumerate(self._shifts):
            sites = sites + self._gathered(self.activate(detectors), self.outward[block])
            sites = self._convolved(sites, self.convolutions[block], shift)
            if block < len(self.inward):
                detectors = self._spread(self.activate(sites), self.inward[block], detectors)
        return self.readout(self.activate(sites))[:, :, 0].T

    def _first_states(self, shots: Tensor) -> tuple[Tensor, Tensor]:
        """Return the states of the detectors and of the sites before the first block, as (shots, nodes, width)."""
        fired = (shots[:, : len(self.certain), None] != 0) != self.certain[:, None]
        detectors = torch.where(fired, self.if_fired(self.detector_traits), self.if_quiet(self.detector_traits))
        sites = self.embed_sites(self.site_traits).repeat(shots.shape[0], 1, 1)
        if self.readouts and self.embed_readouts:
            evidence = self.readouts.evidence(shots).T / 4
            seen = torch.stack([evidence.relu(), (-evidence).relu(), 4 * self.readouts.doubts(shots).T], dim=2)
            sites = sites + self.embed_readouts(seen.to(self.site_traits.dtype))
        return detectors, sites

    def _suits_the_kernel(self, shots: Tensor) -> bool:
        is_decoding = not (torch.is_grad_enabled() or torch.is_autocast_enabled("cpu") or torch.compiler.is_compiling())
        is_usual = isinstance(self.activate, nn.ReLU) and self.site_traits.dtype == torch.float32
        return is_decoding and is_usual and shots.is_cpu and len(shots) > 0 and self.readout.in_features % LANES == 0

    def _as_blocks(self) -> Blocks:
        width, layers = self.readout.in_features, cast(list[nn.Linear], self.convolutions)
        return Blocks(
            shifts=np.array(self._shifts),
            outward=as_rows([*self.outward], width),
            convolutions=as_rows([each.weight.T for each in layers], width),
            inward=as_rows([*self.inward] or [*self.outward], width),
            biases=torch.cat([each.bias for each in layers]).detach().numpy().reshape(-1, LANES),
        )

    def _in_kernel(self, blocks: Blocks, shots: Tensor) -> Tensor:
        in_parts = (each.unflatten(2, (-1, LANES)).transpose(1, 2) for each in self._first_states(shots))
        detectors, sites = (each.contiguous() for each in in_parts)
        run_blocks(self._bundles, blocks, detectors.numpy(), sites.numpy())
        return sites.relu_().transpose(1, 2).flatten(2) @ self.readout.weight[0] + self.readout.bias

    def _gathered(self, detectors: Tensor, weights: Tensor) -> Tensor:
        """Return, for each site, the sum of its detectors' messages. Each kind of link has its own matrix."""
        messages = detectors.flatten(0, 1) @ weights.unflatten(0, (LINK_KINDS, -1))
        return self.to_sites(messages.unflatten(1, detectors.shape[:2]).flatten(0, 1))

    def _spread(self, sites: Tensor, weights: Tensor, detectors: Tensor) -> Tensor:
        """Return the detectors' states, with the messages of their sites added."""
        sums = self.to_detectors(sites).unflatten(0, (LINK_KINDS, -1)).flatten(1, 2)
        updated = detectors.flatten(0, 1)
        for of_kind, matrix in zip(sums, weights.unflatten(0, (LINK_KINDS, -1)), strict=True):
            updated = torch.addmm(updated, of_kind, matrix)
        return updated.unflatten(0, detectors.shape[:2])

    def _convolved(self, sites: Tensor, convolution: Any, shift: int) -> Tensor:
        """Return the sites' states, with a convolution over each qubit's steps added."""
        count = len(sites)
        active = functional.pad(self.activate(sites), (0, 0, 0, 0, shift, shift))
        updated = (sites + convolution.bias).flatten(0, 1)
        for tap, matrix in enumerate(convolution.weight.chunk(3, dim=1)):
            updated = torch.addmm(updated, active[tap * shift : tap * shift + count].flatten(0, 1), matrix.T)
        return updated.unflatten(0, sites.shape[:2])


def _by_kind(width: int) -> nn.Parameter:
    """Return a square matrix for each kind of link, one below the other."""
    return nn.Parameter(torch.randn(LINK_KINDS * width, width) / (_USUAL_LINKS * math.sqrt(width)))


def _detector_traits(problem: Problem, sites: Sites) -> np.ndarray:
    """Return, for each detector, how rarely it usually fires, and how many sites reach it in each way."""
    rates = without_inversions(problem).flip_rates[: problem.num_detectors].clip(1e-4, 0.5)
    counts = np.zeros((problem.num_detectors, LINK_KINDS))
    np.add.at(counts, (sites.links.others, sites.links.kinds), 1)
    return np.column_stack([np.log(rates / 0.03), np.log1p(counts) / 2])


def _site_traits(sites: Sites) -> np.ndarray:
    """Return, for each site, its number of gates, whether it is measured, and whether its qubit holds data."""
    is_read = sites.of_results >= 0
    measured = np.bincount(sites.of_results[is_read], minlength=len(sites)) > 0
    ancillas = sites.of_results[is_read & ~sites.of_data] % len(sites.qubits)
    holds_data = ~np.isin(np.arange(len(sites)) % len(sites.qubits), ancillas)
    return np.column_stack([np.log1p(sites.gates), measured, holds_data])
