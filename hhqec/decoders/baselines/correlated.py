"""Correlated PyMatching, on the better of the model's own decomposition and the split into sectors."""

from hhqec.decoders.baselines.matching import Matching
from hhqec.decoders.protocol import Decoder
from hhqec.matching.decomposition import decompositions
from hhqec.problems.problem import Problem
from hhqec.problems.sampler import stream_seed

_TRIAL_SHOTS, _TRIAL_BITS, _ENOUGH_ERRORS, _MOST_TRIALS = 20_000, 4_000_000, 300, 20


def build(problem: Problem) -> Decoder:
    """The choice is made on shots of its own, sampled from the model, which no test count includes."""
    candidates = [Matching(problem, each, correlated=True) for each in decompositions(problem)]
    errors = [0] * len(candidates)
    sampler = problem.sampler()
    for trial in range(_MOST_TRIALS if len(candidates) > 1 else 0):
        batch = sampler.sample(
            min(_TRIAL_SHOTS, _TRIAL_BITS // problem.num_detectors), stream_seed("decomposition", trial)
        )
        for k, candidate in enumerate(candidates):
            errors[k] += int((candidate.decode_batch(batch.detectors) != batch.observables.numpy()).any(1).sum())
        if max(errors) >= _ENOUGH_ERRORS:
            break
    return candidates[errors.index(min(errors))]
