"""Which of the user's classes a file may be loaded into. A file never imports code."""

import os
from collections.abc import Sequence
from importlib.metadata import entry_points
from typing import Any

from hhqec.base.errors import InputError
from hhqec.models.custom import NetworkSource, name_of

ENTRY_POINTS, VARIABLE = "hhqec.networks", "HHQEC_NETWORKS"


def permitted(target: str, named: NetworkSource | Sequence[str] | None) -> NetworkSource:
    """Return the network for a file that asks for the class `target`.

    The file only chooses among the classes that the user has allowed.
    """
    given: list[Any] = [] if named is None else list(named) if isinstance(named, list | tuple) else [named]
    listed = [name.strip() for name in os.environ.get(VARIABLE, "").split(",") if name.strip()]
    registered = [point.value for point in entry_points(group=ENTRY_POINTS)]
    # A class that was trained in a script or a notebook has since moved to a module, so its own name is enough.
    for parts, allowed in ((slice(None), given + listed + registered), (slice(-1, None), given + listed)):
        for source in allowed:
            if _parts(name_of(source))[parts] == _parts(target)[parts]:
                return source
    if len(given) == 1:
        return given[0]
    raise InputError(
        f"It holds the weights of {target}, and a file never imports code. If you trust that class, name it: add "
        f"model._target_={target} to the command, pass network= in Python, set {VARIABLE}={target}, or register it "
        f"under the entry point group {ENTRY_POINTS}."
    )


def _parts(name: str) -> list[str]:
    return name.replace(":", ".").split(".")
