"""Where a pattern is called exact, PCRE agrees with its automaton, even on the longest and worst values allowed."""

import bisect
import random

import pytest
from hypothesis import assume, given, settings
from pymongo.errors import OperationFailure

from harness import patterns
from harness.scans import bucket_of, candidates
from hotfield.kernels.regex.compiler import compile_pattern
from hotfield.kernels.regex.tree import UnsupportedPattern

LONGEST = 3000


def longest_exact(pattern, options, most=LONGEST):
    """-1 if it is exact for no length."""
    compiled = compile_pattern(pattern, options)
    return bisect.bisect(range(most + 1), False, key=lambda length: not compiled.is_exact(length)) - 1


@pytest.fixture(scope="module")
def check(cpu, direct):
    collection, rng = direct.test.effort, random.Random(0)

    def run(pattern, options, length):
        """Runs of one short piece make a backtracking matcher work hardest."""
        pieces = ["a", "ab", "a ", *("".join(rng.choices(patterns.ALPHABET, k=rng.randint(1, 3))) for _ in range(5))]
        subjects = [
            before + (piece * length).encode()[: max(length - 12, 0)].decode(errors="ignore") + after
            for piece in pieces
            for before, after in (
                ("", ""),
                ("", "c"),
                ("a e z b", ""),
                ("", "".join(rng.choices(patterns.ALPHABET, k=3))),
            )
        ]
        values = [value for subject in subjects + patterns.SUBJECTS if len(value := subject.encode()) <= length]
        stages = [{"$documents": [{"_id": n, "s": {"$literal": value.decode()}} for n, value in enumerate(values)]}]
        matched = collection.database.aggregate([*stages, {"$match": {"s": {"$regex": pattern, "$options": options}}}])
        kept, _ = candidates(cpu, pattern, options, values, bucket_of(values))
        assert {document["_id"] for document in matched} == kept, (pattern, options, length)

    return run


@pytest.mark.parametrize(
    ("pattern", "at_least"),
    [
        *[
            ("needle", 2**20),
            ("^a.*", 2**20),
            (r"\b(?:ab|cd|ef)\b", 2**20),
            (r"^\d{3}-\d{4}$", 2**20),
            ("colou?r", 2**20),
        ],
        *[
            ("a.*c", 40_000),
            (".*a.*c.*", 150),
            ("^.*a.*e.*z.*", 25),
            ("^(?:ab)*$", 200),
            ("^(a|b)*$", 5),
            ("^(a+)+b|c", 2),
        ],
    ],
)
def test_usual_patterns_are_exact_for_usual_lengths(check, pattern, at_least):
    assert longest_exact(pattern, "", 2**20) >= at_least
    check(pattern, "", longest_exact(pattern, ""))


@pytest.mark.parametrize(
    "pattern",
    [r"^\S+\h", r"^\S+\v", r"^.+\R$", r"[^\x{100}-\x{ffff}]*[\x80-\xff]", "(?=a)b?a", "(?:){5000}a", "(^|x){0}b"],
)
def test_shapes_that_pcre_gets_wrong_are_never_exact(pattern):
    assert longest_exact(pattern, "") == -1


def test_random_patterns(check):
    @settings(max_examples=150)
    @given(patterns.patterns, patterns.options)
    def run(pattern, options):
        try:
            length = longest_exact(pattern, options, 600)
            assume(length >= 0)
            check(pattern, options, length)
        except (UnsupportedPattern, OperationFailure):
            assume(False)

    run()
