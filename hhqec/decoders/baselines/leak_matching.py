"""Belief matching that first looks for leaked qubits, with no network. This is the fair baseline under leakage."""

from functools import cached_property

import numpy as np
import torch

from hhqec.base.arrays import in_blocks
from hhqec.base.progress import say, working
from hhqec.base.significance import lead
from hhqec.decoders.baselines import belief_matching
from hhqec.decoders.baselines.flag_matching import ReweightedMatching
from hhqec.matching.beliefs import Beliefs
from hhqec.matching.reweighted import Reweighted
from hhqec.matching.soft import variable_rates
from hhqec.problems.problem import Problem, once_per_problem
from hhqec.problems.sampler import stream_seed
from hhqec.steering.leak_beliefs import leak_beliefs_of
from hhqec.steering.leak_rates import raising_variable_rates, sharpened
from hhqec.transmons.problem import leakage_of
from hhqec.transmons.sites import sites_of

NAME = "leak_matching"
# A site flips its faults at this share of its chance of being leaked. The first stays unless another does better.
_STRENGTHS, _SIGMAS = (0.3, 0.0, 0.15, 0.6), 1.0
_TRIAL_SITES, _MOST_TRIAL_SHOTS, _ENOUGH_ERRORS, _BLOCK = 1 << 23, 20_000, 500, 256


@once_per_problem
def build(problem: Problem) -> ReweightedMatching:
    plain = belief_matching.build(problem)
    if leakage_of(problem):
        return LeakMatching(problem, plain)
    say(f"{problem} has no simulated leakage to look for, so {NAME} is belief_matching here.")
    return ReweightedMatching(NAME, problem, plain.graph, plain.weights)


class LeakMatching(ReweightedMatching):
    """Raises the rates of the faults that each likely leak causes, and then decodes as `belief_matching` does.

    It knows the problem's rates of leakage. Shots of its own, which no test includes, set its `strength`.
    """

    def __init__(self, problem: Problem, plain: ReweightedMatching) -> None:
        super().__init__(NAME, problem, plain.graph, plain.weights)
        sites, misreadings = sites_of(problem), problem.readouts.symptoms if problem.readouts else ()
        self._finder = leak_beliefs_of(problem)
        self._beliefs = Beliefs(self.graph, varied={*sites.symptoms, *misreadings})
        self._raised, usual = raising_variable_rates(sites, self._beliefs)
        self._usual = torch.tensor(usual)
        self._shot_rates = problem.readouts and variable_rates(self.graph, self._beliefs, problem.readouts)
        self.matching = Reweighted(self.graph, self._weights)

    @property
    def finds_leaks(self) -> bool:
        return True

    @cached_property
    def strength(self) -> float:
        most_shots = int(np.clip(_TRIAL_SITES // len(self.sites), 1, _MOST_TRIAL_SHOTS))
        trial = self.problem.sampler().sample(most_shots, stream_seed("strength"))
        wrong = np.zeros((len(_STRENGTHS), 0), bool)
        with working(f"setting the strength of {NAME}"):
            for shots, actual, _ in trial.split(_BLOCK):
                chances = self._sharpened(shots.numpy())
                flips = np.array([self.flips_given(shots.numpy(), each * chances) for each in _STRENGTHS])
                wrong = np.hstack([wrong, (flips != actual.numpy()).any(2)])
                if wrong[0].sum() >= _ENOUGH_ERRORS:
                    break
        best = int(wrong.sum(1).argmin())
        return _STRENGTHS[best if lead(wrong[best], wrong[0]) > _SIGMAS else 0]

    def flips_given(self, shots: np.ndarray, leaked: np.ndarray) -> np.ndarray:
        """Decode shots in which each site flips its faults at the rate `leaked`, which is (shots, sites)."""
        return self.matching.flips_with_weights(shots[:, : self.num_detectors], self._weights_given(shots, leaked))

    def _leak_chances(self, shots: np.ndarray) -> np.ndarray:
        return in_blocks(lambda block: self._finder(torch.tensor(block)).numpy(), shots, _BLOCK)

    def _sharpened(self, shots: np.ndarray) -> np.ndarray:
        return sharpened(torch.from_numpy(self._leak_chances(shots))).numpy()

    def _weights(self, shots: np.ndarray) -> np.ndarray:
        def of_block(block: np.ndarray) -> np.ndarray:
            return self._weights_given(block, self.strength * self._sharpened(block))

        return in_blocks(of_block, shots, _BLOCK) if len(shots) else self.weights(shots[:, : self.num_detectors])

    def _weights_given(self, shots: np.ndarray, leaked: np.ndarray) -> np.ndarray:
        usual = torch.from_numpy(self._shot_rates.of(shots)) if self._shot_rates else self._usual
        rates = self._raised(usual, torch.from_numpy(leaked))
        return self._beliefs.weights(shots[:, : self.num_detectors], (rates / (1 - rates)).numpy())
