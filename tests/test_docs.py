"""The manual names only what exists, and leaves out no option or reason."""

import re

import typer

from harness.manual import PAGES, ROOT
from hotfield.cache.forward import Reason
from hotfield.proxy.cli.main import app


def test_every_difference_names_a_test():
    tests = "".join(path.read_text() for path in (ROOT / "tests" / "proxy").glob("*.py"))
    named = re.findall(r"``(test_\w+)``", PAGES["differences"])
    assert len(named) > 10
    assert [name for name in named if f"def {name}(" not in tests] == []


def test_every_option_of_serve_is_described():
    options = typer.main.get_command(app).commands["serve"].params
    assert [o.name for o in options if not any(name in PAGES["commands"] for name in o.opts + o.secondary_opts)] == []


def test_every_reason_is_described():
    assert [reason for reason in Reason if f"``{reason}``" not in PAGES["queries"]] == []


def test_every_link_leads_somewhere_and_the_readme_lists_every_page():
    for name, text in PAGES.items():
        folder = ROOT if name == "README" else ROOT / "docs"
        assert [link for link in re.findall(r"<([^<>:#]+)(?:#[\w-]+)?>`_", text) if not (folder / link).exists()] == []
        assert name == "README" or f"<docs/{name}.rst>" in PAGES["README"]
