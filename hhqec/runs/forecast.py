"""Telling the user at the start that a training will be long, and which key would shorten it.

The figures are rough, and are for one core of a server. They are counted and not timed, so they cost nothing.
"""

from typing import NamedTuple

from hhqec.base.progress import say
from hhqec.models.duration import decoding_seconds, fitting_seconds, in_words
from hhqec.models.fit_first import FitFirst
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

_LONG_SECONDS, _SLOW_BUILDING_SECONDS, _STEERING_SECONDS = 240, 60, 90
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


def say_first_forecast(problem: Problem, settings: TrainSettings) -> None:
    """Give a forecast before the leakage is added and the model is built, if those steps are slow themselves."""
    if _is_slow_to_build(problem, settings):
        parts = [_building(problem, settings), _testing(problem, settings)]
        _say_if_long("Apart from any training, this run takes", parts)


def say_forecast(problem: Problem, settings: TrainSettings, plan: Plan | None) -> None:
    """Say how long a run on simulated shots takes, unless the first forecast has said all."""
    training = [_training(problem, plan)] if plan and not plan.config.uses_gpu else []
    if training or not _is_slow_to_build(problem, settings):
        _say_if_long("This run takes", [_building(problem, settings), _testing(problem, settings), *training])


def say_forecast_of_fit(plan: Plan, training_shots: int, test_shots: int) -> None:
    problem, is_steered = plan.network.problem, isinstance(plan.network, FitFirst)
    seconds = fitting_seconds(problem, training_shots) + decoding_seconds(problem, test_shots)
    say_time_of_fitting("the fit and the test", seconds + _STEERING_SECONDS * is_steered)


def say_time_of_fitting(subject: str, seconds: float) -> None:
    advice = " A smaller select= or test_select= shortens that, and so does model=likelihood."
    say(f"With default settings, {subject} take {in_words(seconds)} on one core.{advice * (seconds > _LONG_SECONDS)}")


def _say_if_long(subject: str, parts: list[_Part]) -> None:
    if (seconds := sum(part.seconds for part in parts)) > _LONG_SECONDS:
        advice = ", and ".join(part.advice for part in sorted(parts, reverse=True) if part.seconds > seconds / 5)
        say(f"{subject} {in_words(seconds)} on one core. To shorten that, {advice}.")


def _is_slow_to_build(problem: Problem, settings: TrainSettings) -> bool:
    return _building(problem, settings).seconds > _SLOW_BUILDING_SECONDS


def _leaks(problem: Problem, settings: TrainSettings) -> bool:
    return bool(settings.leakage or leakage_of(problem))


def _building(problem: Problem, settings: TrainSettings) -> _Part:
    seconds = _BUILDING * problem.dem.num_errors * (_LEAKY_BUILDING if _leaks(problem, settings) else 1)
    return _Part(seconds, "train with fewer rounds= or a smaller d=")


def _testing(problem: Problem, settings: TrainSettings) -> _Part:
    shots, has_baselines = settings.shots or TEST_SHOTS, settings.baselines != []
    per_fault = (_DECODING + _BASELINES * has_baselines) * (_LEAKY_DECODING if _leaks(problem, settings) else 1)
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
