"""hhqec train."""

from hhqec.commands.arguments import parse
from hhqec.commands.inputs import problem_of
from hhqec.errors import InputError


def main(arguments: list[str]) -> None:
    jobs = parse("train", arguments)
    # Lightning takes seconds to load, so a mistake in the problem is reported first.
    problem_of(jobs[0])
    from hhqec.commands.train_run import TrainRun

    if len(jobs) > 1:
        for job in jobs:
            if TrainRun(job).ranks > 1:
                raise InputError("-m runs one process at a time. For a sweep of multi-GPU runs, use hhqec submit.")
    for job in jobs:
        TrainRun(job).execute()
