"""The keys under `leakage.`."""

from dataclasses import dataclass, replace

from hhqec.base.errors import check_at_least, check_choice, check_probability
from hhqec.base.typed import convert_fields


@dataclass
class Leakage:
    """A leaked qubit scrambles its partner in each two-qubit gate, until it returns.

    Attributes:
        gate: the chance that a qubit leaks, in each of its two-qubit gates.
        measure: the same, in each of its measurements.
        lifetime: the mean number of rounds for which it stays leaked.
        convention: with "transmon" it reads as 1, stays leaked through a reset, and returns in a random state. With
            "deltakit" it is scrambled once, is measured as it then stands, and a reset returns it.
        rounds: the number of rounds in the circuit. By default it is read from the circuit's operations.
    """

    gate: float = 0.0
    measure: float = 0.0
    lifetime: float = 10.0
    convention: str = "transmon"
    rounds: float | None = None

    def __post_init__(self) -> None:
        convert_fields(self, "leakage.")
        check_probability("leakage.gate", self.gate, most=0.5)
        check_probability("leakage.measure", self.measure, most=0.5)
        check_at_least(1, **{"leakage.lifetime": self.lifetime, "leakage.rounds": self.rounds})
        check_choice("leakage.convention", self.convention, ("transmon", "deltakit"))

    def __bool__(self) -> bool:
        return bool(self.gate or self.measure)

    def times(self, factor: float) -> "Leakage":
        """Return leakage that sets in so many times as often, and lasts as long."""
        return replace(self, gate=min(0.5, factor * self.gate), measure=min(0.5, factor * self.measure))

    def rounds_in(self, steps: int, steps_per_round: int) -> float:
        return self.rounds or steps / steps_per_round

    def return_chance(self, steps: int, steps_per_round: int) -> float:
        """Return the chance that a leaked qubit returns at the start of a step, in a circuit of this timing."""
        return 1 - (1 - 1 / self.lifetime) ** (self.rounds_in(steps, steps_per_round) / steps)
