"""A run's folder, which belongs to one set of settings and to one process at a time."""

import glob
import hashlib
import os
import platform
import re
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from importlib.metadata import version
from pathlib import Path
from typing import Any

import filelock
import sinter
import yaml

from hhqec.base.errors import InputError
from hhqec.base.files import digest, make_folder, open_input, read_text, read_versioned, write_json, write_text
from hhqec.base.hardware import hardware
from hhqec.base.progress import optional
from hhqec.base.text_table import aligned
from hhqec.problems.names import name_identity
from hhqec.problems.problem import Problem
from hhqec.runs.settings import Invocation, RunSettings
from hhqec.stats.paired import Paired
from hhqec.stats.stats_file import read_stats, write_stats
from hhqec.stats.table import results_table

FORMAT_VERSION = 3
# `hhqec status` takes a free lock for an instant.
_LOCK_SECONDS = 0.5
_SHOWN_PICTURES = ("fit.png", "detectors.png", "drift.png", "clouds.png", "leaks.png", "discards.png", "learning.png")
_SHOWN_FILES = ("decoder.safetensors", "fitted.dem", *_SHOWN_PICTURES, "stats.csv", "result.json")
_NAMED_EFFECTS = {"leakage_gate": "leak-gate", "leakage_measure": "measure", "leakage_lifetime": "life", "readout": ""}
_LIBRARIES = ("hhqec", "torch", "lightning", "numpy", "numba", "stim", "sinter", "pymatching", "ldpc")


class RunFolder:
    """The folder of one run.

    Its `identity` holds the settings that decide the results, and none about where or how fast they are made.
    """

    def __init__(self, settings: RunSettings, invocation: Invocation, problem: Problem, more: dict[str, Any]) -> None:
        self._invocation = invocation
        described = problem.metadata
        if "file" in described:
            described = {"noise": described["noise"], **name_identity(described["file"])}
        identity = {"verb": invocation.verb, **described, "seed": settings.seed, **more}
        identity.pop("p_cycle", None)
        if "file" in described:
            identity["faults"] = problem.fingerprint[:16]
        if settings.shot_files and not settings.jobs:
            identity |= {key: _content_hash(path) for key, path in settings.shot_files.items()}
            identity |= {
                key: getattr(settings, key, None) for key in ("select", "test_select", "appended", "registers", "pub")
            }
        if isinstance(settings.clouds, list):
            identity["clouds"] = settings.clouds
        self.identity = {key: value for key, value in identity.items() if value is not None}
        self.id = digest(self.identity)
        out = Path(settings.out or f"runs/{invocation.verb}")
        noise = identity.get("chip") if settings.calibration else identity["noise"]
        schedule = [problem.metadata["schedule"]] if "schedule" in problem.metadata else []
        words = [str(noise), *schedule, *(f"{key}{identity[key]}" for key in ("d", "p", "seed") if key in identity)]
        effects = [f"{word}{problem.metadata[key]}" for key, word in _NAMED_EFFECTS.items() if key in problem.metadata]
        # Earlier releases left the leakage and the read-out out of the name.
        former, named = (out / _as_name([*words, *more, self.id[:8]]) for more in ([], effects))
        is_named = not settings.out or invocation.sweep
        self.path = out if not is_named else former if os.path.isdir(former) else named  # noqa: PTH112
        alike = Path(glob.escape(str(out.absolute())), f"{_as_name(words)}_*" if is_named else "")
        self._alike = str(alike / "settings.json")

    def may_be_of_an_earlier_release(self) -> bool:
        """Return whether an earlier release began a run here, or under a name that differs only in its hash."""
        if stored := self.stored():
            return stored["format_version"] < FORMAT_VERSION
        return any(map(_is_of_an_earlier_release, glob.iglob(self._alike)))  # noqa: PTH207

    def stored(self) -> dict[str, Any] | None:
        """Return the content of settings.json, if this very run has started here."""
        stored = self.read("settings.json")
        return stored if stored and stored.get("settings") == self.identity else None

    def check(self) -> None:
        """Refuse a folder that holds another run."""
        stored = self.read("settings.json")
        if stored is None:
            for name in ("stats.csv", "decoder.safetensors", "result.json", "config.yaml"):
                if (self.path / name).exists():
                    raise InputError(f"{self.path} already has a {name} that is not this run's. Choose another out=.")
        elif (found := stored.get("settings", {})) != self.identity:
            keys = sorted(
                key for key in found.keys() | self.identity.keys() if found.get(key) != self.identity.get(key)
            )
            differences = [
                f"{k} is {found.get(k, 'default')} there and {self.identity.get(k, 'default')} here" for k in keys
            ]
            raise InputError(
                f"{self.path} holds a run with other settings: {'; '.join(differences)}. Choose another out=."
            )

    @contextmanager
    def claimed(self, **defaults: Any) -> Iterator[None]:
        """Lock the folder for this process. A new run stores its `defaults`.

        The operating system holds the lock, so it is released when the process dies.
        """
        self.check()
        make_folder(self.path)
        lock = filelock.FileLock(self.path / ".lock", timeout=_LOCK_SECONDS)
        try:
            lock.acquire()
        except filelock.Timeout:
            raise InputError(
                f"{self.path} is in use by another process. Wait for it, or choose another out=."
            ) from None
        except (OSError, NotImplementedError) as error:
            raise InputError(f"Cannot write and lock files in {self.path}: {error}. Choose another out=.") from None
        try:
            self.check()
            for leftover in self.path.glob(".*.partial"):
                leftover.unlink()
            if self.read("settings.json") is None:
                self.write("settings.json", {"settings": self.identity, **defaults})
            write_text(
                self.path / "config.yaml", yaml.safe_dump(self._invocation.config, allow_unicode=True, sort_keys=False)
            )
            yield
        finally:
            lock.release()

    def read(self, name: str) -> dict[str, Any] | None:
        return read_versioned(self.path / name, FORMAT_VERSION)

    def write(self, name: str, content: dict[str, Any]) -> None:
        write_json(self.path / name, {"format_version": FORMAT_VERSION, **content})

    def finish(self, rows: list[sinter.TaskStats], **details: Any) -> None:
        """Write the results. result.json comes last, since only that file proves that the run is finished."""
        if rows:
            write_stats(self.path / "stats.csv", rows)
        results = [
            {"decoder": r.decoder, "shots": r.shots, "errors": r.errors, "error_rate": r.errors / r.shots} for r in rows
        ]
        result = {
            "command": self._invocation.command,
            "seed": self.identity["seed"],
            "settings": self.identity,
            **details,
        }
        self.write("result.json", result | {"results": results, "versions": _versions(), "hardware": hardware()})

    def show(self, problem: Problem) -> None:
        if (self.path / "stats.csv").exists():
            paired = [Paired(**each) for each in (self.read("result.json") or {}).get("paired", [])]
            table = results_table(read_stats(self.path / "stats.csv"), problem.num_observables, paired)
            print(f"\n{problem}\n{aligned(table)}\n")
        self.list_files()

    def list_files(self) -> None:
        names = [name for name in _SHOWN_FILES if (self.path / name).exists()]
        print(f"Files in {self.path}: {', '.join(names)}", flush=True)


@cache  # Each run of a sweep would otherwise read all the others.
def _is_of_an_earlier_release(settings_file: str) -> bool:
    return f'"format_version": {FORMAT_VERSION},' not in read_text(settings_file)


def _as_name(words: list[str]) -> str:
    return re.sub(r"[^\w.-]+", "-", "_".join(words))


def _versions() -> dict[str, str]:
    versions = {"python": platform.python_version()}
    for name in _LIBRARIES:
        with optional(f"find the version of {name}"):
            versions[name] = version(name)
    return versions


def _content_hash(path: str) -> str:
    with open_input(path) as file:
        return hashlib.file_digest(file, "sha256").hexdigest()[:16]
