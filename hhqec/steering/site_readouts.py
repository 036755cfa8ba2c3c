"""What the read-outs of a shot say about each site."""

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional

from hhqec.problems.problem import Problem
from hhqec.problems.readouts import to_chances
from hhqec.steering.links import Links
from hhqec.transmons.clouds import LEAKED_SHARE
from hhqec.transmons.sites import sites_of

# One read-out counts for at most this much, since a leaked cloud is only roughly known.
_MOST_EVIDENCE = 6.0


class SiteReadouts(nn.Module):
    """Gathers the chances of each measurement at its site. Those that could reveal the prepared state are left out."""

    columns: Tensor

    def __init__(self, problem: Problem) -> None:
        super().__init__()
        assert problem.readouts
        sites, self._measurements = sites_of(problem), len(problem.readouts.secret)
        shown = np.flatnonzero(~np.array(problem.readouts.secret))
        self.register_buffer("columns", torch.from_numpy(problem.num_detectors + shown), persistent=False)
        self.links = Links(np.arange(len(shown)), sites.of_results[shown], (len(shown), len(sites)))
        self._width = problem.num_inputs

    def doubts(self, shots: Tensor) -> Tensor:
        """Return the chance that each site's result is wrong, as (sites, shots), or 0 where that is not known."""
        return self.links(to_chances(self._bytes(shots, 0)))

    def evidence(self, shots: Tensor) -> Tensor:
        """Return the logarithm of how much likelier each site's read-out is if it is leaked, as (sites, shots)."""
        written = self._bytes(shots, self._measurements)
        ratios = (to_chances(written) + 1e-9).logit(eps=1e-6) - float(np.log(LEAKED_SHARE))
        return self.links(ratios.clamp(-_MOST_EVIDENCE, _MOST_EVIDENCE) * (written > 0))

    def _bytes(self, shots: Tensor, offset: int) -> Tensor:
        """Return one byte of each shown measurement. Shots that hold only detectors get 0, which means unknown."""
        whole = shots if shots.shape[1] == self._width else functional.pad(shots, (0, self._width - shots.shape[1]))
        return whole.index_select(1, self.columns + offset).T
