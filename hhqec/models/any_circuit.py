"""The steered network for leakage, and its decoder, which takes any distance and any rounds."""

from typing import Any

import numpy as np
from torch import Tensor

from hhqec.base.errors import UnsupportedProblemError
from hhqec.decoders.trained import TrainedDecoder
from hhqec.models.leak_finder import LeakFinder
from hhqec.models.leak_graph import LeakGraph
from hhqec.models.network import frozen_copy
from hhqec.models.odds import OddsDecoder
from hhqec.problems.problem import Problem, without_effects
from hhqec.problems.recognition import with_built_in_circuit
from hhqec.transmons.sites import LINK_KINDS, Sites, sites_of

# Another distance or length brings hardly any new kind of site, and another schedule brings many.
_MOST_UNFAMILIAR = 0.1


class LeakNetwork(LeakFinder):
    """`keys` are those of `model=steered`, of which `idle` have no effect on this network."""

    method = "steered network"

    def __init__(self, problem: Problem, keys: Any, idle: set[str]) -> None:
        super().__init__(problem, keys)
        self._idle = idle
        self.graph = LeakGraph(problem, keys.width, keys.depth, keys.nonlinearity())
        self.look_for_leaks(beliefs=keys.beliefs)

    def idle_keys(self, *, fixed_shots: bool) -> set[str]:
        return self._idle

    def shifts(self, inputs: Tensor) -> Tensor:
        return self.graph(inputs)

    def forward(self, detectors: Tensor) -> Tensor:
        """Unlike other networks, it reads the shots' own bytes. It leaves out the secret ones by itself."""
        return self.shifts(detectors).float()

    def for_circuit(self, problem: Problem) -> "LeakNetwork":
        network = LeakNetwork(problem if self.problem.readouts else without_effects(problem), self.keys, self._idle)
        network.load_state_dict(self.state_dict())
        return network.to(self.trust.device)

    def decoder(self) -> TrainedDecoder:
        return LeakDecoder(frozen_copy(self))


class LeakDecoder(OddsDecoder):
    takes_any_circuit = True

    def _moved_to(self, problem: Problem) -> TrainedDecoder | None:
        if problem.paulis or not problem.faults:
            return None
        if (known := problem if problem.operations else with_built_in_circuit(problem, self.problem)) is None:
            raise UnsupportedProblemError(
                f"The decoder looks for leaks on a circuit's qubits, and {problem} has no circuit. Give the circuit in "
                "place of its model. In sinter, give it to hhqec.SinterDecoder as circuits=."
            )
        if _unfamiliar_share(sites_of(self.problem), sites_of(known)) > _MOST_UNFAMILIAR:
            self._say_once(
                f"Warning: the network was trained on another kind of circuit than {problem}, and may do harm there. "
                "Compare it with network_off, or train on this kind, if need be from these weights with init=."
            )
        return LeakDecoder(self.network.for_circuit(known))


def _unfamiliar_share(trained: Sites, other: Sites) -> float:
    """Return the share of the other circuit's sites whose links are unlike those of any site of the trained one."""

    def patterns(sites: Sites) -> list[bytes]:
        counts = np.zeros((len(sites), LINK_KINDS), np.int64)
        np.add.at(counts, (sites.links.sites, sites.links.kinds), 1)
        return [row.tobytes() for row in counts]

    familiar = set(patterns(trained))
    return float(np.mean([pattern not in familiar for pattern in patterns(other)]))
