"""Public test data, which is kept outside the repository."""

import gzip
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


def graphalytics(name):
    lines = public_file(f"graphs/graphalytics/{name}").read_text().splitlines()
    return [line.split() for line in lines if line.strip()]


def advogato():
    """Who certified whom. The weight is the level of trust, and serves as the label too."""
    with gzip.open(public_file("graphs/advogato.txt.gz"), "rt") as lines:
        rows = [line.split() for line in lines if line[0] != "%"]
    return [{"a": int(a), "b": int(b), "w": float(w), "t": float(w)} for a, b, w in rows]
