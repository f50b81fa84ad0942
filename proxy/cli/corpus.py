"""Real text that every user already has: the source of the running Python's standard library."""

import os
import re
import sys
import sysconfig
import tokenize
from collections.abc import Iterator
from pathlib import Path
from typing import Any

_IMPORT = re.compile(r"\s*(?:from (?P<origin>\w[\w.]*) import |import (?P<names>[\w., ]+)(?:#|$))")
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


def standard_library_imports() -> Iterator[dict[str, str]]:
    """A document for each pair of top-level modules of which one has an import of the other, outside its tests."""
    pairs = set()
    for line in standard_library_lines():
        if not (found := _IMPORT.match(line["text"])):
            continue
        path = Path(line["file"])
        if path.parts[0] == "test":
            break
        if not any("test" in folder for folder in path.parts[1:-1]):
            names = [found["origin"]] if found["origin"] else found["names"].split(",")
            pairs |= {(path.parts[0].removesuffix(".py"), re.split(r"\W", name.strip())[0]) for name in names}
    for module, imported in sorted(pairs):
        if module != imported and {module, imported} <= sys.stdlib_module_names:
            yield {"module": module, "imported": imported}
