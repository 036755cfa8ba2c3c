"""A command as a Hydra application, with paths as typed and errors of one line."""

import os
import re
import sys
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, Generic, TypeVar, cast

import hydra
import yaml
from hydra.core.config_store import ConfigStore
from hydra.core.hydra_config import HydraConfig
from hydra.errors import HydraException, MissingConfigException, OverrideParseException
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from hhqec.base.errors import InputError, first_line, unknown_key
from hhqec.base.files import bundled, digest
from hhqec.base.progress import say
from hhqec.base.typed import default_keys, read
from hhqec.commands.flags import PLACES, separated
from hhqec.commands.quoting import as_override, literal
from hhqec.runs.settings import Invocation
from hhqec.training.presets import RETIRED

Settings = TypeVar("Settings")
_PLUGINS = {"hydra/launcher": "hydra-submitit-launcher", "hydra/sweeper": "hydra-optuna-sweeper"}


class _Stop(BaseException):
    """Carries a job's error past Hydra, which would print a line of its own and go on with the sweep."""


def is_basic(plugin: str) -> bool:
    """Return whether the running job uses Hydra's own "launcher" or "sweeper", and not a plugin."""
    return HydraConfig.get().runtime.choices.get(f"hydra/{plugin}") == "basic"


class Application(Generic[Settings]):
    """One command line. The dataclass `settings` declares the keys, and conf/VERB.yaml adds the config groups."""

    def __init__(self, verb: str, settings: type[Settings], words: list[str]) -> None:
        self.verb, self._settings = verb, settings
        self._defaults = default_keys(settings)
        self._known = [*_leaves(self._defaults), *(path.name for path in bundled("conf").iterdir() if path.is_dir())]
        options, typed, self.flags = separated(words)
        self.multirun, self.shows_config = options.multirun, options.cfg is not None
        self.only_shows = bool(options.cfg or options.info or options.hydra_help or options.shell_completion)
        self.places = [
            f"--{name.replace('_', '-')}={value if name == 'config_name' else Path(value).absolute()}"
            for name in PLACES
            if (value := getattr(options, name))
        ]
        self.overrides = [as_override(word, self._known, multirun=self.multirun) for word in typed]
        given = dict(word.lstrip("+").partition("=")[::2] for word in typed if not word.startswith("cluster"))
        self.sweep = f"{verb}-{digest(given)[:8]}"

    def run(self, task: Callable[[Settings, Invocation], Any], *, plugins: bool = False) -> None:
        """Let Hydra do as the flags say. A sweeper gets what `task` returns.

        Hydra's folder under multirun/ holds the logs and results of `plugins`. A plain grid has none, so keeps none.
        """

        def job(config: DictConfig) -> Any:
            state = HydraConfig.get()
            settings, invocation = self.read(config, list(state.overrides.task), state.mode == RunMode.MULTIRUN)
            for key in sorted(invocation.config.keys() - self._defaults.keys()):
                say(f"Note: {key} is not a key of {self.verb}, so only interpolations see it.")
            return task(settings, invocation)

        with tempfile.TemporaryDirectory() as scratch:
            folder = [f"hydra.sweep.dir='{literal(scratch)}'"] if self.multirun and not plugins else []
            self.call_hydra(job, [*folder, *self.overrides], self.flags)

    def call_hydra(self, task: Callable[[DictConfig], Any], overrides: list[str], flags: list[str]) -> None:
        ConfigStore.instance().store(f"{self.verb}_keys", self._defaults)
        for file in RETIRED.glob("model/*.yaml"):
            keys = yaml.safe_load(file.read_text())
            ConfigStore.instance().store(file.stem, keys, "model", package="_global_" if "model" in keys else None)
        typed = list(sys.argv)

        def with_typed_arguments(config: DictConfig) -> Any:
            sys.argv = typed  # Lightning starts the other ranks with them.
            try:
                return task(config)
            except Exception as error:
                if HydraConfig.get().mode == RunMode.RUN or (is_basic("launcher") and is_basic("sweeper")):
                    raise _Stop from error
                raise  # The plugin decides whether the sweep goes on.

        main = hydra.main(config_path=str(bundled("conf")), config_name=self.verb, version_base="1.3")
        with self.one_line_errors():
            sys.argv = [typed[0], *overrides, *flags, *self.places]  # Hydra reads no other command line.
            try:
                main(with_typed_arguments)()
            except _Stop as stop:
                error = stop.__cause__
            else:
                return
            finally:
                sys.argv = typed
            raise cast(Exception, error)

    def read(self, config: DictConfig, overrides: list[str], swept: bool) -> tuple[Settings, Invocation]:
        keys = cast(dict[str, Any], OmegaConf.to_container(config, resolve=True, throw_on_missing=True))
        settings = read(self._settings, {key: value for key, value in keys.items() if key in self._defaults})
        return settings, Invocation(self.verb, overrides, self.places, keys, self.sweep if swept else None)

    @contextmanager
    def one_line_errors(self) -> Iterator[None]:
        """Turn Hydra's errors into messages of one line. A user who sets HYDRA_FULL_ERROR gets the traceback instead.

        Hydra hands an error on only where that variable is set, so it is set here.
        """
        if os.environ.get("HYDRA_FULL_ERROR") == "1":
            yield
            return
        os.environ["HYDRA_FULL_ERROR"] = "1"
        try:
            yield
        except (HydraException, OmegaConfBaseException, yaml.YAMLError) as error:
            raise self._explained(error) from None
        finally:
            del os.environ["HYDRA_FULL_ERROR"]

    def _explained(self, error: Exception) -> InputError:
        text = str(error)
        if isinstance(error, OverrideParseException):
            return InputError(f"Cannot read {error.override}. Give a number, a name, or a list such as 3,5,7.")
        if isinstance(error, MissingConfigException) and error.options and error.missing_cfg_file:
            group, _, name = error.missing_cfg_file.rpartition("/")
            install = f" Others come with plugins: pip install {_PLUGINS[group]}" if group in _PLUGINS else ""
            return InputError(f"{group}={name} is not known. Use one of: {', '.join(error.options)}.{install}")
        if found := re.match(r"Could not override '([^']*)'", text):
            return unknown_key(found[1], [key for key in [*self._known, *_group_keys()] if key != found[1]])
        if found := re.match(r"Ambiguous value for argument '(.*)'|Sweep parameters '(.*)' requires", text):
            return InputError(f"{found[1] or found[2]} is several values. Give one, or add -m to sweep.")
        gist = " ".join(text.split())[:300] if isinstance(error, yaml.YAMLError) else first_line(error)
        cause = f" ({first_line(error.__cause__)})" if error.__cause__ else ""
        return InputError(f"Cannot read the settings: {gist}{cause}. See: hhqec {self.verb} --help")


def _group_keys() -> Iterator[str]:
    """Yield the keys that only some choices of a config group bring."""
    for group in ("noise", "logger", "cluster"):
        for file in sorted((bundled("conf") / group).glob("*.yaml")):
            keys = yaml.safe_load(file.read_text())
            yield from _leaves(keys.get(group, keys), f"{group}.")


def _leaves(keys: dict[str, Any], prefix: str = "") -> Iterator[str]:
    for key, value in keys.items():
        yield prefix + key
        if isinstance(value, dict):
            yield from _leaves(value, f"{prefix}{key}.")
