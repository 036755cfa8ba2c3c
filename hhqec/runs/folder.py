"""A run's folder, which belongs to one set of settings and to one process at a time."""

import hashlib
import json
import os
import platform
import re
from collections.abc import Iterator
from contextlib import contextmanager
from importlib.metadata import version
from pathlib import Path
from typing import Any

import filelock
import sinter
import yaml

from hhqec.base.errors import InputError
from hhqec.base.files import digest, make_folder, open_input, read_text, write_json, write_text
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
SECONDS_BETWEEN_SAVES = 5
# `hhqec status` takes a free lock for an instant.
_LOCK_SECONDS = 0.5
_SHOWN_FILES = (
    "decoder.safetensors",
    "fitted.dem",
    "fit.png",
    "drift.png",
    "clouds.png",
    "discards.png",
    "learning.png",
    "stats.csv",
    "result.json",
)
_NAMED_EFFECTS = {"leakage_gate": "leak-gate", "leakage_measure": "measure", "leakage_lifetime": "life", "readout": ""}
_LIBRARIES = ("hhqec", "torch", "lightning", "numpy", "numba", "stim", "sinter", "pymatching", "ldpc")


class RunFolder:
    """`identity` holds the settings that decide the results, and nothing about where or how fast they are made."""

    def __init__(self, settings: RunSettings, invocation: Invocation, problem: Problem, more: dict[str, Any]) -> None:
        self._invocation = invocation
        described = problem.metadata
        if "file" in described:
            described = {"noise": described["noise"], **name_identity(described["file"])}
        identity = {"verb": invocation.verb, **described, "seed": settings.seed, **more}
        identity.pop("p_cycle", None)
        if "file" in described:
            identity["faults"] = problem.fingerprint[:16]
        if settings.shot_files:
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
        words = [str(noise), *(f"{key}{identity[key]}" for key in ("d", "p", "seed") if key in identity)]
        effects = [f"{word}{problem.metadata[key]}" for key, word in _NAMED_EFFECTS.items() if key in problem.metadata]
        # Earlier releases left the leakage and the read-out out of the name.
        former, named = (out / _as_name([*words, *more, self.id[:8]]) for more in ([], effects))
        self.path = out if settings.out and not invocation.sweep else former if os.path.isdir(former) else named  # noqa: PTH112

    def stored(self) -> dict[str, Any] | None:
        """settings.json, if this very run has started here."""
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
        """The operating system holds the lock, so it goes when the process dies. A new run stores its `defaults`."""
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
        path = self.path / name
        if not os.path.isfile(path):  # noqa: PTH113 (Path.is_file raises where a parent is not searchable)
            return None
        try:
            content = json.loads(read_text(path))
            newer = content["format_version"] > FORMAT_VERSION
        except (ValueError, KeyError, TypeError):
            raise InputError(f"{path} is damaged, or not hhqec's. Remove it, or choose another out=.") from None
        if newer:
            raise InputError(f"{path} has format version {content['format_version']}, which is newer. Upgrade hhqec.")
        return content

    def write(self, name: str, content: dict[str, Any]) -> None:
        write_json(self.path / name, {"format_version": FORMAT_VERSION, **content})

    def finish(self, rows: list[sinter.TaskStats], **details: Any) -> None:
        """result.json comes last: only it proves that the run is finished."""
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
        names = [name for name in _SHOWN_FILES if (self.path / name).exists()]
        print(f"Files in {self.path}: {', '.join(names)}", flush=True)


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
