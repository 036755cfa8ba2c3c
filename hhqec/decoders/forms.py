"""Choosing among the forms of a baseline, on shots of its own that no test count includes."""

from collections.abc import Sequence
from typing import TypeVar

import numpy as np

from hhqec.decoders.protocol import Decoder
from hhqec.problems.problem import without_effects
from hhqec.problems.sampler import stream_seed

Form = TypeVar("Form", bound=Decoder)
_BLOCK_SHOTS, _BLOCK_BITS, _ENOUGH_ERRORS = 20_000, 4_000_000, 300


def strongest(forms: Sequence[Form], *, blocks: int, sigmas: float = 0.0) -> Form:
    """The form with the fewest errors. The first keeps its place unless it loses by `sigmas` paired deviations."""
    if len(forms) == 1:
        return forms[0]
    problem = forms[0].problem
    sampler, shots = without_effects(problem).sampler(), min(_BLOCK_SHOTS, _BLOCK_BITS // problem.num_detectors)
    errors, disagreements = np.zeros((2, len(forms)))
    for block in range(blocks):
        batch = sampler.sample(shots, stream_seed("decomposition", block))
        wrong = np.array([(form.decode_batch(batch.detectors) != batch.observables.numpy()).any(1) for form in forms])
        errors += wrong.sum(1)
        disagreements += (wrong != wrong[0]).sum(1)
        if errors.max() >= _ENOUGH_ERRORS:
            break
    best = int(errors.argmin())
    return forms[best if errors[0] - errors[best] > sigmas * disagreements[best] ** 0.5 else 0]
