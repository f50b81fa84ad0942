"""The manual names only what exists, and leaves out no option or reason."""

import re
from pathlib import Path

import typer

from hotfield.cache.forward import Reason
from hotfield.proxy.cli.main import app

ROOT = Path(__file__).parents[1]


def page(name):
    return (ROOT / "docs" / f"{name}.rst").read_text()


def test_every_difference_names_a_test():
    tests = "".join(path.read_text() for path in (ROOT / "tests" / "proxy").glob("*.py"))
    named = re.findall(r"``(test_\w+)``", page("differences"))
    assert len(named) > 10
    assert [name for name in named if f"def {name}(" not in tests] == []


def test_every_option_of_serve_is_described():
    options = typer.main.get_command(app).commands["serve"].params
    assert [o.name for o in options if not any(name in page("commands") for name in o.opts + o.secondary_opts)] == []


def test_every_reason_is_described():
    assert [reason for reason in Reason if f"``{reason}``" not in page("queries")] == []
