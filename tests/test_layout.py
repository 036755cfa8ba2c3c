"""The package's layers, as docs/development.md lists them."""

import ast
import re
from collections import Counter
from graphlib import TopologicalSorter
from pathlib import Path

import hhqec

PACKAGE = Path(hhqec.__file__).parent
LAYERS = re.findall(r"^\| `(\w+)/` \|", (PACKAGE.parent / "docs/development.md").read_text(), re.MULTILINE)
MODULES = {".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts): path for path in PACKAGE.glob("*/**/*.py")}


def imports(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.ImportFrom):
            yield from (node.module, *(f"{node.module}.{alias.name}" for alias in node.names))
        elif isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)


def test_the_manual_lists_every_folder_and_imports_run_one_way():
    assert sorted(LAYERS) == sorted({name.split(".")[1] for name in MODULES})
    for name, path in MODULES.items():
        for other in set(imports(path)) & MODULES.keys():
            assert LAYERS.index(other.split(".")[1]) <= LAYERS.index(name.split(".")[1]), (name, other)


def test_no_modules_import_each_other_in_a_circle():
    graph = {name: set(imports(path)) & MODULES.keys() for name, path in MODULES.items()}
    assert len(list(TopologicalSorter(graph).static_order())) == len(MODULES)


def test_no_two_classes_share_a_name():
    """Each model's module has its `Keys`, by which the catalogue finds them."""
    trees = [ast.parse(path.read_text()) for name, path in MODULES.items() if ".legacy." not in name]
    names = Counter(node.name for tree in trees for node in tree.body if isinstance(node, ast.ClassDef))
    assert [name for name, count in names.items() if count > 1] == ["Keys"]


def test_the_source_uses_no_mock_and_no_private_hydra():
    assert not [each for path in MODULES.values() for each in imports(path) if re.match(r"unittest|hydra\._", each)]
