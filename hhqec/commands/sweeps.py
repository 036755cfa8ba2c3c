"""The jobs of a grid, listed before any of them runs, so that they can be checked or sent to Slurm."""

import copy
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from itertools import product
from typing import Any, Generic, TypeVar

import hydra
import yaml
from hydra.core.hydra_config import HydraConfig
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Override
from omegaconf import DictConfig, OmegaConf

from hhqec.base.errors import InputError
from hhqec.base.progress import say
from hhqec.commands.application import Application, is_basic
from hhqec.runs.settings import Invocation, RunSettings

Settings = TypeVar("Settings", bound=RunSettings)


@dataclass(frozen=True)
class Grid(Generic[Settings]):
    """The jobs of a sweep, of which there are none yet if a sweeper plugin chooses them.

    `local` says that they run here, one after another.
    """

    jobs: list[tuple[Settings, Invocation]]
    local: bool


def run_jobs(
    application: Application[Settings],
    task: Callable[[Settings, Invocation], float | None],
    check: Callable[[Grid[Settings]], None],
) -> None:
    """Run one job or a sweep. `check` sees a grid's jobs first, so that a mistake in the last costs no time."""

    def unless_excluded(settings: Settings, invocation: Invocation) -> float | None:
        if invocation.sweep and _is_excluded(settings, invocation):
            return float("nan")
        left_out = set(HydraConfig.get().sweeper.get("params") or ()) - invocation.typed
        if left_out and not invocation.sweep:
            say(f"This is one point of the experiment. Add -m to sweep {', '.join(sorted(left_out))}.")
        return task(settings, invocation)

    if not application.multirun or (application.only_shows and not application.shows_config):
        application.run(unless_excluded)
        return
    grid = grid_of(application)
    if application.shows_config:
        configs = [yaml.safe_dump(job.config, allow_unicode=True, sort_keys=False) for _, job in grid.jobs]
        print("---\n".join(configs), end="")
        return
    check(grid)
    application.run(unless_excluded, plugins=not (grid.jobs and grid.local))


def grid_of(application: Application[Settings]) -> Grid[Settings]:
    """Return every combination of the swept values, as Hydra's basic sweeper makes them.

    The values come from the command line and from the experiment's config.
    """
    found: list[Grid[Settings]] = []

    def expand(_: DictConfig) -> None:
        state = HydraConfig.get()
        local = is_basic("launcher")
        if not is_basic("sweeper"):
            found.append(Grid([], local))
            return
        swept = [f"{key}={value}" for key, value in (state.sweeper.params or {}).items()]
        by_key = {each.get_key_element(): each for each in map(_parsed, [*application.overrides, *swept])}
        by_key |= {each.get_key_element(): each for each in map(_parsed, application.overrides)}
        choices = [_choices(override) for override in by_key.values()]
        plain = {
            word
            for override, words in zip(by_key.values(), choices, strict=True)
            for word in words
            if len(words) > 1 and override.key_or_group not in state.runtime.choices and override.package is None
        }
        compose = cache(lambda *words: hydra.compose(state.job.config_name, list(words)))
        jobs = []
        for words in product(*choices):
            # Composing takes ten times as long as setting a value, which matters for thousands of jobs.
            config = copy.deepcopy(compose(*(word for word in words if word not in plain)))
            for override in map(_parsed, filter(plain.__contains__, words)):
                OmegaConf.update(
                    config,
                    override.key_or_group,
                    override.value(),
                    force_add=override.is_add() or override.is_force_add(),
                )
            jobs.append(
                application.read(config, [word for word in words if not word.lstrip("+").startswith("hydra")], True)
            )
        found.append(Grid([job for job in jobs if not _is_excluded(*job)], local))

    with application.one_line_errors():
        application.call_hydra(expand, [*map(_first_value, application.overrides), "hydra.mode=RUN"], [])
    return found[0]


@cache
def _parsed(word: str) -> Override:
    return OverridesParser.create().parse_override(word)


def _choices(override: Override) -> list[str]:
    if not override.is_sweep_override():
        return [str(override.input_line)]
    if not override.is_discrete_sweep():
        raise InputError(f"{override.input_line} is not a grid. List its values, or add hydra/sweeper=optuna.")
    words = [f"{override.get_key_element()}={value}" for value in override.sweep_string_iterator()]
    if not words:
        raise InputError(f"{override.input_line} holds no value. Give at least one.")
    return words


def _first_value(word: str) -> str:
    override = _parsed(word)
    if override.is_interval_sweep():
        return f"{override.get_key_element()}={override.value().start}"  # type: ignore[union-attr]
    return _choices(override)[0]


def _is_excluded(settings: RunSettings, invocation: Invocation) -> bool:
    def value(key: str) -> Any:
        found: Any = invocation.config
        for name in key.split("."):
            found = found.get(name) if isinstance(found, dict) else None
        return found

    return any(all(value(key) == wanted for key, wanted in rule.items()) for rule in settings.exclude)
