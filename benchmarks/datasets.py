"""The collections that are measured, and queries over them that neither side has seen before."""

import csv
import gzip
import os
import random
import re
import string
from pathlib import Path

import numpy as np

from hotfield.proxy.cli.corpus import standard_library_lines

TEAM_SIZE = 50
_TEAMS = 1000


def regex(pattern, options=""):
    return {"s": {"$regex": pattern, "$options": options}}


def random_letters(count, length, seed=0):
    rng = np.random.default_rng(seed)
    for start in range(0, count, 50_000):
        text = rng.integers(97, 123, min(50_000, count - start) * length, dtype=np.uint8).tobytes().decode()
        yield from (text[at : at + length] for at in range(0, len(text), length))


def random_word(length):
    return "".join(random.choices(string.ascii_lowercase, k=length))


def user(number):
    """Teams are scattered over the collection, as they would be had their members joined at random."""
    scattered = number * 2_654_435_761 % 2**32
    identity = {"email": f"{scattered:x}@example.test", "login": f"u{scattered}", "name": f"User {number}"}
    return identity | {
        "age": 18 + number % 60,
        "team": number % _TEAMS + number // (_TEAMS * TEAM_SIZE) * _TEAMS,
        "about": "-" * 200,
    }


def class_pattern():
    """``[a-c]{4}[x-z]{4}q``, with other letters each time."""
    first, second = (random.randrange(ord("a"), ord("y")) for _ in range(2))
    return f"[{first:c}-{first + 2:c}]{{4}}[{second:c}-{second + 2:c}]{{4}}{random_word(1)}"


def _public_text(name):
    return Path(os.environ.get("HOTFIELD_TEST_DATA", "")) / "text" / name


def _city_rows():
    if not (path := _public_text("world-cities.csv.gz")).exists():
        return []
    with gzip.open(path, "rt", encoding="utf-8", newline="") as lines:
        return list(csv.DictReader(lines))


def cities():
    """Each city and its country, or none if they are not at hand."""
    return [(row["name"], row["country"]) for row in _city_rows()]


def real_text():
    """Each corpus that is at hand, by name, as a list of strings."""
    corpora = {"standard library": [line["text"] for line in standard_library_lines()]}
    if (path := _public_text("sherlock.txt.gz")).exists():
        with gzip.open(path, "rt", encoding="utf-8-sig") as lines:
            corpora["Sherlock Holmes"] = [line.rstrip() for line in lines if line.strip()]
    if rows := _city_rows():
        corpora["world cities"] = [f"{row['name']}, {row['subcountry']}" for row in rows]
    return corpora


def text_queries(values):
    """Kinds of query, each drawing words at random from the corpus's vocabulary."""
    words = sorted({word for value in values[:200_000] for word in re.findall(r"[^\W\d_]{6,12}", value)})

    def word():
        return random.choice(words)

    def gapped():
        chosen = word()
        return f"{chosen[:2]}.{chosen[3]}.{chosen[5]}"

    return {
        "word": lambda: regex(word()),
        "word, ignoring case": lambda: regex(word(), "i"),
        "any of three words": lambda: regex(rf"\b(?:{word()}|{word()}|{word()})\b"),
        "letters with gaps": lambda: regex(gapped()),
    }
