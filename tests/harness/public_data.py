"""Public test data, which is kept outside the repository."""

import json
import os
from pathlib import Path

import pytest


def public_file(name):
    folder = os.environ.get("HOTFIELD_TEST_DATA")
    if not folder or not (Path(folder) / name).exists():
        pytest.skip(f"set HOTFIELD_TEST_DATA to a folder that holds {name}")
    return Path(folder) / name


def pcre_cases():
    """Patterns from PCRE2's test suite, with subjects and mongod 6.0.5's answers."""
    with public_file("regex/pcre2-cases.jsonl").open(encoding="utf-8") as lines:
        return [json.loads(line) for line in lines]
