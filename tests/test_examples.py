"""Each example prints what the manual says that it does."""

import runpy
import textwrap

import pytest

from harness.manual import PAGES, ROOT


@pytest.mark.parametrize("path", sorted((ROOT / "examples").glob("*.py")), ids=lambda path: path.stem)
def test_example(proxy, path, capsys):
    runpy.run_path(path)["main"](proxy.uri)
    printed = f"    $ python examples/{path.name}\n{textwrap.indent(capsys.readouterr().out, '    ')}\n"
    assert printed in PAGES["examples"], printed
