"""The keys that set the states of the pruned sum."""

from typing import Any

from hhqec.base.errors import check_at_least
from hhqec.base.progress import say
from hhqec.sums.pruned import MOST_EFFORT


def limit_effort(keys: Any, *names: str) -> None:
    """Check the keys that count states, and lower any that is past the sum's limit.

    Results then carry the value that was used.
    """
    for name in names:
        check_at_least(1, **{f"model.{name}": (effort := getattr(keys, name))})
        if effort is not None and effort > MOST_EFFORT:
            say(f"Warning: model.{name}={effort} is past the limit, so {MOST_EFFORT} is used.")
            object.__setattr__(keys, name, MOST_EFFORT)
