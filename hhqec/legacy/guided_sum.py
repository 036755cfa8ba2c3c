"""The pruned sum with the hybrid's network in its outlook. `hybrid.py` has the same passes in torch."""

from typing import Any, NamedTuple

import numpy as np

from hhqec.base.jit import inlined, inner_kernel
from hhqec.base.lanes import larger, load, log, where_above
from hhqec.sums import outlook
from hhqec.sums.beam import Beam
from hhqec.sums.frontier import Frontier
from hhqec.sums.outlook import Potentials, Prior, adjusted_potentials, expect_faults, fill_outlook, set_potential
from hhqec.sums.pruned import Effort, Posterior, PrunedSum, fill_lanes, sum_lanes

FEATURES, FEATURE_SCALE = 4, 0.25


class Corrections(NamedTuple):
    """A network with one hidden layer for each pass, in float32. Its outputs are for a quiet and a fired detector."""

    hidden: np.ndarray  # (passes, units, FEATURES + 1), with the bias last
    output: np.ndarray  # (passes, 2, units + 1), the same


class GuidedSum(PrunedSum):
    corrections: Corrections | None = None

    def _kernel(self, *arguments: Any) -> None:
        if self.corrections is None:
            return super()._kernel(*arguments)
        _sum_shots(self.corrections, *arguments)


@inner_kernel
def _sum_shots(
    corrections: Corrections,
    frontier: Frontier,
    prior: Prior,
    beliefs: Potentials,
    beam: Beam,
    events: np.ndarray,
    rows: np.ndarray,
    effort: Effort,
    result: Posterior,
) -> None:
    lanes = beliefs.fired.shape[1]
    for first in range(0, len(rows), lanes):
        fill_lanes(beliefs, events, rows[first : first + lanes])
        look_ahead(frontier, prior, corrections, beliefs)
        sum_lanes(frontier, prior, beliefs, beam, events, rows[first : first + lanes], effort, result)


@inner_kernel
def look_ahead(frontier: Frontier, prior: Prior, corrections: Corrections, beliefs: Potentials) -> None:
    outlook.start_potentials(prior, beliefs)
    for turn in range(len(corrections.hidden)):
        expect_faults(frontier, prior, beliefs)
        for detector in range(len(prior.log_totals)):
            _adjust(prior, corrections, beliefs, turn, detector)
    fill_outlook(frontier, prior, beliefs)


@inlined
def _adjust(prior: Prior, corrections: Corrections, beliefs: Potentials, turn: int, detector: int) -> None:
    hidden, output = corrections.hidden[turn], corrections.output[turn]
    fired, potential = load(beliefs.fired, detector), load(beliefs.log_potentials, detector)
    expected = log(load(beliefs.expected, detector) + outlook.LEAST_EXPECTED)
    if_quiet, if_fired = adjusted_potentials(beliefs, detector)
    if_quiet, if_fired = if_quiet + output[0, -1], if_fired + output[1, -1]
    for unit in range(len(hidden)):
        scaled = hidden[unit, 1] * potential + hidden[unit, 2] * expected + hidden[unit, 3] * prior.log_totals[detector]
        activity = larger(hidden[unit, 0] * fired + FEATURE_SCALE * scaled + hidden[unit, 4], 0)
        if_quiet += output[0, unit] * activity
        if_fired += output[1, unit] * activity
    set_potential(beliefs, detector, where_above(fired, 0, if_fired, if_quiet))
