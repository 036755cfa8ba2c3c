"""Shots together with the labels that the paper's head learns."""

import torch

from hhqec.problems.code_noise import CodeProblem
from hhqec.problems.problem import Problem
from hhqec.problems.sampler import Batch


class LabelledSampler:
    """Samples a problem. On the paper's noise, `labels` names how to label each error, or is None for no labels."""

    def __init__(
        self, problem: Problem, labels: str | None, device: torch.device | str = "cpu", boost: float = 1
    ) -> None:
        self._problem, self._labels = problem, labels
        if labels and isinstance(problem, CodeProblem):
            self._sampler = problem.labelled_sampler(device, reduce=labels == "reduce", boost=boost)
        else:
            self._sampler = problem.sampler(device, boost=boost)

    def sample(self, shots: int, seed: int) -> Batch:
        batch = self._sampler.sample(shots, seed)
        if self._labels in ("search", "rank") and isinstance(self._problem, CodeProblem):
            return batch._replace(labels=self._problem.label(batch.labels, self._labels))
        return batch
