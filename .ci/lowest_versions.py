"""Print each dependency but torch, pinned to its lower bound in pyproject.toml."""

import re
import tomllib
from pathlib import Path

project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())["project"]
for requirement in [*project["dependencies"], *project["optional-dependencies"]["onnx"], "pytest>=8"]:
    name, version = re.split(">=|,", requirement)[:2]
    if name != "torch":
        print(f"{name}=={version}")
