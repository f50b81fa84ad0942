import ast
import configparser
import graphlib
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
LAYERS = ("kernels", "cache", "proxy")


def imports(layer):
    """Each import in a layer, as (file, dotted name)."""
    for path in (ROOT / layer).rglob("*.py"):
        package = ["hotfield", *path.relative_to(ROOT).parts[:-1]]
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Import):
                yield from ((path, alias.name) for alias in node.names)
            elif isinstance(node, ast.ImportFrom):
                base = package[: len(package) - node.level + 1] if node.level else []
                yield from ((path, ".".join(filter(None, [*base, node.module, a.name]))) for a in node.names)


@pytest.mark.parametrize(
    ("layer", "forbidden"),
    [
        ("kernels", ("hotfield.cache", "hotfield.proxy", "bson", "pymongo", "socket", "asyncio")),
        ("cache", ("hotfield.proxy", "pymongo", "socket", "asyncio")),
    ],
)
def test_layers_import_only_downward(layer, forbidden):
    assert [(path, name) for path, name in imports(layer) if name.startswith(forbidden)] == []


@pytest.mark.parametrize("layer", ["cache", "proxy"])
def test_imports_between_subpackages_run_one_way(layer):
    needs = {}
    for path, name in imports(layer):
        importer, imported = path.relative_to(ROOT / layer).parts[0].removesuffix(".py"), name.split(".")
        if imported[:2] == ["hotfield", layer] and imported[2] != importer:
            needs.setdefault(importer, set()).add(imported[2])
    assert len(list(graphlib.TopologicalSorter(needs).static_order())) >= len(needs) > 1


def test_one_module_imports_cuda():
    importers = {path for layer in LAYERS for path, name in imports(layer) if name.startswith("numba.cuda")}
    assert importers == {ROOT / "kernels/cuda/runtime.py"}


def test_the_wheel_lists_every_package():
    metadata = configparser.ConfigParser()
    metadata.read(ROOT / "setup.cfg")
    folders = {path.parent.relative_to(ROOT) for layer in LAYERS for path in (ROOT / layer).rglob("*.py")}
    assert set(metadata["options"]["packages"].split()) == {
        "hotfield",
        *(".".join(["hotfield", *f.parts]) for f in folders),
    }
