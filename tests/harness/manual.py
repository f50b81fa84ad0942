"""The manual's pages and examples."""

import re
import shlex
import textwrap
from pathlib import Path

ROOT = Path(__file__).parents[2]
PAGES = {path.stem: path.read_text() for path in [ROOT / "README.rst", *sorted((ROOT / "docs").glob("*.rst"))]}


def blocks(page, language):
    found = re.findall(rf"^\.\. code-block:: {language}\n((?:(?: .*)?\n)+)", PAGES[page], re.MULTILINE)
    return [textwrap.dedent(block).strip() + "\n" for block in found]


def commands(page, program, replaced=None):
    """The arguments of each shell line that runs ``program``, with a test's own addresses put in."""
    text = "".join(blocks(page, "sh"))
    for old, new in (replaced or {}).items():
        text = text.replace(old, new)
    lines = [shlex.split(line, comments=True) for line in text.splitlines()]
    return [line[1:] for line in lines if line[:1] == [program]]
