"""Learning each fault's rate from measured shots, by gradient ascent on their likelihood.

The logarithm of a fault's intensity, -ln(1 - 2p), is its starting value plus three learned shifts: one for all faults,
one for its copies in all rounds, and one of its own. Gaussian priors on the last two keep rare faults sensible.
The decoder has no network: it decodes with the fitted rates.

Held-out shots decide between the starting model, the fit, and the fit with a fault for each correlation that the model
lacks. Such faults can do great harm, where leakage makes many detectors fire together.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from hhqec.base import tuned
from hhqec.base.progress import working
from hhqec.base.significance import lead
from hhqec.codes import gf2
from hhqec.decoders.classical import ClassicalDecoder
from hhqec.decoders.methods import Method
from hhqec.decoders.trained import TrainedDecoder
from hhqec.models.contest import SIGMAS, Contest
from hhqec.models.effort import limit_effort
from hhqec.models.mending import with_new_pairs, with_shots_explained
from hhqec.models.moment_fit import fit_to_moments
from hhqec.models.network import Convergence, Course, JointNetwork, Targets
from hhqec.problems.batches import Batch
from hhqec.problems.faults import Faults
from hhqec.problems.guess import with_some_noise
from hhqec.problems.inversions import certain_flips
from hhqec.problems.problem import Problem
from hhqec.problems.readouts import to_chances
from hhqec.problems.rounds import Rounds
from hhqec.problems.structure import with_rates
from hhqec.sums.exact import ChannelSum
from hhqec.sums.order import narrow_order
from hhqec.sums.prediction import Prediction
from hhqec.sums.pruned import PrunedSum, Search
from hhqec.sums.windows import make_windows, to_rates

_MOST_EXACT_WIDTH, _MOST_REPEATING_DETECTORS = 13, 20
_VALIDATION_EFFORT, _DOUBT_SHOTS = 32, 50_000
# Added faults may widen a wide model by this much. A narrow one stays narrow.
_ADDED_WIDTH = 6
_LEAST_LOG_LIKELIHOOD = -1e4
# A step of a wide fit costs in proportion to its faults, so a large one takes fewer steps, and validates on few shots.
_WIDE_FAULT_STEPS, _LEAST_WIDE_STEPS = 200_000, 30
# A wide fit starts from the moments, and so near its end.
NARROW_LR, WIDE_LR = 0.05, 0.03
_WIDE_CONVERGENCE = Convergence(most_shots=1024, least_gain=2e-5, patience=4)


@dataclass(frozen=True)
class Keys:
    """The keys of a fit of the rates.

    Attributes:
        shared: fit one rate for a fault's copies in all rounds, which suits few shots.
        new_faults: try adding faults for the correlations that the model lacks.
        observables: fit to the true observable flips as well as to the detectors, if the shots have them.
        second_effort: on a wide problem, decode by the pruned sum with this many states, as `trellis:N` does.
        effort: the earlier name of `second_effort` in this model.
    """

    shared: bool = False
    new_faults: bool = True
    observables: bool = True
    second_effort: int | None = None
    effort: int | None = None

    def __post_init__(self) -> None:
        limit_effort(self, "effort", "second_effort")


def build(problem: Problem, keys: Keys) -> "LikelihoodNetwork":
    return LikelihoodNetwork(with_some_noise(problem), keys)


class LikelihoodNetwork(JointNetwork):
    """The faults' rates as weights to learn.

    For a fault that is more likely than not, the rate of its absence is learned.
    """

    method = "fitted rates"
    targets, takes_readouts = Targets(observables=False), True
    spread_of_kinds = tuned.SPREAD_OF_KINDS
    start: Tensor
    kinds: Tensor
    certain: Tensor

    def __init__(self, problem: Problem, keys: Keys, shots: int | None = None) -> None:
        """Set up the fit. The priors on the rates are weighed against `shots`, the size of the training set."""
        super().__init__(problem, keys)
        self.shots, symptoms = shots, list(problem.faults)
        certain = certain_flips(problem.faults, problem.num_detectors + problem.num_observables)
        self.register_buffer("start", _intensities(problem.faults).log().float())
        self.register_buffer("kinds", torch.from_numpy(Rounds(problem).kinds(symptoms)), persistent=False)
        self.register_buffer("certain", torch.from_numpy(certain), persistent=False)
        self.overall = nn.Parameter(torch.zeros(1))
        self.by_kind = nn.Parameter(torch.zeros(int(self.kinds.max()) + 1))
        self.by_copy = nn.Parameter(torch.zeros(len(symptoms)), requires_grad=not keys.shared)

        self._order = narrow_order(symptoms, problem.num_detectors)
        narrow = self._order.most_open + problem.num_observables <= _MOST_EXACT_WIDTH
        self.exact = ChannelSum([[s] for s in symptoms], self._order, problem.num_observables) if narrow else None
        self.room = max(0, _MOST_EXACT_WIDTH - 1 - self.exact.width) if self.exact else _ADDED_WIDTH
        self.convergence = None if self.exact else _WIDE_CONVERGENCE
        self.windows = nn.ModuleList()
        self._pruned: tuple[Tensor, PrunedSum] | None = None

    def idle_keys(self, *, fixed_shots: bool) -> set[str]:
        idle = {"observables"} if self.exact is None else {"effort", "second_effort"}
        return idle if fixed_shots else idle | {"new_faults"}

    def intensities(self) -> Tensor:
        return (self.start + self.overall + self.by_kind.index_select(0, self.kinds) + self.by_copy).float().exp()

    def fitted_problem(self) -> Problem:
        rates = zip(self.problem.faults.items(), to_rates(self.intensities().cpu().double()).tolist(), strict=True)
        return with_rates(self.problem, {symptom: 1 - p if before > 0.5 else p for (symptom, before), p in rates})

    def recipe(self, *, taught: bool, measured: int | None) -> dict[str, Any]:
        if self.exact is None:
            steps = int(np.clip(_WIDE_FAULT_STEPS // len(self.start), _LEAST_WIDE_STEPS, 240))
            return {"steps": steps, "batch_size": 256, "lr": WIDE_LR}
        return {"steps": 400, "batch_size": int(np.clip(8 * (measured or 0) // 400, 256, 8192)), "lr": NARROW_LR}

    def prior(self) -> Tensor:
        """Return minus the logarithm of the weights' prior probability."""
        return (
            torch.cat([self.by_kind / self.spread_of_kinds, self.by_copy / tuned.SPREAD_OF_COPIES]).square().sum() / 2
        )

    def loss(self, batch: Batch) -> Tensor:
        prior = self.prior()
        return self.surprises(batch, self.intensities()).mean() + (prior / self.shots if self.shots else 0)

    def predict(self, detectors: Tensor) -> Prediction:
        """Predict the flips quickly, for validations. A wide model gets only a small pruned sum."""
        if self.exact is not None:
            found = Prediction.of_classes(self._joint(detectors, self.intensities()))
            return found.flipped(self.certain[self.problem.num_detectors :])
        shots = detectors[:, : self.problem.num_detectors].to("cpu", torch.uint8).numpy()
        summed = self._pruned_sum()(shots, Search.of(_VALIDATION_EFFORT), skip=self.problem.impossible(shots))
        return summed.prediction.on(detectors.device)

    def validate(self, batch: Batch) -> tuple[Tensor, Tensor]:
        flips = self.predict(batch.detectors).flips if batch.observables.shape[1] else batch.observables
        return flips, self.surprises(batch, self.intensities()).mean()

    def adapted_to(self, shots: Batch) -> "LikelihoodNetwork":
        if self.shots:
            return self
        problem, count = self.fitted_problem(), self.problem.num_detectors
        if readouts := problem.readouts:
            # The fit is to the bits. Of each rate, the read-outs' own doubts will then replace their mean.
            doubts = shots.detectors[:_DOUBT_SHOTS, count : count + len(readouts.qubits)]
            problem.readouts = readouts._replace(errors=to_chances(doubts).mean(0).tolist())
        on_bits = shots._replace(detectors=shots.detectors[:, :count])
        return LikelihoodNetwork(with_shots_explained(problem, on_bits), self.keys, len(shots.detectors))

    def learn(self, course: Course) -> TrainedDecoder:
        if course.training is None or course.held_out is None:
            return super().learn(course)
        start = self.adapted_to(Batch.joined([course.training, course.held_out]))
        earlier = start_fits([start], [course.training], [course.held_out])
        fit: Any = course.train(start)
        wider = fit.with_new_faults(course.training)
        if not course.held_out.observables.shape[1]:
            return fit.likelier_of(wider and course.train(wider), course.held_out)
        return best_of_fits(
            [course.held_out], earlier, [fit], [wider] if wider else [], lambda fits: [course.train(fits[0])]
        )[0]

    def with_new_faults(self, shots: Batch) -> "LikelihoodNetwork | None":
        if not self.keys.new_faults:
            return None
        count = self.problem.num_detectors
        events = (shots.detectors[:, :count] ^ self.certain[:count].cpu()).numpy()
        wider = with_new_pairs(self.fitted_problem(), events, self._order, self.room)
        return LikelihoodNetwork(wider, self.keys, self.shots) if wider else None

    def likelier_of(self, wider: Any, held_out: Batch) -> TrainedDecoder:
        """Return this fit's decoder or that of the `wider` one with added faults, whichever makes the held-out
        syndromes likelier.

        This decides where the shots have no observables.
        """
        if wider is None:
            return self.decoder()
        own, shots = self.fitted_problem().faults, held_out.to(wider.start.device)
        without = _intensities({symptom: own.get(symptom, 0.0) for symptom in wider.problem.faults}).float()
        with torch.no_grad():
            losses = [wider.surprises(shots, each.to(wider.start.device)) for each in (wider.intensities(), without)]
        stay = lead(*(each.cpu().numpy() for each in losses)) > SIGMAS
        decoder, added = (wider if stay else self).decoder(), len(wider.start) - len(self.start)
        decoder.provenance.reasons.append(
            f"Held-out syndromes chose the fit {'with' if stay else 'without'} {added:,} added faults."
        )
        return decoder

    def decoder(self) -> ClassicalDecoder:
        effort = self.keys.second_effort or self.keys.effort
        method = Method("pruned", Search.of(effort)) if effort and self.exact is None else None
        return ClassicalDecoder(self.fitted_problem(), method, fitted=True)

    def surprises(self, batch: Batch, intensities: Tensor) -> Tensor:
        """Return minus each shot's log-likelihood: that of the whole shot if the model is narrow, and else that of its
        windows.
        """
        count = self.problem.num_detectors
        if self.exact is None:
            if not self.windows:
                rates = {symptom: min(p, 1 - p) for symptom, p in self.problem.faults.items()}
                # A validation may come first, and a later backward pass cannot use tensors of its inference mode.
                with torch.inference_mode(False):
                    self.windows.extend(make_windows(rates, self._order)).to(self.start.device)
            events = batch.detectors[:, :count].to(torch.uint8) ^ self.certain[:count]
            parts = torch.stack([window(events, intensities) for window in self.windows])
            return -parts.clamp(min=_LEAST_LOG_LIKELIHOOD).sum(0)
        joint = self._joint(batch.detectors, intensities).clamp(min=_LEAST_LOG_LIKELIHOOD)
        if self.keys.observables and batch.observables.shape[1]:
            classes = gf2.to_integers(batch.observables.to(torch.uint8) ^ self.certain[count:])
            return -joint.gather(1, classes[:, None])[:, 0]
        return -joint.logsumexp(1)

    def _joint(self, detectors: Tensor, intensities: Tensor) -> Tensor:
        """Return each shot's log-probabilities of the logical classes.

        A small experiment repeats its syndromes, so a CPU sums each only once. A GPU would have to wait to find those.
        """
        assert self.exact is not None
        count = self.problem.num_detectors
        events = detectors[:, :count].to(torch.uint8) ^ self.certain[:count]
        if not events.is_cpu or count > _MOST_REPEATING_DETECTORS:
            return self.exact(events, to_rates(intensities))
        keys, rows = gf2.to_integers(events).unique(return_inverse=True)
        return self.exact(gf2.to_bits(keys, count), to_rates(intensities)).index_select(0, rows)

    def _pruned_sum(self) -> PrunedSum:
        intensities, problem = self.intensities().detach().cpu(), self.problem
        if self._pruned is None or not torch.equal(self._pruned[0], intensities):
            faults = self.fitted_problem().faults
            self._pruned = intensities, PrunedSum(faults, problem.num_detectors, problem.num_observables)
        return self._pruned[1]


class EarlierRates(NamedTuple):
    """Each job's rates before the fit to the likelihood: as guessed, and for a wide model as the moments give them."""

    guessed: list[Problem]
    by_moments: list[Problem]


def start_fits(fits: list[LikelihoodNetwork], training: list[Batch], held_out: list[Batch]) -> EarlierRates:
    """Prepare the jobs' fits for their training, and return the rates that they passed through."""
    guessed = [fit.fitted_problem() for fit in fits]
    if fits[-1].exact is not None:
        return EarlierRates(guessed, [])
    with working("fitting the moments"):
        fit_to_moments(fits, training, held_out)
    return EarlierRates(guessed, [fit.fitted_problem() for fit in fits])


def best_of_fits(
    held_out: list[Batch],
    earlier: EarlierRates,
    fits: list[LikelihoodNetwork],
    wider: list[LikelihoodNetwork],
    train: Callable[[list[LikelihoodNetwork]], Sequence[Any]],
) -> Sequence[TrainedDecoder]:
    """Let held-out shots choose between the `earlier` rates, the fit, and any `wider` fit with added faults.

    Each list has an entry for each job. One trial, on the middle job's fit, chooses the method for them all.
    """
    example = fits[len(fits) // 2].decoder()

    def decoders(problems: Iterable[Problem]) -> list[ClassicalDecoder]:
        return [example.with_method_for(problem) for problem in problems]

    starting = decoders(earlier.guessed)
    for decoder in starting:
        decoder.provenance.kept_start = True
    contest = Contest(held_out, "the starting model", starting)
    # The fit has already proved the likelier, so it needs only to decode no worse.
    contest.enter("the fitted rates", decoders(each.fitted_problem() for each in fits), sigmas=-1)
    if earlier.by_moments:
        contest.enter("the rates from the moments", decoders(earlier.by_moments), sigmas=1)
    if wider:
        name = f"the fit with {len(wider[-1].start) - len(fits[-1].start):,} added faults"
        if not contest.is_hopeless(name, decoders(each.fitted_problem() for each in wider)):
            contest.enter(name, decoders(each.fitted_problem() for each in train(wider)))
    winners = contest.winner()
    method, reason = example.choice
    for winner in winners if fits[-1].exact is None else ():
        if isinstance(winner, ClassicalDecoder) and winner.choice.method == method:
            winner.provenance.reasons.insert(0, f"The fit decodes with {method}: {reason}.")
    return winners


def _intensities(faults: Faults) -> Tensor:
    rates = torch.tensor([*faults.values()], dtype=torch.float64)
    return -torch.log1p(-2 * torch.minimum(rates, 1 - rates).clamp(max=0.499))
