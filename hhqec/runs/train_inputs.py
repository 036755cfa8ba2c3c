"""What a run of hhqec train reads before it plans anything: a decoder to start from, the problem, and any shots."""

from typing import NamedTuple

from hhqec.base.progress import say
from hhqec.decoders.trained import TrainedDecoder
from hhqec.loading.by_name import load_trained
from hhqec.problems.batches import Batch
from hhqec.problems.problem import Problem
from hhqec.runs.forecast import say_first_forecast
from hhqec.runs.inputs import faults_of, run_dataset_of, with_effects
from hhqec.runs.settings import TrainSettings
from hhqec.shots.dataset import UNMEASURED, Dataset
from hhqec.shots.measured import MeasuredShots, split_measured
from hhqec.shots.plausibility import RateCheck


class TrainInputs(NamedTuple):
    """The inputs of a run. The last four are None unless it trains on measured shots."""

    problem: Problem
    init: TrainedDecoder | None
    dataset: Dataset | None = None
    rates: RateCheck | None = None
    training: MeasuredShots | None = None
    test: Batch | None = None


def read_inputs(settings: TrainSettings, typed: set[str]) -> TrainInputs:
    init = load_trained(settings.init, network=settings.model.target) if settings.init else None
    faults = faults_of(settings, typed, init)
    if not settings.shot_files:
        say_first_forecast(faults, settings)
    problem = with_effects(faults, settings, typed, init)
    dataset = run_dataset_of(settings, typed, problem, needs_observables=False)
    if dataset is None:
        return TrainInputs(problem, init)
    if dataset.circuit is not None and not dataset.has_observables:
        say(UNMEASURED)
    rates, seen = RateCheck(problem, dataset.job), init.seen_shots() if init else []
    training, test = split_measured(dataset, settings.select, settings.test_select or "all", seen, rates)
    return TrainInputs(problem, init, dataset, rates, training, test)
