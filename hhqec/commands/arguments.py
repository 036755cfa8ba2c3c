"""From a command line to jobs, through Hydra's configs and its sweep syntax.

Paths and other free text go around Hydra's grammar, which would split `d=5,p=0.001.stim` at the comma.
"""

import difflib
import re
import sys
from dataclasses import asdict, replace
from itertools import product
from pathlib import Path
from typing import Any, cast

import yaml
from hydra import compose, initialize_config_dir
from hydra.core.config_store import ConfigStore
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.errors import HydraException
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from hhqec.commands.job import Job
from hhqec.config import ModelConfig, TrainerConfig
from hhqec.errors import InputError, check_choice, first_line
from hhqec.files import bundled, digest
from hhqec.progress import say

_FILES = {"circuit", "dem", "dets", "obs", "measurements", "sweep", "init", "decoder"}
_FILE_LISTS = {"decoders", "baselines", "stats"}
_TEXT = {"out", "confidence", "select", "test_select", "format", "obs_format", "sweep_format", "out_format"}
_TEXT |= {f"logger.{key}" for key in ("project", "entity", "group")}
_TEXT |= {f"cluster.{key}" for key in ("account", "queue", "partition", "constraint", "time", "image", "python")}
_WORD_LISTS = {"where", "ignore"}
_VERBATIM = _FILES | _FILE_LISTS | _TEXT | _WORD_LISTS
_SWEEPING_VERBS = ("train", "evaluate")


def parse(verb: str, words: list[str]) -> list[Job]:
    """One job, or with -m one for each combination of the swept values. With --cfg, print them and exit."""
    flags = [word for word in words if word.startswith("-")]
    for flag in flags:
        check_choice("option", flag, ["--help", "--cfg", *(("-m", "--multirun") if verb in _SWEEPING_VERBS else ())])
    # Hydra's own command line says `--cfg job`.
    given = dict(
        _key_and_value(word) for word in words if word not in flags and not (word == "job" and "--cfg" in flags)
    )
    ConfigStore.instance().store("typed_defaults", {"model": asdict(ModelConfig()), "trainer": asdict(TrainerConfig())})
    try:
        with initialize_config_dir(str(bundled("conf")), version_base="1.3"):
            jobs = _jobs(verb, given, multirun=bool({"-m", "--multirun"}.intersection(flags)))
    except (HydraException, OmegaConfBaseException) as error:
        raise InputError(f"Cannot read the settings: {first_line(error)}. See: hhqec {verb} --help") from None
    if "--cfg" in flags:
        print("---\n".join(as_yaml(job.settings) for job in jobs), end="")
        sys.exit(0)
    return jobs


def as_yaml(settings: dict[str, Any]) -> str:
    return yaml.safe_dump(settings, allow_unicode=True, sort_keys=False)


def _key_and_value(word: str) -> tuple[str, str]:
    key, equals, value = word.partition("=")
    if not equals:
        raise InputError(f"{word!r} is not a setting. Write key=value, with no spaces around the = sign.")
    return key.lstrip("+"), value


def _jobs(verb: str, given: dict[str, str], *, multirun: bool) -> list[Job]:
    composer = _Composer(verb)
    choices = {key: _choices(key, value, multirun) for key, value in given.items()}
    first = composer.config({key: values[0] for key, values in choices.items()})
    grid = {key: str(value) for key, value in (first.hydra.sweeper.params or {}).items() if key not in given}
    if not multirun:
        for key in (key for key, values in choices.items() if len(values) > 1):
            raise InputError(
                f"{key}={given[key]} is several values. Give one, or add -m to train or evaluate to sweep."
            )
        if grid:
            say(f"This is one point of the experiment. Add -m to sweep {', '.join(grid)}.")
        return [composer.job(given)]
    choices |= {key: _choices(key, value, multirun) for key, value in grid.items()}
    sweep = f"{verb}-{digest({key: value for key, value in given.items() if not key.startswith('cluster')})[:8]}"
    jobs = [composer.job(dict(zip(choices, values, strict=True))) for values in product(*choices.values())]
    return [replace(job, sweep=sweep) for job in jobs if not _is_excluded(job)]


def _is_excluded(job: Job) -> bool:
    rules = job.raw("exclude")
    if not isinstance(rules, list) or not all(isinstance(rule, dict) for rule in rules):
        raise InputError(f"exclude={rules} is not valid. Give a list such as [{{labels:search,d:7}}].")
    return any(all(job.raw(key) == value for key, value in rule.items()) for rule in rules)


def _choices(key: str, value: str, multirun: bool) -> list[str]:
    if key in _VERBATIM:
        return _paths(value) if multirun and key in _FILES else [value]
    try:
        override = OverridesParser.create().parse_override(f"{key}={value}")
    except HydraException:
        raise InputError(f"Cannot read {key}={value}. Give a number, a name, or a list such as 3,5,7.") from None
    choices = list(override.sweep_string_iterator()) if override.is_sweep_override() else [value]
    if not choices:
        raise InputError(f"{key}={value} holds no value. Give at least one.")
    return choices


class _Composer:
    """Hydra composes each choice of config groups once. Plain values are then set on a copy, which is quicker."""

    def __init__(self, verb: str) -> None:
        self._verb = verb
        self._composed: dict[tuple[str, ...], DictConfig] = {}
        self._groups = {key for key in self.config({}).hydra.runtime.choices if "/" not in key}

    def config(self, given: dict[str, str]) -> DictConfig:
        chosen = {key: value for key, value in given.items() if key in self._groups}
        overrides = tuple(f"{key}={value}" for key, value in chosen.items())
        if overrides not in self._composed:
            for key, value in chosen.items():
                check_choice(key, value, sorted(path.stem for path in (bundled("conf") / key).glob("*.yaml")))
            self._composed[overrides] = compose(self._verb, list(overrides), return_hydra_config=True)
        return self._composed[overrides]

    def job(self, given: dict[str, str]) -> Job:
        composed = self.config(given)
        config = OmegaConf.masked_copy(composed, [str(key) for key in composed if key != "hydra"])
        known = list(_leaves(cast(dict[str, Any], OmegaConf.to_container(config))))
        for key in given.keys() - self._groups - set(known):
            close = difflib.get_close_matches(key, [*known, *self._groups], 1) or [
                k for k in known if k.endswith(f".{key}")
            ]
            raise InputError(
                f"{key} is not a key here. " + (f"Did you mean {close[0]}?" if close else "--cfg lists them all.")
            )
        for key in given.keys() - self._groups - _VERBATIM:
            value = OverridesParser.create().parse_override(f"{key}={given[key]}").value()
            OmegaConf.update(config, key, value, merge=False)
        # cluster.report_queue and the like refer to these, so they must be in place first.
        for key in given.keys() & {"cluster.queue", "cluster.constraint"}:
            OmegaConf.update(config, key, _verbatim(key, given[key].replace("$", "?"), {}))
        settings = cast(dict[str, Any], OmegaConf.to_container(config, resolve=True))
        for key in given.keys() & _VERBATIM:
            section, _, name = key.rpartition(".")
            (settings[section] if section else settings)[name] = _verbatim(key, given[key], settings)
        return Job(self._verb, settings, [f"{key}={value}" for key, value in given.items()])


def _leaves(settings: dict[str, Any], prefix: str = "") -> Any:
    for key, value in settings.items():
        yield from _leaves(value, f"{prefix}{key}.") if isinstance(value, dict) else [prefix + key]


def _verbatim(key: str, value: str, settings: dict[str, Any]) -> str | list[str] | None:
    text = _unquoted(value)
    if key in _WORD_LISTS:
        return [_unquoted(word.strip()) for word in text.strip("[]").split(",") if word.strip()]
    if text in ("null", ""):
        return None
    if not _exists(text):  # As in Hydra, runs/d${d} takes the value of d.
        text = re.sub(r"\$\{(d|p|seed|rounds|basis)\}", lambda m: str(settings.get(m[1], m[0])), text)
    if key in _FILE_LISTS:
        return _paths(text[1:-1] if text[0] + text[-1] == "[]" and not _exists(text) else text)
    return str(Path(text).expanduser()) if text.startswith("~/") else text


def _unquoted(text: str) -> str:
    return text[1:-1] if len(text) > 1 and text[0] == text[-1] and text[0] in "'\"" else text


def _paths(text: str) -> list[str]:
    """Split at the commas that are not part of an existing file's name, or of a name like `d=5,p=0.001`."""
    pieces, paths = text.split(",") if text.strip() else [], []
    while pieces:
        names = [_unquoted(",".join(pieces[:count]).strip()) for count in range(1, len(pieces) + 1)]
        settings = next((k for k, piece in enumerate(pieces) if "=" not in piece), len(pieces))
        count = max((k for k, name in enumerate(names, start=1) if _exists(name)), default=max(1, settings))
        paths.append(names[count - 1])
        pieces = pieces[count:]
    return [str(Path(path).expanduser()) if path.startswith("~/") else path for path in paths]


def _exists(name: str) -> bool:
    try:
        return bool(name) and Path(name).expanduser().exists()
    except (OSError, RuntimeError):
        return False
