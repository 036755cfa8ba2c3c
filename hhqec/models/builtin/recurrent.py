"""A recurrent network that reads the detectors round by round, and predicts the observables directly."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional

from hhqec.base.precision import no_autocast
from hhqec.base.typed import filled
from hhqec.models.network import LayerKeys, Network, as_input, in_epochs
from hhqec.problems.problem import Problem


@dataclass(frozen=True)
class Keys(LayerKeys):
    """The recurrent network has only the keys of its layers."""


def build(problem: Problem, keys: Keys) -> Network:
    return RecurrentNetwork(problem, filled(keys, width=96, depth=2))


def rounds_of(problem: Problem) -> np.ndarray:
    """Return the detectors of each round, as (rounds, slots), with `num_detectors` in the empty places.

    A detector's last coordinate is its time, and the others are its slot. Where the coordinates do not fit that,
    a round is a run of consecutive detectors about as long as the reach of a fault.
    """
    count = problem.num_detectors
    places = [(tuple(c[-1:]), tuple(c[:-1])) for _, c in sorted(problem.dem.get_detector_coordinates().items())]
    times, slots = (sorted({place[k] for place in places}) for k in range(2))
    if len(set(places)) == count and len(times) * len(slots) <= 4 * count:
        time_of, slot_of = ({value: k for k, value in enumerate(values)} for values in (times, slots))
        layout = np.full((len(times), len(slots)), count)
        for detector, (time, slot) in enumerate(places):
            layout[time_of[time], slot_of[slot]] = detector
        return layout
    reaches = [np.ptp([k for k in symptom if k < count] or [0]) for symptom in problem.faults]
    width = min(count, max(8, int(np.quantile(reaches or [0], 0.75))))
    return np.arange(-(-count // width) * width).clip(max=count).reshape(-1, width)


def _columns(problem: Problem) -> np.ndarray:
    layout = rounds_of(problem)
    if problem.readouts is None:
        return layout
    is_used = layout < problem.num_detectors
    round_of = is_used.nonzero()[0][layout[is_used].argsort()]
    return np.hstack([np.where(is_used, layout, problem.num_inputs), problem.readouts.columns(round_of)])


class RecurrentNetwork(Network):
    takes_readouts = True
    layout: Tensor

    def __init__(self, problem: Problem, keys: Keys) -> None:
        super().__init__(problem, keys)
        assert keys.width and keys.depth
        self.register_buffer("layout", torch.from_numpy(_columns(problem)), persistent=False)
        rounds, slots = self.layout.shape
        self.embed = nn.Linear(2 * slots, keys.width)
        # Rounds differ: the first and the last in kind, and on a real device all of them in their rates.
        self.position = nn.Parameter(torch.zeros(rounds, keys.width))
        self.activate = keys.nonlinearity()
        self.gru = nn.GRU(keys.width, keys.width, keys.depth, batch_first=True)
        self.readout = nn.Sequential(
            nn.Linear(keys.width, keys.width), keys.nonlinearity(), nn.Linear(keys.width, problem.num_observables)
        )

    def forward(self, detectors: Tensor) -> Tensor:
        events = functional.pad(as_input(self.as_floats(detectors), self), (0, 1))[:, self.layout]
        before = functional.pad(events, (0, 0, 1, 0))[:, :-1]
        inputs = self.activate(self.embed(torch.cat([events, before], dim=2)) + self.position)
        # Under autocast cuDNN would run the recurrent layers in fp16, whatever was asked for, and with no loss scaling.
        with no_autocast(inputs.device):
            last = self.gru(as_input(inputs, self))[0][:, -1]
        return self.readout(last).float()

    def recipe(self, *, taught: bool, measured: int | None) -> dict[str, Any]:
        return in_epochs({"steps": 3000}, measured)
