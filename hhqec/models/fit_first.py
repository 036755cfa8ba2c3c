"""Training on a fixed set of shots: fit the rates first, and keep a network on top of them only if it gains."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

from hhqec.base.errors import UnsupportedProblemError
from hhqec.base.progress import say
from hhqec.decoders.trained import TrainedDecoder
from hhqec.models.builtin.likelihood import LikelihoodNetwork
from hhqec.models.contest import Contest
from hhqec.models.network import Course, Network
from hhqec.problems.guess import with_some_noise
from hhqec.problems.problem import Problem


class FitFirst(LikelihoodNetwork):
    """The likelihood model, followed by the network that `network_for` makes for the fitted problem."""

    def __init__(self, problem: Problem, keys: Any, network_for: Callable[[Problem], Network]) -> None:
        super().__init__(with_some_noise(problem), keys)
        self._network_for = network_for

    def learn(self, course: Course) -> TrainedDecoder:
        fit = super().learn(course)
        assert course.held_out is not None
        if not course.held_out.observables.shape[1]:
            return fit
        try:
            network = self._network_for(fit.problem)
        except UnsupportedProblemError as error:
            say(f"No network is tried. {str(error).partition('. ')[0].rstrip('.')}.")
            return fit
        reasons, steered = list(fit.provenance.reasons), network.learn(course)
        steered.provenance = replace(fit.provenance, reasons=reasons + steered.provenance.reasons)
        contest = Contest([course.held_out], "no network", [fit])
        if steered.network.trust:
            contest.enter("the steered network", [steered])
        return contest.winner()[0]
