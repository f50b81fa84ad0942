"""Real text that every user already has: the source of the running Python's standard library."""

import os
import sysconfig
import tokenize
from collections.abc import Iterator
from pathlib import Path
from typing import Any

_NOT_STANDARD = {"site-packages", "dist-packages"}


def standard_library_lines() -> Iterator[dict[str, Any]]:
    """A document for each line that is not blank."""
    root = Path(sysconfig.get_path("stdlib"))
    for folder, subfolders, names in os.walk(root):
        # The test suite comes last, so that a short demo is made of the library itself.
        subfolders[:] = sorted(set(subfolders) - _NOT_STANDARD, key=lambda name: (name == "test", name))
        for path in (Path(folder, name) for name in sorted(names) if name.endswith(".py")):
            try:
                with tokenize.open(path) as source:
                    lines = source.readlines()
            except (OSError, SyntaxError, UnicodeError):  # Python's own tests include broken files.
                continue
            file = str(path.relative_to(root))
            for number, line in enumerate(lines, start=1):
                if text := line.rstrip():
                    yield {"file": file, "line": number, "text": text}
