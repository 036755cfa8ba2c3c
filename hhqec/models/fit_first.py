"""Training on a fixed set of shots: fit the rates first, and keep leak chances or a network only if they gain."""

import copy
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from typing import Any

from hhqec.base.errors import UnsupportedProblemError
from hhqec.base.progress import say
from hhqec.decoders.trained import TrainedDecoder
from hhqec.models.builtin.likelihood import LikelihoodNetwork
from hhqec.models.contest import Contest
from hhqec.models.convolution import SteeredNetwork
from hhqec.models.fitted_leaks import fit_leaks
from hhqec.models.network import Course
from hhqec.problems.guess import with_some_noise
from hhqec.problems.inversions import without_inversions
from hhqec.problems.problem import Problem
from hhqec.steering.sector import primary_sector_of


class FitFirst(LikelihoodNetwork):
    """The likelihood model, followed by the steered network on the fitted problem. `keys` are those of the latter."""

    def __init__(self, problem: Problem, keys: Any) -> None:
        super().__init__(with_some_noise(problem), keys)

    def idle_keys(self, *, fixed_shots: bool) -> set[str]:
        return super().idle_keys(fixed_shots=fixed_shots) | {"graph_width", "graph_depth"}

    def learn(self, course: Course) -> TrainedDecoder:
        fit = super().learn(course)
        assert course.training is not None and course.held_out is not None
        if not course.held_out.observables.shape[1]:
            return fit
        try:
            network = SteeredNetwork(fit.problem, replace(self.keys, leak_chances=False), has_labels=False)
        except UnsupportedProblemError as error:
            say(f"No network is tried. {str(error).partition('. ')[0].rstrip('.')}.")
            return fit
        contest = Contest([course.held_out], "the fit alone", [fit])

        def enter(name: str, decoder: TrainedDecoder) -> None:
            reasons = fit.provenance.reasons + decoder.provenance.reasons
            decoder.provenance = replace(fit.provenance, reasons=reasons)
            contest.enter(name, [decoder])

        if self.keys.leak_chances or (self.keys.leak_chances is None and fit.problem.operations is not None):
            looking = SteeredNetwork(fit.problem, replace(self.keys, leak_chances=True), has_labels=False)
            gains, reason = fit_leaks(looking, course.training, course.held_out)
            fit.provenance.reasons.append(reason)
            network = looking if gains or self.keys.leak_chances else network
        if network.finds_leaks or network.head.sector.graph is not None:
            alone = network.decoder()
            alone.network.trust.zero_()
            enter(f"{alone.method} with no network", alone)
            if self.keys.leak_chances:
                contest = Contest([course.held_out], f"{alone.method} with no network", [alone])
        for name, form in self._forms(network):
            if (steered := form.learn(course)).network.trust:
                enter(name, steered)
        return contest.winner()[0]

    def _forms(self, network: SteeredNetwork) -> Iterator[tuple[str, SteeredNetwork]]:
        """Yield the network, and then its compact form, if the observables' sector is narrow and is not everything."""
        yield "the steered network", network
        if self.keys.compact is not None or not network.head.is_narrow:
            return
        compact = None
        with suppress(UnsupportedProblemError):
            if len(primary_sector_of(without_inversions(network.problem)).detectors) < self.problem.num_detectors:
                compact = SteeredNetwork(network.problem, replace(network.keys, compact=True), has_labels=False)
        if compact is not None:
            compact.leaks = copy.deepcopy(network.leaks)
            yield "its compact form", compact
