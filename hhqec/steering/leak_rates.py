"""From each site's chance of being leaked to the rates of the faults that a leak there causes."""

from collections.abc import Mapping, Sequence

import numpy as np
from torch import Tensor, nn

from hhqec.base import tuned
from hhqec.matching.beliefs import Beliefs
from hhqec.problems.faults import Symptom
from hhqec.steering.links import Links
from hhqec.transmons.sites import Sites


class LeakRates(nn.Module):
    """Raises the rates of the faults that leaks cause. It has no weights to learn.

    `columns` has, for each fault, the rates that it adds to, among `count` in all. A fault that the model lacks is
    left out.
    """

    def __init__(self, sites: Sites, columns: Mapping[Symptom, Sequence[int]], count: int) -> None:
        super().__init__()
        of_fault = [columns.get(symptom, ()) for symptom in sites.symptoms]
        faults = zip(sites.faults.sites.tolist(), sites.faults.others.tolist(), strict=True)
        pairs = sorted({(site, column) for site, fault in faults for column in of_fault[fault]})
        sources, targets = np.array(pairs, np.int64).reshape(-1, 2).T
        self.links = Links(sources, targets, (len(sites), count))

    def forward(self, rates: Tensor, added: Tensor) -> Tensor:
        """Return the `rates` of each shot, once each site has flipped each of its faults at the rate `added`.

        `added` is (shots, sites). Small rates add up, and large ones approach one half.
        """
        flipped = -(-2 * self.links(added.float().T).T).expm1()
        return rates + (0.5 - rates) * flipped


def sharpened(chances: Tensor) -> Tensor:
    """Return the leak chances with the faint ones made fainter, as suits `LeakRates`."""
    leaked, clear = (each.clamp(min=1e-12) ** tuned.LEAK_SHARPNESS for each in (chances, 1 - chances))
    return leaked / (leaked + clear)


def raising_variable_rates(sites: Sites, beliefs: Beliefs) -> tuple[LeakRates, list[float]]:
    """Return the `LeakRates` for the faults whose rates vary in belief propagation, and those faults' usual rates."""
    symptoms, odds = zip(*beliefs.variable, strict=True)
    columns = {symptom: [column] for column, symptom in enumerate(symptoms)}
    return LeakRates(sites, columns, len(symptoms)), [each / (1 + each) for each in odds]
