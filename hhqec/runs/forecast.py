"""Telling the user at the start that a training will be long, and which key would shorten it.

The figures are rough, and are for one core of a server. They are counted and not timed, so they cost nothing.
"""

from typing import NamedTuple

from hhqec.base.progress import say
from hhqec.models.duration import in_words
from hhqec.models.leak_finder import LeakFinder
from hhqec.models.odds import OddsNetwork
from hhqec.problems.problem import Problem
from hhqec.problems.rounds import Rounds
from hhqec.runs.settings import TrainSettings
from hhqec.runs.testing import TEST_SHOTS
from hhqec.training.plan import Plan
from hhqec.training.soap import multiplications_in_step
from hhqec.transmons.problem import leakage_of
from hhqec.transmons.sites import sites_of

_LONG_SECONDS = 240
# Seconds for each fault: to build the decoders, to decode a shot with ours, and with the default baselines.
_BUILDING, _DECODING, _BASELINES = 1.5e-4, 1.5e-8, 4.5e-8
# Leakage multiplies the time of building, and that of decoding, by these.
_LEAKY_BUILDING, _LEAKY_DECODING = 3, 7
# Seconds in training: for a multiplication in a network and in a sum, and for a weight at one site.
_PRODUCT, _SUM_PRODUCT, _WEIGHT_AT_SITE = 4e-11, 4e-10, 2e-10
_ANY_STEP = 0.008


class _Part(NamedTuple):
    seconds: float
    advice: str


def is_slow_to_plan(problem: Problem) -> bool:
    """Return whether a first forecast should not wait for the model to be built."""
    return _building(problem).seconds > 60


def say_forecast(problem: Problem, settings: TrainSettings, plan: Plan | None) -> None:
    """Say how long a run on simulated shots takes, if that is more than a few minutes."""
    parts = [_building(problem), _testing(problem, settings)]
    if plan and not plan.config.uses_gpu:
        parts.append(_training(problem, plan))
    if (seconds := sum(part.seconds for part in parts)) > _LONG_SECONDS:
        advice = ", and ".join(part.advice for part in sorted(parts, reverse=True) if part.seconds > seconds / 5)
        subject = "This run takes" if plan else "Building and testing the decoders takes"
        say(f"{subject} {in_words(seconds)} on one core. To shorten that, {advice}.")


def _building(problem: Problem) -> _Part:
    seconds = _BUILDING * problem.dem.num_errors * (_LEAKY_BUILDING if leakage_of(problem) else 1)
    return _Part(seconds, "train with fewer rounds= or a smaller d=")


def _testing(problem: Problem, settings: TrainSettings) -> _Part:
    shots, has_baselines = settings.shots or TEST_SHOTS, settings.baselines != []
    per_fault = (_DECODING + _BASELINES * has_baselines) * (_LEAKY_DECODING if leakage_of(problem) else 1)
    advice = f"test on fewer than shots={shots}" + " or with baselines=[]" * has_baselines
    return _Part(shots * problem.dem.num_errors * per_fault, advice)


def _training(problem: Problem, plan: Plan) -> _Part:
    network, config = plan.network, plan.config
    weights = sum(each.numel() for each in network.parameters())
    if isinstance(network, LeakFinder):
        per_shot = _WEIGHT_AT_SITE * weights * len(sites_of(network.problem))
    else:
        # The gradient takes twice the multiplications of the forward pass, and weights serve in every round.
        per_shot = 3 * _PRODUCT * weights * (1 if problem.paulis else Rounds(problem).last + 1)
        if isinstance(network, OddsNetwork) and not network.targets.labels:
            per_shot += _SUM_PRODUCT * network.head.cost
    optimizer = _PRODUCT * multiplications_in_step(network.parameters()) * (config.optimizer == "soap")
    batch_size = config.batch_size or 1
    steps = config.steps or (config.epochs or 10) * (config.samples or 0) // batch_size
    key = "trainer.steps" if config.steps else "trainer.epochs"
    return _Part(steps * (batch_size * per_shot + optimizer + _ANY_STEP), f"lower {key}= ({steps:,} steps now)")
