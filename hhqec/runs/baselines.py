"""The decoders that a newly trained one is compared with."""

from contextlib import suppress

from hhqec.base import tuned
from hhqec.base.errors import UnsupportedProblemError, check_choice
from hhqec.base.progress import progress_bar, say
from hhqec.decoders.baselines import exact, leak_matching, trellis
from hhqec.decoders.protocol import Decoder
from hhqec.loading.by_name import ON_BITS, baseline_names, imported_decoder, is_baseline, is_trained, load_decoder
from hhqec.models.odds import OddsDecoder
from hhqec.problems.problem import Problem
from hhqec.transmons.problem import leakage_of

# Beyond these, summing over the faults of the test shots would outlast the training.
_MOST_EXACT_COST = 1 << 21
_MOST_PRUNED_FAULTS, _MOST_PRUNED_WIDTH = 25_000, 40


def check_baselines(names: list[str] | None) -> None:
    """Refuse a name that is neither one of our baselines nor a user's `module.Class`."""
    for name in names or ():
        if is_trained(name):
            check_choice("baselines", name, baseline_names())
        elif not is_baseline(name):
            imported_decoder(name)


def code_hashes(problem: Problem, names: list[str] | None) -> dict[str, str] | None:
    """Return a hash of each user's decoder among the names, so that a run never continues the counts of another
    version.
    """
    own = [name for name in names or () if not (is_baseline(name) or is_trained(name))]
    return {name: load_decoder(name, problem).tags(problem)["code_hash"] for name in own} or None


def load_baselines(problem: Problem, names: list[str] | None, *, few_shots: bool) -> list[Decoder]:
    """Return the baselines that are named, or else the strongest that take the problem and are fast enough."""
    if names is not None:
        return [load_decoder(name, problem) for name in dict.fromkeys(names)]
    names = ["matching", "correlated", "flag_matching", "belief_matching"]
    if leakage_of(problem):
        names.append(leak_matching.NAME)
    if problem.has_points:
        say("matching and correlated decode the bits alone, and so does a baseline whose name ends in :bits.")
    baselines = []
    names = names[: len(problem.paulis)] if problem.paulis else names
    for name in progress_bar("building baselines", "decoder", iterable=names, leave=False, delay=2):
        try:
            baselines.append(load_decoder(name, problem))
        except UnsupportedProblemError as error:
            say(f"Leaving out {name}: {str(error).partition('. ')[0]}.")
    if summing := _sum_over_faults(problem, few_shots):
        on_bits = [load_decoder(summing.name + ON_BITS, problem)] if problem.has_points else []
        return [*baselines, summing, *on_bits]
    say("Leaving out exact and trellis, since the problem is too wide for them to be quick.")
    return baselines


def fair_baselines(problem: Problem, decoders: list[Decoder]) -> list[Decoder]:
    """Return `leak_matching`, if a table of these decoders has a steered network under leakage and lacks it."""
    is_steered = any(isinstance(each, OddsDecoder) for each in decoders)
    if is_steered and leakage_of(problem) and all(each.name != leak_matching.NAME for each in decoders):
        with suppress(UnsupportedProblemError):
            return [load_decoder(leak_matching.NAME, problem)]
    return []


def _sum_over_faults(problem: Problem, few_shots: bool) -> Decoder | None:
    with suppress(UnsupportedProblemError):
        if (optimum := exact.build(problem)).cost <= _MOST_EXACT_COST:
            return optimum
    if len(problem.faults) > _MOST_PRUNED_FAULTS:
        return None
    pruned = trellis.build(problem)
    is_quick = few_shots or pruned.open_events <= tuned.MOST_OPEN_EVENTS
    return pruned if is_quick and pruned.width <= _MOST_PRUNED_WIDTH else None
