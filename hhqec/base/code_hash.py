"""Noticing that a user's class or function has been edited."""

import ast
import inspect
import site
import sys
import sysconfig
import textwrap
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

from hhqec.base.files import digest

_LIBRARIES = [
    *site.getsitepackages(),
    site.getusersitepackages(),
    sysconfig.get_path("stdlib"),
    str(Path(__file__).parents[1]),
]
_PLAIN = (bool, int, float, str, tuple, list, dict)


def code_hash(thing: Any) -> str:
    """Return a hash of a class's or function's code, and of the user's own definitions and constants that it names.

    Comments, layout and the rest of its file do not count, so that other work there leaves a stored run alone.
    """
    found: dict[str, str] = {}
    _collect(thing, found, is_named=True)
    return digest(found)[:16]


def _collect(thing: Any, found: dict[str, str], *, is_named: bool = False) -> None:
    thing = thing.func if isinstance(thing, partial) else thing
    thing = inspect.unwrap(thing) if inspect.isroutine(thing) else thing
    if not (inspect.isclass(thing) or inspect.isfunction(thing) or inspect.ismodule(thing)):
        thing = type(thing)
    with suppress(OSError, TypeError, SyntaxError):  # It has no source to read.
        name = getattr(thing, "__qualname__", thing.__name__)
        if name in found or not (is_named or _is_users(thing)):
            return
        tree = ast.parse(textwrap.dedent(inspect.getsource(thing)))
        found[name] = ast.unparse(tree)
        scope = vars(thing if inspect.ismodule(thing) else sys.modules.get(thing.__module__, sys))
        for word in sorted({node.id for node in ast.walk(tree) if isinstance(node, ast.Name)} & scope.keys()):
            if not isinstance(scope[word], _PLAIN):
                _collect(scope[word], found)
            elif word.isupper() or not isinstance(scope[word], list | dict):  # The others may be caches.
                with suppress(ValueError, SyntaxError):
                    found[word] = repr(ast.literal_eval(repr(scope[word])))


def _is_users(thing: Any) -> bool:
    path = Path(inspect.getfile(thing)).resolve()
    return not any(path.is_relative_to(Path(folder).resolve()) for folder in _LIBRARIES)
