"""Fitting the jobs of one patch and basis together.

The jobs share a factor on all rates and one on each kind of fault, whatever their rounds, and then one network. Each
job may last get corrections of its own, since chips drift. Held-out shots decide at every stage.
"""

import copy
from collections.abc import Hashable, Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from hhqec.base import tuned
from hhqec.base.errors import UnsupportedProblemError
from hhqec.base.hardware import checked_device
from hhqec.base.progress import say
from hhqec.base.significance import lead
from hhqec.decoders.classical import ClassicalDecoder
from hhqec.decoders.trained import TrainedDecoder
from hhqec.models.builtin.likelihood import NARROW_LR, WIDE_LR, LikelihoodNetwork, best_of_fits, start_fits
from hhqec.models.builtin.steered import for_fitted_rates
from hhqec.models.contest import SIGMAS, Contest
from hhqec.models.convolution import SteeredNetwork
from hhqec.models.network import frozen_copy
from hhqec.models.odds import best_trust
from hhqec.problems.batches import Batch
from hhqec.problems.guess import with_some_noise
from hhqec.problems.problem import Problem
from hhqec.problems.rounds import Rounds, stretched
from hhqec.problems.sampler import stream_seed
from hhqec.problems.structure import with_rates
from hhqec.training.config import TrainerConfig
from hhqec.training.joint import EarlyStop, Lesson, Pace, train_jointly

# The steps of the shared fit, of the one with added faults, and of a job's own corrections.
_SHARED_STEPS, _WIDER_STEPS, _OWN_STEPS = 120, 40, 30
# A step's batch has about so many detectors in all, for a narrow model and for a wide one.
_NARROW_BITS, _WIDE_BITS = 60_000, 45_000
_OWN_LR = 0.02
# The multiplications of the network's sum, over its whole training.
_NETWORK_WORK, _STEPS_BETWEEN_VALIDATIONS, _NETWORK_PATIENCE = 2e11, 100, 2
_MOST_VALIDATED, _MOST_COMPARED = 4000, 1000


class JobShots(NamedTuple):
    problem: Problem
    training: Batch
    held_out: Batch


class SeriesFit:
    """`keys` are those of `model=steered`, or of `model=likelihood`, which tries no network."""

    def __init__(self, keys: Any, trainer: TrainerConfig, seed: int) -> None:
        self._keys, self._trainer, self._seed = keys, trainer, seed

    @cached_property
    def _device(self) -> torch.device:
        """It is not looked for until the work starts, since a login node that submits the run has no GPU."""
        return checked_device("cuda" if self._trainer.uses_gpu else "cpu")

    def shared(self, jobs: Sequence[JobShots]) -> Sequence[TrainedDecoder]:
        """Return a decoder for each job, with the rates and the network that they share. The longest job is last."""
        starts = [self._start(job.problem, job) for job in jobs]
        training, held_out = [job.training for job in jobs], [job.held_out for job in jobs]
        earlier = start_fits(self._tied(starts, jobs), training, held_out)
        fits = self._fitted(starts, jobs, _SHARED_STEPS)
        train = partial(self._fitted, jobs=jobs, steps=_WIDER_STEPS)
        decoders = best_of_fits(held_out, earlier, fits, self._wider(fits, jobs), train)
        if not hasattr(self._keys, "beliefs"):
            return decoders
        try:
            return self._with_network(decoders, jobs)
        except UnsupportedProblemError as error:
            say(f"No network is tried. {str(error).partition('. ')[0].rstrip('.')}.")
            return decoders

    def corrected(self, shared: TrainedDecoder | None, job: JobShots) -> TrainedDecoder:
        """Return the job's decoder: the `shared` one, with corrections of its own if its held-out shots favour them.

        A job that no shared decoder takes is fitted alone.
        """
        if shared is None:
            return self.shared([job])[0]
        fit = self._start(shared.problem, job)
        fit.spread_of_kinds, before = tuned.SPREAD_OF_COPIES, fit.intensities().detach()
        pace = self._pace(_OWN_STEPS, [fit], _OWN_LR)
        weights = [each for each in fit.parameters() if each.requires_grad]
        train_jointly("fitting a job", weights, [Lesson(fit.loss, job.training)], pace, seed=self._seed)
        shots = job.held_out.take(slice(_MOST_COMPARED)).to(self._device)
        with torch.no_grad():
            losses = [fit.surprises(shots, each).cpu().numpy() for each in (fit.intensities(), before)]
        own = _with_rates_of(shared, fit.fitted_problem()) if lead(*losses) > SIGMAS else None
        if own is None:
            shared.provenance.reasons.append("The job's held-out shots are no likelier with corrections of its own.")
            return shared
        own.provenance = replace(shared.provenance, reasons=[*shared.provenance.reasons], kept_start=False)
        contest = Contest([job.held_out], "the shared rates", [shared])
        contest.enter("the job's own corrections", [own], sigmas=-1)
        return contest.winner()[0]

    def _start(self, problem: Problem, job: JobShots) -> LikelihoodNetwork:
        shots = Batch.joined([job.training, job.held_out])
        return LikelihoodNetwork(with_some_noise(problem), self._keys).adapted_to(shots).to(self._device)

    def _tied(self, fits: list[LikelihoodNetwork], jobs: Sequence[JobShots]) -> list[LikelihoodNetwork]:
        """Make the fits share their factors, kind by kind."""
        numbers: dict[Hashable, int] = {}
        kinds = [Rounds(fit.problem).kinds(list(fit.problem.faults), numbers) for fit in fits]
        overall, by_kind = (nn.Parameter(torch.zeros(size, device=self._device)) for size in (1, len(numbers)))
        for fit, own_kinds in zip(fits, kinds, strict=True):
            fit.overall, fit.by_kind, fit.kinds = overall, by_kind, torch.from_numpy(own_kinds).to(self._device)
            fit.by_copy.requires_grad_(False)
            fit.shots = sum(len(job.training.detectors) for job in jobs)
        return fits

    def _fitted(self, fits: list[LikelihoodNetwork], jobs: Sequence[JobShots], steps: int) -> list[LikelihoodNetwork]:
        lessons = [Lesson(fit.loss, job.training) for fit, job in zip(fits, jobs, strict=True)]
        pace = self._pace(steps, fits, NARROW_LR if fits[-1].exact else WIDE_LR)
        train_jointly("fitting the rates", [fits[0].overall, fits[0].by_kind], lessons, pace, seed=self._seed)
        return fits

    def _wider(self, fits: list[LikelihoodNetwork], jobs: Sequence[JobShots]) -> list[LikelihoodNetwork]:
        """Return the fits with the faults that the longest job shows the model to lack, or none if it shows none."""
        longest = fits[-1].with_new_faults(jobs[-1].training)
        if longest is None:
            return []
        wider = []
        for problem in (fit.fitted_problem() for fit in fits):
            is_as_long = problem.num_detectors == longest.problem.num_detectors
            moved = with_rates(problem, longest.problem.faults) if is_as_long else stretched(longest.problem, problem)
            wider.append(LikelihoodNetwork(moved or problem, self._keys).to(self._device))
        return self._tied(wider, jobs)

    def _pace(self, steps: int, fits: list[LikelihoodNetwork], lr: float) -> Pace:
        bits = _NARROW_BITS if fits[-1].exact else _WIDE_BITS
        batch_size = int(np.clip(bits / np.mean([fit.problem.num_detectors for fit in fits]), 48, 2048))
        asked = self._trainer
        return Pace(asked.steps or steps, asked.batch_size or batch_size, asked.lr or lr, asked.optimizer)

    def _with_network(self, fits: Sequence[TrainedDecoder], jobs: Sequence[JobShots]) -> Sequence[TrainedDecoder]:
        """Train one network on all the jobs whose rounds it takes, and keep it if held-out shots favour it."""
        with torch.random.fork_rng(devices=[]):
            torch.manual_seed(stream_seed("weights", self._seed))
            network = for_fitted_rates(fits[-1].problem, self._keys).to(self._device)
            twins = {k: twin for k, fit in enumerate(fits) if (twin := network.for_rounds(fit.problem))}
            self._train_network(network, [(twin.to(self._device), jobs[k]) for k, twin in twins.items()])
        trained = {k: frozen_copy(network.for_rounds(fits[k].problem) or network).cpu().eval() for k in twins}
        trust = best_trust([(each, jobs[k].held_out.take(slice(_MOST_VALIDATED))) for k, each in trained.items()])
        if not trust:
            for fit in fits:
                fit.provenance.reasons.append("Held-out shots chose to leave the network out, since it gains nothing.")
            return fits
        steered = list(fits)
        for k, each in trained.items():
            each.trust.fill_(trust)
            steered[k] = each.decoder()
            steered[k].provenance = copy.deepcopy(fits[k].provenance)
        contest = Contest([job.held_out for job in jobs], "no network", fits)
        contest.enter(f"the steered network, with {trust:.0%} of its shifts", steered)
        return contest.winner()

    def _train_network(self, network: SteeredNetwork, parts: list[tuple[SteeredNetwork, JobShots]]) -> None:
        def loss(twin: SteeredNetwork, batch: Batch) -> Tensor:
            weights = network.weights_for(twin.vocabulary.faults, dict(network.named_parameters()))
            shifts = torch.func.functional_call(twin, weights, batch.detectors)
            return twin.head.loss(batch.detectors, twin.head.base(batch.detectors) + shifts, batch.observables)

        def validate() -> float:
            total = 0.0
            for twin, job in parts:
                shots = job.held_out.take(slice(_MOST_VALIDATED // len(parts))).to(self._device)
                total += sum(float(loss(twin.eval(), block)) for block in shots.split(pace.batch_size))
                twin.train()
            return total

        middle = parts[len(parts) // 2][0]
        recipe = middle.recipe(taught=False, measured=sum(len(job.training.detectors) for _, job in parts))
        cost = recipe["batch_size"] * middle.head.cost
        steps, asked = int(np.clip(_NETWORK_WORK // cost, 1, recipe["steps"])), self._trainer
        pace = Pace(
            asked.steps or steps, asked.batch_size or recipe["batch_size"], asked.lr or recipe["lr"], asked.optimizer
        )
        stop = EarlyStop(network, validate, every=_STEPS_BETWEEN_VALIDATIONS, patience=_NETWORK_PATIENCE)
        lessons = [Lesson(partial(loss, twin), job.training) for twin, job in parts]
        train_jointly("training the network", list(network.parameters()), lessons, pace, seed=self._seed, stop=stop)


def _with_rates_of(decoder: TrainedDecoder, problem: Problem) -> TrainedDecoder | None:
    """Return the same decoder with the problem's rates, or None if its network does not take that problem."""
    if isinstance(decoder, ClassicalDecoder):
        return decoder.with_method_for(problem)
    network = decoder.network.for_rounds(problem)
    return network and network.eval().decoder()
