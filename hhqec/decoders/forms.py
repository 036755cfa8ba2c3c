"""Choosing among the forms of a baseline, on shots of its own that no test count includes."""

from collections.abc import Sequence
from typing import TypeVar

import numpy as np

from hhqec.base.significance import lead
from hhqec.decoders.protocol import Decoder
from hhqec.problems.problem import without_effects
from hhqec.problems.sampler import stream_seed

Form = TypeVar("Form", bound=Decoder)
_BLOCK_SHOTS, _BLOCK_BITS, _ENOUGH_ERRORS = 20_000, 4_000_000, 300


def strongest(forms: Sequence[Form], *, blocks: int, sigmas: float = 0.0) -> Form:
    """Return the form with the fewest errors.

    The first keeps its place unless it loses by `sigmas` standard deviations.
    """
    if len(forms) == 1:
        return forms[0]
    problem = forms[0].problem
    sampler, shots = without_effects(problem).sampler(), min(_BLOCK_SHOTS, _BLOCK_BITS // problem.num_detectors)
    wrong = np.zeros((len(forms), 0), bool)
    for block in range(blocks):
        batch = sampler.sample(shots, stream_seed("decomposition", block))
        flips = np.array([form.decode_batch(batch.detectors) for form in forms])
        wrong = np.hstack([wrong, (flips != batch.observables.numpy()).any(2)])
        if wrong.sum(1).max() >= _ENOUGH_ERRORS:
            break
    best = int(wrong.sum(1).argmin())
    return forms[best if lead(wrong[best], wrong[0]) > sigmas else 0]
