"""Learning each fault's rate from measured shots, by gradient ascent on their likelihood.

The logarithm of a fault's intensity, -ln(1 - 2p), is its starting value plus three learned shifts: one for all faults,
one for its copies in all rounds, and one of its own. Gaussian priors on the last two keep rare faults sensible.
The decoder is the sum over faults at the fitted rates. Where held-out shots favour it, it also remembers what followed
each frequent syndrome.
"""

from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from hhqec.codes import gf2
from hhqec.config import ModelConfig, filled
from hhqec.errors import InputError, UnsupportedProblemError
from hhqec.models.memory import MOST_DETECTORS, SyndromeMemory
from hhqec.models.network import ExportedPart, Network
from hhqec.problems.correlations import missing_pairs
from hhqec.problems.faults import Faults, combine
from hhqec.problems.guess import with_some_noise
from hhqec.problems.problem import Problem
from hhqec.problems.rounds import Rounds, stretched_faults
from hhqec.problems.sampler import Batch
from hhqec.problems.structure import same_structure, with_rates
from hhqec.progress import say
from hhqec.stats.paired import Paired
from hhqec.sums.exact import ChannelSum, likeliest
from hhqec.sums.order import narrow_order
from hhqec.sums.pruned import DEFAULT_EFFORT, PrunedSum, Search
from hhqec.sums.windows import make_windows, to_rates

_MOST_EXACT_WIDTH, _MOST_REPEATING_DETECTORS = 13, 20
_SPREAD_OF_KINDS, _SPREAD_OF_COPIES = 1.0, 0.3
_VALIDATION_EFFORT = 32
# Added faults may widen a wide model by this much. A narrow one stays narrow.
_ADDED_WIDTH = 6
_STRAY_RATE = 1e-4
_LEAST_LOG_LIKELIHOOD = -1e4


def build(problem: Problem, config: ModelConfig) -> Network:
    start = with_some_noise(problem)
    if max(start.faults.values()) > 0.5:
        raise UnsupportedProblemError(f"model=likelihood needs rates of 1/2 or less, and {problem} has a higher one.")
    return LikelihoodNetwork(start, filled(config, effort=DEFAULT_EFFORT))


class LikelihoodNetwork(Network):
    learns_rates = True
    start: Tensor
    kinds: Tensor

    def __init__(self, problem: Problem, config: ModelConfig, shots: int | None = None) -> None:
        """`shots` is the size of the training set, against which the priors are weighed."""
        super().__init__(problem, config)
        self._shots, symptoms = shots, list(problem.faults)
        rates = torch.tensor([*problem.faults.values()], dtype=torch.float64)
        self.register_buffer("start", (-torch.log1p(-2 * rates.clamp(max=0.499))).log().float())
        self.register_buffer("kinds", torch.from_numpy(Rounds(problem).kinds(symptoms)), persistent=False)
        self.overall = nn.Parameter(torch.zeros(1))
        self.by_kind = nn.Parameter(torch.zeros(int(self.kinds.max()) + 1))
        self.by_copy = nn.Parameter(torch.zeros(len(symptoms)), requires_grad=not config.shared)

        self._order = narrow_order(symptoms, problem.num_detectors)
        narrow = self._order.most_open + problem.num_observables <= _MOST_EXACT_WIDTH
        self.exact = ChannelSum([[s] for s in symptoms], self._order, problem.num_observables) if narrow else None
        self.windows, self.memory = nn.ModuleList(), SyndromeMemory()
        self._pruned: tuple[Tensor, PrunedSum] | None = None

    def intensities(self) -> Tensor:
        return (self.start + self.overall + self.by_kind.index_select(0, self.kinds) + self.by_copy).exp()

    def loss(self, batch: Batch) -> Tensor:
        prior = (self.by_kind / _SPREAD_OF_KINDS).square().sum() + (self.by_copy / _SPREAD_OF_COPIES).square().sum()
        return self._surprise(batch) + (prior / (2 * self._shots) if self._shots else 0)

    def validate(self, batch: Batch) -> tuple[Tensor, Tensor]:
        """A wide model's error rate is that of a quick search. Early stopping goes by the loss alone."""
        flips = (
            self._predict(batch.detectors, _VALIDATION_EFFORT)[0] if batch.observables.shape[1] else batch.observables
        )
        return flips, self._surprise(batch)

    def predict(self, detectors: Tensor) -> tuple[Tensor, Tensor]:
        return self._predict(detectors, self.config.effort or DEFAULT_EFFORT)

    def logits(self, detectors: Tensor) -> Tensor:
        return self.predict(detectors)[1].logit(eps=1e-7)

    def recipe(self) -> dict[str, Any]:
        return {"steps": 400, "batch_size": 256, "lr": 0.05, "boost": 1.0}

    def measured_recipe(self, shots: int) -> dict[str, Any]:
        return {"batch_size": int(np.clip(shots // 50, 256, 8192))}

    def adapted_to(self, shots: Batch) -> Network:
        """With a fault for each correlation that the model lacks, and for each event that it could not explain."""
        problem, detectors = self._fitted_problem(), shots.detectors.cpu().numpy()
        new: Faults = {}
        if problem.impossible(detectors).any():
            new = {(k,): _STRAY_RATE for k in range(problem.num_detectors) if (k,) not in problem.faults}
        if self.config.new_faults:
            width = self._order.most_open + problem.num_observables
            room = max(0, _MOST_EXACT_WIDTH - 1 - width) if self.exact else _ADDED_WIDTH
            pairs = missing_pairs(problem, detectors)
            kept = self._order.fitting(list(problem.faults), list(pairs), room)
            new |= _with_observables(problem, {pair: pairs[pair] for pair in kept})
        return LikelihoodNetwork(with_rates(problem, problem.faults | new), self.config, len(detectors))

    def finished(self) -> Network:
        return LikelihoodNetwork(self._fitted_problem(), self.config).to(self.device)

    def refine(self, training: Batch, validation: Batch) -> None:
        if self.exact is None or self.problem.num_detectors > MOST_DETECTORS or not self.config.observables:
            return
        memory, held_out = SyndromeMemory.of(training).to(self.device), validation.to(self.device)
        with torch.no_grad():
            joint = self._joint(held_out.detectors, self.intensities().double())
        actual = gf2.to_integers(held_out.observables)
        with_it, without = (each.argmax(1) != actual for each in (memory(held_out.detectors, joint), joint))
        errors = Paired(int(with_it.sum()), int(without.sum()), int((with_it & without).sum()))
        if errors.verdict == "better":
            self.memory = memory
            say(
                f"The decoder also remembers its frequent syndromes, which lowers the errors on held-out shots from "
                f"{errors.second:,} to {errors.first:,}. fitted.dem holds the rates alone."
            )

    def moved_to(self, problem: Problem) -> Network | None:
        other = with_some_noise(problem) if problem.circuit else problem
        if faults := stretched_faults(self._fitted_problem(), other):
            stretched = with_rates(other, faults)
            if same_structure(stretched, other):
                return LikelihoodNetwork(stretched, self.config).to(self.device)
        return None

    def exported_part(self) -> ExportedPart:
        raise InputError("A likelihood model is a set of rates, not a network. Use the fitted.dem in its run's folder.")

    def describe(self) -> str:
        return f"likelihood (the rates of {len(self.start):,} faults)"

    def _surprise(self, batch: Batch) -> Tensor:
        """Minus the mean log-likelihood: of the whole shot if the model is narrow, and else of its windows."""
        intensities = self.intensities()
        if self.exact is None:
            if not self.windows:
                self.windows.extend(make_windows(self.problem.faults, self._order)).to(self.device)
            parts = torch.stack([window(batch.detectors, intensities) for window in self.windows])
            return -parts.clamp(min=_LEAST_LOG_LIKELIHOOD).sum(0).mean()
        joint = self._joint(batch.detectors, intensities).clamp(min=_LEAST_LOG_LIKELIHOOD)
        if self.config.observables and batch.observables.shape[1]:
            return -joint.gather(1, gf2.to_integers(batch.observables)[:, None]).mean()
        return -joint.logsumexp(1).mean()

    def _joint(self, detectors: Tensor, intensities: Tensor) -> Tensor:
        """A small experiment repeats its syndromes, so a CPU sums each only once. A GPU would have to wait for that."""
        assert self.exact is not None
        if not detectors.is_cpu or self.problem.num_detectors > _MOST_REPEATING_DETECTORS:
            return self.exact(detectors, to_rates(intensities))
        keys, rows = gf2.to_integers(detectors).unique(return_inverse=True)
        return self.exact(gf2.to_bits(keys, self.problem.num_detectors), to_rates(intensities)).index_select(0, rows)

    def _predict(self, detectors: Tensor, effort: int) -> tuple[Tensor, Tensor]:
        """A shot that no faults explain gets no flip, at probability 1/2."""
        if self.exact is not None:
            return likeliest(self.memory(detectors, self._joint(detectors, self.intensities().double())))
        shots = detectors.to("cpu", torch.uint8).numpy()
        flips, probabilities, _ = self._pruned_sum()(shots, Search.of(effort), skip=self.problem.impossible(shots))
        return torch.from_numpy(flips).to(detectors.device), torch.from_numpy(probabilities).float().to(
            detectors.device
        )

    def _pruned_sum(self) -> PrunedSum:
        intensities = self.intensities().detach().cpu()
        if self._pruned is None or not torch.equal(self._pruned[0], intensities):
            self._pruned = (
                intensities,
                PrunedSum(self._rates(), self.problem.num_detectors, self.problem.num_observables),
            )
        return self._pruned[1]

    def _rates(self) -> Faults:
        return dict(zip(self.problem.faults, to_rates(self.intensities().double()).tolist(), strict=True))

    def _fitted_problem(self) -> Problem:
        return with_rates(self.problem, self._rates())


def _with_observables(problem: Problem, pairs: Faults) -> Faults:
    """A new fault flips the observables that the model's own explanation of its two detectors flips."""
    count = problem.num_detectors
    shots = np.zeros((len(pairs), count), np.uint8)
    np.put_along_axis(shots, np.array(list(pairs), np.int64).reshape(-1, 2), 1, axis=1)
    pruned = PrunedSum(problem.faults, count, problem.num_observables)
    flips = pruned(shots, Search.of(), skip=problem.impossible(shots)).flips
    observables = [(count + np.flatnonzero(row)).tolist() for row in flips]
    return {combine([pair, flipped]): p for (pair, p), flipped in zip(pairs.items(), observables, strict=True)}
