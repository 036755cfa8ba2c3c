"""The decoders that a newly trained one is compared with."""

from hhqec.decoders.loading import baseline_names, imported_decoder, is_trained, load_decoder
from hhqec.decoders.protocol import Decoder
from hhqec.errors import UnsupportedProblemError, check_choice
from hhqec.problems.problem import Problem
from hhqec.progress import say

# Beyond this, exact decoding of the test shots would outlast the training.
_QUICK_EXACT_DISTANCE = 11


def check_baselines(names: list[str] | None) -> None:
    """Each is one of ours, or a user's `module.Class`."""
    for name in names or ():
        if is_trained(name):
            check_choice("baselines", name, baseline_names())
        elif name not in baseline_names():
            imported_decoder(name)


def load_baselines(problem: Problem, names: list[str] | None) -> list[Decoder]:
    """Those named, or else the strongest fast ones that take the problem."""
    if names is not None:
        return [load_decoder(name, problem) for name in dict.fromkeys(names)]
    if problem.paulis:
        quick = problem.metadata["d"] <= _QUICK_EXACT_DISTANCE or problem.paulis == "Z"
        names = ["matching", *["correlated"] * (len(problem.paulis) == 2), *["exact"] * quick]
    else:
        names = ["matching", "correlated", "flag_matching", "belief_matching", "exact"]
    baselines = []
    for name in names:
        try:
            baselines.append(load_decoder(name, problem))
        except UnsupportedProblemError as error:
            if name != "exact" or problem.paulis:
                say(f"Leaving out {name}: {str(error).partition('. ')[0]}.")
    return baselines
