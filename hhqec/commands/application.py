"""A command as a Hydra application, with paths as typed and errors of one line."""

import os
import re
import sys
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, Generic, NoReturn, TypeVar, cast
from unittest import mock

import hydra
import yaml
from hydra._internal.utils import get_args_parser
from hydra.core.config_store import ConfigStore
from hydra.core.hydra_config import HydraConfig
from hydra.errors import HydraException, MissingConfigException, OverrideParseException
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from hhqec.commands.quoting import as_override, literal
from hhqec.errors import InputError, first_line, unknown_key
from hhqec.files import bundled, digest
from hhqec.progress import say
from hhqec.runs.settings import Invocation
from hhqec.typed import default_keys, read

Settings = TypeVar("Settings")
_PLACES = ("config_dir", "config_path", "config_name")
_PLUGINS = {"hydra/launcher": "hydra-submitit-launcher", "hydra/sweeper": "hydra-optuna-sweeper"}


class _Stop(BaseException):
    """Carries a job's error past Hydra, which would print a line of its own and go on with the sweep."""


def is_basic(plugin: Any) -> bool:
    return plugin._target_.startswith("hydra._internal.")


class Application(Generic[Settings]):
    """One command line. The dataclass `settings` declares the keys, and conf/VERB.yaml adds the config groups."""

    def __init__(self, verb: str, settings: type[Settings], words: list[str]) -> None:
        self.verb, self._settings = verb, settings
        self._defaults = default_keys(settings)
        self._known = [*_leaves(self._defaults), *(path.name for path in bundled("conf").iterdir() if path.is_dir())]
        options, typed, self.flags = _separated(words)
        self.multirun, self.shows_config = options.multirun, options.cfg is not None
        self.only_shows = bool(options.cfg or options.info or options.hydra_help or options.shell_completion)
        self.places = [
            f"--{name.replace('_', '-')}={value if name == 'config_name' else Path(value).absolute()}"
            for name in _PLACES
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
        typed = list(sys.argv)

        def with_typed_arguments(config: DictConfig) -> Any:
            sys.argv = typed  # Lightning starts the other ranks with them.
            try:
                return task(config)
            except Exception as error:
                state = HydraConfig.get()
                if state.mode == RunMode.RUN or (is_basic(state.launcher) and is_basic(state.sweeper)):
                    raise _Stop from error
                raise  # The plugin decides whether the sweep goes on.

        main = hydra.main(config_path=str(bundled("conf")), config_name=self.verb, version_base="1.3")
        with (
            self.one_line_errors(),
            mock.patch.object(sys, "argv", [typed[0], *overrides, *flags, *self.places]),
        ):
            try:
                main(with_typed_arguments)()
            except _Stop as stop:
                error = stop.__cause__
            else:
                return
            raise cast(Exception, error)

    def read(self, config: DictConfig, overrides: list[str], swept: bool) -> tuple[Settings, Invocation]:
        keys = cast(dict[str, Any], OmegaConf.to_container(config, resolve=True, throw_on_missing=True))
        settings = read(self._settings, {key: value for key, value in keys.items() if key in self._defaults})
        return settings, Invocation(self.verb, overrides, self.places, keys, self.sweep if swept else None)

    @contextmanager
    def one_line_errors(self) -> Iterator[None]:
        """Hydra hands an error on only where this variable is set. A user who sets it gets the traceback."""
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


def _separated(words: list[str]) -> tuple[Any, list[str], list[str]]:
    """Hydra's options, the overrides, and the flags other than `_PLACES`. They may come in any order."""

    def refuse(message: str) -> NoReturn:
        raise InputError(f"{message}. --help lists the keys, and --hydra-help the options.")

    # By itself, --cfg prints the job's resolved keys.
    if "--cfg" in words and words[(place := words.index("--cfg") + 1) :][:1] not in (["job"], ["hydra"], ["all"]):
        words = [*words[:place], "job", "--resolve", *words[place:]]
    parser = get_args_parser()
    with mock.patch.object(parser, "error", refuse), mock.patch.object(parser, "format_usage", lambda: "usage: hhqec"):
        options = parser.parse_intermixed_args(words)
    if (options.resolve and not options.cfg) or sum(map(bool, (options.run, options.cfg, options.info))) > 1:
        refuse("--resolve goes with --cfg, and --run, --cfg and --info exclude each other")
    flags = [
        f"--{name.replace('_', '-')}" + ("" if value is True else f"={value}")
        for name, value in vars(options).items()
        if value and name not in ("overrides", *_PLACES) and not (name == "multirun" and (options.cfg or options.info))
    ]
    return options, options.overrides or [], flags


def _group_keys() -> Iterator[str]:
    """The keys that only some choices of a group bring."""
    for group in ("noise", "logger", "cluster"):
        for file in sorted((bundled("conf") / group).glob("*.yaml")):
            keys = yaml.safe_load(file.read_text())
            yield from _leaves(keys.get(group, keys), f"{group}.")


def _leaves(keys: dict[str, Any], prefix: str = "") -> Iterator[str]:
    for key, value in keys.items():
        yield prefix + key
        if isinstance(value, dict):
            yield from _leaves(value, f"{prefix}{key}.")
