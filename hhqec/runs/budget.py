"""What `hhqec budget` does."""

from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from hhqec.base.errors import InputError, UnsupportedProblemError
from hhqec.base.files import make_folder, write_csv
from hhqec.base.progress import counted, say
from hhqec.base.text_table import aligned
from hhqec.chips.noise import KINDS_OF_CHANNELS
from hhqec.decoders.protocol import Decoder
from hhqec.decoders.trained import TrainedDecoder
from hhqec.loading.by_name import for_problem_of, is_trained, load_decoder, load_trained, warn_of_other_rates
from hhqec.problems.problem import Problem, without_effects
from hhqec.problems.sampler import stream_seed
from hhqec.problems.sources import sourced_noise
from hhqec.reports.budget import kinds_figure, layout_figure
from hhqec.reports.plots import save_figure
from hhqec.runs.inputs import problem_of, say_remarks
from hhqec.runs.settings import BudgetSettings
from hhqec.stats.budget import Budget, SourceShare
from hhqec.stats.counting import block_shots
from hhqec.stats.intervals import interval
from hhqec.transmons.leakage import Leakage

_LISTED = 5
_FEW_ERRORS = 100


def write_budget(settings: BudgetSettings, typed: set[str]) -> None:
    name = settings.decoder
    trained = load_trained(name, network=settings.model._target_) if name and is_trained(name) else None
    problem = _problem(settings, typed, trained)
    name, decoder = _decoder(name, trained, problem)
    assert problem.circuit is not None
    noise = sourced_noise(problem.circuit, KINDS_OF_CHANNELS if problem.metadata["noise"] == "calibration" else {})
    if not len(noise.probabilities):
        raise InputError(f"{problem} has no noise, so it has no budget. Give a noisy circuit.")
    out = Path(settings.out)
    make_folder(out)

    budget, size = Budget(noise, problem.num_detectors), block_shots(problem)
    for start in counted("decoding", range(0, settings.shots, size)):
        budget.add(decoder.decode_batch, min(size, settings.shots - start), stream_seed("budget", settings.seed, start))
    if not budget.errors:
        raise InputError(f"{name} made no errors in {budget.shots:,} shots, so there is no budget. Raise shots=.")
    if budget.errors < _FEW_ERRORS:
        say(f"Warning: with only {budget.errors} errors the intervals are rough. Raise shots=.")

    shares, title = budget.shares(), f"{problem}, decoded by {name}"
    write_csv(out / "budget.csv", [SourceShare._fields, *shares])
    save_figure(kinds_figure(title, shares), out / "kinds.png")
    save_figure(layout_figure(title, shares, problem), out / "chip.png")
    print(title, _summary(budget, shares), f"\nWrote budget.csv, kinds.png and chip.png in {out}", sep="\n")


def _problem(settings: BudgetSettings, typed: set[str], trained: TrainedDecoder | None) -> Problem:
    """Return the problem with its Pauli faults alone. A trained decoder supplies what the keys leave open."""
    if settings.dem:
        raise InputError("A .dem file has no operations, qubits or couplers to share the errors among. Give circuit=.")
    if trained and not any(key.partition(".")[0] == "noise" for key in typed):
        settings = replace(settings, noise={})
    problem = problem_of(replace(settings, leakage=Leakage(), readout="bits"), typed, trained)
    if problem.circuit is None:
        raise InputError(f"{problem} has no circuit, so no operations. Use noise=circuit, calibration= or circuit=.")
    say_remarks(problem)
    if settings.leakage or settings.readout != "bits" or not problem.has_only_faults:
        say("Warning: leakage and uneven or analog read-out are left out. This is the budget without them.")
    return without_effects(problem)


def _decoder(name: str | None, trained: TrainedDecoder | None, problem: Problem) -> tuple[str, Decoder]:
    """Return the decoder with its name. The default is a quick and strong one that takes the problem."""
    if name and trained:
        warn_of_other_rates(decoder := for_problem_of(trained, name, problem), problem, name)
        return name, decoder
    if name is None:
        with suppress(UnsupportedProblemError):
            return "belief_matching", load_decoder("belief_matching", problem)
    return name or "trellis", load_decoder(name or "trellis", problem)


def _summary(budget: Budget, shares: list[SourceShare]) -> str:
    """Return the error rate, and a table of the kinds and of the qubits and couplers with the largest shares."""
    table = [["", "source", "share", "95% interval"]]
    for group in ("kind", "qubit", "coupler"):
        largest = sorted((each for each in shares if each.group == group), key=lambda each: -each.share)[:_LISTED]
        table += [[group, each.name, f"{each.share:.3f}", f"{each.low:.3f} to {each.high:.3f}"] for each in largest]
    low, high = interval(budget.errors, budget.shots)
    total = sum(each.share for each in shares if each.group == "kind")
    return (
        f"Logical error rate {budget.errors / budget.shots:.4g}, 95% interval {low:.4g} to {high:.4g} "
        f"({budget.errors:,} of {budget.shots:,} shots)\n\n{aligned(table)}\n\n"
        f"Lowering a source's rate by 1% lowers the errors by its share in percent. The kinds add up to {total:.2f}."
    )
