"""What `hhqec train` and `hhqec.fit` share: from settings to a decoder, with or without a training."""

from dataclasses import asdict, dataclass, field
from typing import Any

from hhqec.base.progress import say
from hhqec.base.typed import changes
from hhqec.decoders.calibration import VALIDATIONS_IN_CALIBRATION, own_shots
from hhqec.decoders.classical import ClassicalDecoder
from hhqec.decoders.file import Provenance
from hhqec.decoders.trained import TrainedDecoder
from hhqec.models.choice import Shots
from hhqec.models.config import ModelConfig
from hhqec.models.custom import NetworkSource
from hhqec.models.network import Network
from hhqec.models.start import make_start
from hhqec.problems.batches import Batch
from hhqec.problems.code_noise import check_labels
from hhqec.problems.problem import Problem
from hhqec.shots.measured import MeasuredShots
from hhqec.training.config import TrainerConfig
from hhqec.training.plan import Plan, make_plan
from hhqec.training.sources import validation_set

# Settings that say how a run was carried out, and do not make its network another kind of decoder.
_UNTAGGED = ("validation_shots", "validations", "checkpoint_seconds", "accelerator", "devices", "num_nodes")
# Those of the trainer's keys that still count where nothing is trained.
_WITHOUT_TRAINING = ("validation_shots", "accelerator", "checkpoint_seconds")


@dataclass(frozen=True)
class Outcome:
    """A finished decoder.

    Attributes:
        validation: the shots that it was validated on, if its training's last figure is not its own.
        test: the test shots of a paper's data set, and their name.
        details: what result.json says of the training.
    """

    decoder: TrainedDecoder
    validation: Batch | None
    test: tuple[str, Batch] | None = None
    rank: int = 0
    ranks: int = 1
    details: dict[str, Any] = field(default_factory=dict)


class DecoderMaker:
    """Makes a decoder from settings, which are checked at once. Its `plan` is None where there is nothing to learn."""

    def __init__(
        self,
        problem: Problem,
        model: ModelConfig,
        trainer: TrainerConfig,
        *,
        labels: str,
        seed: int,
        init: TrainedDecoder | None = None,
        measured: MeasuredShots | None = None,
        source: NetworkSource | None = None,
    ) -> None:
        self.problem, self.measured = problem, measured
        self._trainer, self._labels, self._seed, self._init = trainer, labels, seed, init
        check_labels(problem, labels)
        if trainer.arguments:
            from hhqec.training.trainer_arguments import check_arguments  # It loads Lightning.

            check_arguments(trainer)
        shots: Shots = "measured" if measured else "fixed" if trainer.samples else "streamed"
        self.start = make_start(problem, model, shots, seed=seed, init=init, source=source)
        self.plan: Plan | None = None
        self.follow(None)

    @property
    def trainer_keys(self) -> dict[str, Any]:
        """The trainer's keys that the user set, and that have an effect on this run."""
        trainer, is_fixed = self._trainer, bool(self.measured or self._trainer.samples)
        applies = {"folds": is_fixed, "fold": is_fixed, "test_share": bool(trainer.samples)}
        applies["patience"] = bool(self.measured or trainer.converge)
        if self.plan is None:
            return {key: value for key, value in changes(trainer).items() if key in _WITHOUT_TRAINING}
        return {key: value for key, value in changes(trainer).items() if applies.get(key, True)}

    def follow(self, recipe: dict[str, Any] | None) -> None:
        """Plan the training under these defaults, in place of the network's own."""
        if isinstance(network := self.start.model, Network):
            shots: dict[str, Any] = {"labels": self._labels, "seed": self._seed, "measured": self.measured}
            fine_tunes = self.start.fine_tunes
            self.plan = make_plan(self.problem, network, self._trainer, fine_tunes=fine_tunes, recipe=recipe, **shots)

    def warn_of_idle_keys(self, *others: str) -> None:
        """Warn of the keys that have no effect on this run.

        `others` are keys that apply only if something is trained.
        """
        idle = [f"trainer.{key}" for key in changes(self._trainer) if key not in self.trainer_keys]
        self.start.say_what_is_ignored(*idle, *([] if self.plan else others))

    def run(self, *, command: str | None = None, progress: bool = True, **options: Any) -> Outcome:
        """Make the decoder. The `options` are those of `training.loop.train`."""
        provenance = self._provenance(command)
        for reason in provenance.reasons if progress else ():
            say(reason)
        said = len(provenance.reasons)
        outcome = self._train(self.plan, provenance, progress, options) if self.plan else self._decide(provenance)
        for reason in outcome.decoder.provenance.reasons[said:] if progress and outcome.rank == 0 else ():
            say(reason)
        return outcome

    def _train(self, plan: Plan, provenance: Provenance, progress: bool, options: dict[str, Any]) -> Outcome:
        from hhqec.training.loop import train  # It loads Lightning.

        if progress:
            weights = sum(each.numel() for each in plan.network.parameters())
            teacher = f", {'with' if plan.config.teacher else 'without'} a teacher" * plan.network.targets.posteriors
            say(f"Training {plan.network.method} ({weights:,} weights{teacher}) on {self.problem}")
        trained = train(plan, provenance, progress=progress, **options)
        source = trained.source
        details = {"trainer": asdict(trained.config), "kept_step": trained.kept_step}
        details["seconds"] = {"training": trained.seconds, "labelling": source.labelling_seconds}
        is_its_own = trained.stages == 1 and trained.decoder.network is not None
        validation = None if is_its_own else source.validation
        return Outcome(trained.decoder, validation, source.test, trained.rank, trained.config.ranks, details)

    def _decide(self, provenance: Provenance) -> Outcome:
        decoder, shots = self.start.model, self._trainer.validation_shots
        assert isinstance(decoder, ClassicalDecoder)
        decoder.provenance = provenance
        provenance.reasons.append(f"The decoder is {decoder.choice.method}: {decoder.choice.reason}.")
        decoder.calibrate(own_shots(self.problem, self._seed), VALIDATIONS_IN_CALIBRATION * shots)
        details = {"trainer": self.trainer_keys, "kept_step": 0, "seconds": {"training": 0.0, "labelling": 0.0}}
        return Outcome(decoder, validation_set(self.problem, shots, self._seed), details=details)

    def _provenance(self, command: str | None) -> Provenance:
        init, start, plan = self._init, self.start, self.plan
        tags = (init.provenance.tags if init else {}) | start.tags | {"seed": self._seed}
        settings = self.trainer_keys | (
            {"teacher": plan.config.teacher} if plan and plan.network.targets.posteriors else {}
        )
        for key in (key for key in settings if key not in _UNTAGGED):
            # A problem may have `steps` or a `schedule` of its own.
            is_taken = key == "steps" or (key == "schedule" and key in self.problem.metadata)
            tags[f"tuning_{key}" if init else f"training_{key}" if is_taken else key] = settings[key]
        if self.problem.paulis:
            tags |= {"head": plan.network.model.get("head", "class"), "labels": self._labels} if plan else {}
        if "p" in self.problem.metadata:
            tags["trained_p"] = self.problem.metadata["p"]
        if init:
            tags["fine_tuned"] = True
        reasons = [f"model=auto is {start.kind} here: {start.reason}."] if start.reason else []
        measured = list(init.provenance.measured) if init else []
        return Provenance(command, tags, measured, reasons, fitted=bool(init and init.provenance.fitted))
