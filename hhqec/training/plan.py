"""From a network and the settings that a user gave to a full set of settings."""

from dataclasses import dataclass, replace
from typing import Any

from hhqec.base.errors import InputError
from hhqec.base.typed import filled
from hhqec.models.network import DEFAULT_RECIPE, Network
from hhqec.problems.problem import Problem
from hhqec.shots.measured import MeasuredShots
from hhqec.training.config import TrainerConfig
from hhqec.training.sources import check_fixed_set
from hhqec.training.teacher import Teacher, teacher_pays

_FINE_TUNING_LR_SHARE = 0.1


@dataclass(frozen=True)
class Plan:
    """A training whose settings have been checked.

    In `config`, only the steps over a fixed set of shots may still be open.

    Attributes:
        asked: the settings as the user gave them.
        recipe: the defaults that filled those in.
    """

    problem: Problem
    network: Network
    asked: TrainerConfig
    recipe: dict[str, Any]
    config: TrainerConfig
    labels: str
    seed: int
    measured: MeasuredShots | None

    @property
    def stops_early(self) -> bool:
        """Whether the validation loss decides when it ends, and which weights it keeps."""
        return bool(self.measured) or self.config.converge

    def for_stage(self, network: Network) -> "Plan":
        """Return the plan for another network, with the same shots and settings."""
        return make_plan(self.problem, network, self.asked, labels=self.labels, seed=self.seed, measured=self.measured)


def make_plan(
    problem: Problem,
    network: Network,
    asked: TrainerConfig,
    *,
    labels: str = "reduce",
    seed: int = 0,
    measured: MeasuredShots | None = None,
    fine_tunes: bool = False,
    recipe: dict[str, Any] | None = None,
) -> Plan:
    """Fill in and check a training's settings.

    For a run that began under other defaults, `recipe` stands in for the network's.
    """
    if measured:
        check_measured(network, has_observables=bool(measured.batch.observables.shape[1]))
    recipe = DEFAULT_RECIPE | (recipe or _recipe(problem, network, asked, measured))
    defaults = dict(recipe)
    most_validation_shots = defaults.pop("validation_shots", asked.validation_shots)
    if fine_tunes:
        defaults["lr"] *= _FINE_TUNING_LR_SHARE
    if measured or asked.samples:
        check_fixed_set(asked)
        defaults["boost"] = 1.0
        if asked.epochs or not measured:
            defaults["steps"] = None
    elif asked.epochs:
        raise InputError("trainer.epochs needs a fixed set: trainer.samples or dets=. Otherwise use trainer.steps.")
    config = replace(filled(asked, **defaults), validation_shots=min(asked.validation_shots, most_validation_shots))
    return Plan(problem, network, asked, recipe, config, labels, seed, measured)


def check_measured(network: Network, *, has_observables: bool) -> None:
    if network.targets.errors:
        raise InputError("Measured shots do not tell the errors that model.head=bits learns. Use model.head=class.")
    if network.targets.observables and not has_observables:
        raise InputError("This model needs the true observable flips. Add obs=FILE, or use model=likelihood.")


def _recipe(problem: Problem, network: Network, asked: TrainerConfig, measured: MeasuredShots | None) -> dict[str, Any]:
    if asked.teacher:
        if not network.targets.posteriors:
            raise InputError("trainer.teacher needs a network that predicts the observables or their class. Remove it.")
        Teacher(problem)  # It refuses a problem that is too wide.
    can_be_taught = network.targets.posteriors and not (measured or asked.samples)
    taught = can_be_taught and teacher_pays(problem, on_gpu=asked.uses_gpu) if asked.teacher is None else asked.teacher
    return network.recipe(taught=taught, measured=measured and len(measured.batch.detectors)) | {"teacher": taught}
