"""Importing a class or function that a user names. A name that comes from a file is never imported."""

import pkgutil
import re
import sys
from pathlib import Path
from typing import Any

from hhqec.base.errors import InputError, first_line


def is_import_path(name: str) -> bool:
    return re.fullmatch(r"[^\W\d]\w*([.:][^\W\d]\w*)+", name) is not None


def import_named(name: str) -> Any:
    """Import `module.Name` or `module:Name`. The working folder is searched too, as it is under `python -m`."""
    if not is_import_path(name):
        raise InputError(f"{name} does not name a class. Write it as module.Class, such as my_models.Net.")
    if (folder := str(Path.cwd())) not in sys.path:
        sys.path.append(folder)
    try:
        return pkgutil.resolve_name(name)
    except (ImportError, AttributeError, ValueError, SyntaxError) as error:
        raise InputError(
            f"Cannot import {name}: {first_line(error)}. Its module must be here, installed, or on PYTHONPATH."
        ) from None
