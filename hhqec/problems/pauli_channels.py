"""The errors that a data qubit suffers in one cycle, under each kind of noise."""

import math
from collections.abc import Mapping
from typing import NamedTuple

from hhqec.base.errors import InputError

# The types of error that each noise has. A Y is both.
PAULIS = {"bitflip": "X", "phaseflip": "Z", "depolarizing": "XZ", "pauli": "XZ", "damping": "XZ"}
BIASES = ("bias_x", "bias_y", "bias_z")
OWN_KEYS = {"pauli": BIASES, "damping": ("p_phase",)}
_ROUNDING = 1e-12


class PauliChannel(NamedTuple):
    """The probabilities of an X, a Y and a Z error, of which at most one happens."""

    x: float
    y: float
    z: float

    def independent(self) -> "PauliChannel | None":
        """Return the rates at which independent X, Y and Z errors give this channel, or None if there are no such
        rates.

        >>> PauliChannel(0.09, 0.01, 0.09).independent().y, PauliChannel(0.1, 0, 0.1).independent()
        (0.0, None)
        """
        if sum(map(bool, self)) < 2:
            return self
        if self.x == self.y == self.z and self.x <= 0.25:
            return PauliChannel(*[(1 - math.sqrt(1 - 4 * self.x)) / 2] * 3)
        # How much of each Pauli operator's expectation is left.
        kept = [1 - 2 * (sum(self) - p) for p in self]
        if min(kept) <= 0:
            return None
        rates = [(1 - math.sqrt(math.prod(kept)) / own) / 2 for own in kept]
        return (
            PauliChannel(*(p if p > _ROUNDING * max(rates) else 0.0 for p in rates))
            if min(rates) > -_ROUNDING * max(rates)
            else None
        )


def over_cycle(p: float, steps: int) -> float:
    """Return the chance that something of probability `p` happens in at least one of the steps."""
    return -math.expm1(steps * math.log1p(-p)) if 0 < p < 1 else p


def cycle_channel(noise: str, p: float, steps: int, own: Mapping[str, float]) -> tuple[PauliChannel, float]:
    """Return the channel of one cycle, and the chance of any error in it. `own` has the noise's `OWN_KEYS`."""
    p_cycle = over_cycle(p, steps)
    if noise == "damping":
        coherence = math.sqrt((1 - p_cycle) * (1 - over_cycle(own["p_phase"], steps)))
        channel = PauliChannel(p_cycle / 4, p_cycle / 4, max(0.0, (1 - coherence) / 2 - p_cycle / 4))
        return channel, sum(channel)
    fixed: dict[str, list[float]] = {"bitflip": [1, 0, 0], "phaseflip": [0, 0, 1], "depolarizing": [1, 1, 1]}
    weights = fixed.get(noise) or [own[key] for key in BIASES]
    if not 0 < sum(weights) < math.inf:
        raise InputError("noise.bias_x, bias_y and bias_z give no proportion. Make one of them a positive number.")
    if len(PAULIS[noise]) == 2 and p_cycle > 0.75:
        raise InputError(f"p={p} gives p_cycle={p_cycle:.3g}, past full depolarization at 0.75. Lower p.")
    return PauliChannel(*(p_cycle * weight / sum(weights) for weight in weights)), p_cycle
