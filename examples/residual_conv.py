"""A network of your own: residual convolutions over the detectors' coordinates, with the same weights in each round.

hhqec train --config-dir conf experiment=residual_conv        (in this folder)
"""

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional

import hhqec


def grid_of(problem: hhqec.Problem) -> Tensor:
    """(rounds, layers, rows, columns) of detectors, with `num_detectors` in the empty places.

    A detector's coordinates are (x, y, round). Those that share a cell of the lattice go into different layers.
    """
    coordinates = [place for _, place in sorted(problem.dem.get_detector_coordinates().items())]
    if any(len(place) != 3 for place in coordinates):
        raise hhqec.InputError(f"ResidualConv needs the coordinates (x, y, round), which {problem} lacks.")
    x, y, time = np.array(coordinates).T
    columns, rows, rounds = (np.unique(np.floor(axis), return_inverse=True)[1] for axis in (x, y, time))
    layers = np.unique(np.column_stack([x % 1, y % 1]), axis=0, return_inverse=True)[1].ravel()
    places = (rounds, layers, rows, columns)
    if len(set(zip(*places, strict=True))) < problem.num_detectors:
        raise hhqec.InputError(f"ResidualConv needs a place for each detector, and some of {problem} share one.")
    grid = np.full([axis.max() + 1 for axis in places], problem.num_detectors)
    grid[places] = np.arange(problem.num_detectors)
    return torch.from_numpy(grid)


class ResidualConv(nn.Module):
    """Reads one round at a time into a state on the lattice, and reads the observables off the last state."""

    grid: Tensor

    def __init__(self, problem: hhqec.Problem, channels: int = 32, blocks: int = 1) -> None:
        super().__init__()
        self.register_buffer("grid", grid_of(problem), persistent=False)
        _, layers, rows, columns = self.grid.shape
        self.embed = nn.Conv2d(layers, channels, 3, padding=1)
        # The boundaries make each cell different.
        self.place = nn.Parameter(torch.zeros(channels, rows, columns))
        self.blocks = nn.ModuleList(
            nn.Sequential(
                nn.GroupNorm(1, channels),
                nn.Conv2d(channels, channels, 3, padding=1),
                nn.ReLU(),
                nn.Conv2d(channels, channels, 1),
            )
            for _ in range(blocks)
        )
        self.readout = nn.Sequential(
            nn.GroupNorm(1, channels),
            nn.Flatten(),
            nn.Linear(channels * rows * columns, 2 * channels),
            nn.ReLU(),
            nn.Linear(2 * channels, problem.num_observables),
        )

    def forward(self, detectors: Tensor) -> Tensor:
        """float (shots, detectors) to logits (shots, observables)."""
        events = functional.pad(detectors, (0, 1))[:, self.grid]
        state = self.place
        for one_round in events.unbind(1):
            state = state + self.embed(one_round)
            for block in self.blocks:
                state = state + block(state)
        return self.readout(state)
