"""Each example prints what the manual says that it does."""

import runpy
import textwrap
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]


@pytest.mark.parametrize("path", sorted((ROOT / "examples").glob("*.py")), ids=lambda path: path.stem)
def test_example(proxy, path, capsys):
    runpy.run_path(path)["main"](proxy.uri)
    printed = f"    $ python examples/{path.name}\n{textwrap.indent(capsys.readouterr().out, '    ')}\n"
    assert printed in (ROOT / "docs" / "examples.rst").read_text(), printed
