"""mongod is the oracle: a value that it matches is never ruled out, and an exact pattern rules out all others."""

import random

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pymongo.errors import OperationFailure

from harness import patterns
from harness.scans import bucket_of, candidates
from hotfield.kernels.regex import charset, utf8
from hotfield.kernels.regex.compiler import compile_pattern, is_plain
from hotfield.kernels.regex.determinize import MAX_CELLS
from hotfield.kernels.regex.tree import UnsupportedPattern
from hotfield.kernels.regex.words import program_for_text


@pytest.fixture(scope="module")
def compare(cpu, direct):
    """Returns (kept, matched, exact) over a fixed set of subjects, or None if mongod refuses the pattern."""
    rng = random.Random(4)
    alphabet = f"aaabbbkKsS128_ -.{{}}\n\n\réÉ{patterns.KELVIN}{patterns.LONG_S}中😀"
    subjects = patterns.SUBJECTS + ["".join(rng.choices(alphabet, k=rng.randint(1, 6))) for _ in range(500)]
    subjects += map(str, range(-len(subjects) % 512))  # So that the n-gram filter covers them all.
    direct.test.subjects.insert_many({"_id": row, "s": subject} for row, subject in enumerate(subjects))
    values = [subject.encode() for subject in subjects]
    bucket = bucket_of(values)

    def run(pattern, options):
        kept, exact = candidates(cpu, pattern, options, values, bucket)
        try:
            matched = set(direct.test.subjects.distinct("_id", {"s": {"$regex": pattern, "$options": options}}))
        except OperationFailure:
            return None
        assert [subjects[row] for row in matched - kept] == [], (pattern, options)
        return [subjects[row] for row in kept - matched], exact

    yield run
    direct.test.subjects.drop()


@pytest.mark.parametrize(("pattern", "options"), patterns.EXACT)
def test_regular_patterns_are_exact(compare, pattern, options):
    assert compare(pattern, options) == ([], True)


@pytest.mark.parametrize(("pattern", "options"), patterns.INEXACT)
def test_other_patterns_miss_nothing(compare, pattern, options):
    assert compare(pattern, options) is not None


@settings(max_examples=1200)
@given(patterns.patterns, patterns.options)
def test_random_patterns_miss_nothing(compare, pattern, options):
    compare(pattern, options)


def test_random_syntax_is_never_misread(compare):
    rng = random.Random(5)
    soups = ("".join(rng.choices(patterns.FRAGMENTS, k=rng.randint(1, 7))) for _ in range(6000))
    valid = [compare(soup, rng.choice(["", "", "i", "x"])) for soup in soups]
    assert sum(result is not None for result in valid) > 1500


@pytest.mark.parametrize(
    ("pattern", "options", "ruled_out"),
    [
        (r"(\w+) \1 needle", "", "a a nail"),
        (r"(?=.*red)(?=.*shoe)", "i", "red hat"),
        (r"(?<!x)needle", "", "nail"),
        (r"\p{Greek}+ needle", "", "abc needle"),
        (r"(a|b)*a(a|b){30}needle", "", "a" * 40),
        (r"(.{0,200}x){100}needle", "", "x" * 200),
        ("σοφός", "i", "sofos"),
    ],
)
def test_widened_patterns_still_narrow(cpu, pattern, options, ruled_out):
    assert candidates(cpu, pattern, options, [ruled_out.encode()]) == (set(), False)


def test_a_long_list_of_words_is_exact(cpu):
    rng = random.Random(6)
    words = ["".join(rng.choices("abcdefghijklmnopqrstuvwxyz", k=7)) for _ in range(500)]
    values = [f"<{word}>".encode() for word in words] + [words[0][:-1].encode()]
    assert candidates(cpu, "|".join(words), "i", values) == (set(range(500)), True)


@pytest.mark.parametrize(
    "pattern",
    ["a" * 30_000, "(((a{999}){999}){999})", "((){60000}){60000}x", "a.{500}b", "|".join(map(str, range(6000)))],
)
def test_tables_stay_bounded(pattern):
    (program,) = compile_pattern(pattern, "").programs
    assert program.dfa.table.size <= MAX_CELLS


@pytest.mark.parametrize(
    "pattern", ["a{,2}", "a{1, 2}", "(?xx)a", "(*CRLF)a", r"\C", "(" * 60 + ")" * 60, "a" * 40_000]
)
def test_patterns_that_versions_read_differently_or_are_too_large_are_refused(pattern):
    with pytest.raises(UnsupportedPattern):
        compile_pattern(pattern, "")


@pytest.mark.parametrize(
    ("pattern", "options", "expected"),
    [
        ("^abc+d", "", {b"abc"}),
        ("^ab?", "", {b"a"}),
        ("^ab", "m", {b""}),
        ("^a1", "i", {b"a1", b"A1"}),
        ("^(get|put) é", "", {"get é".encode(), "put é".encode()}),
        ("^a|b", "", {b"a", b""}),
    ],
)
def test_prefixes(pattern, options, expected):
    assert set(compile_pattern(pattern, options).programs[0].prefixes) == expected


@pytest.mark.parametrize(
    ("pattern", "lengths"), [(r"\d+-needle.*x", [8]), ("[a-c]{4}[x-z]{4}q", [9]), ("abc|wxyz", [3, 4]), (".+", [])]
)
def test_the_best_required_literal(pattern, lengths):
    windows = compile_pattern(pattern, "").programs[0].windows
    assert windows.lengths[: windows.groups[:2][-1]].tolist() == lengths


@pytest.mark.parametrize(
    ("pattern", "expected"),
    [
        *((one, True) for one in [b"", rb"^.*a\.b.*c.*$", rb"\b(?:get|put)\d+", "(?i)café".encode(), b"a[bc]d"]),
        *(
            (one, False)
            for one in [b"a" * 65, b"a{9}", b"a......b", rb"\p{L}", b"(?=a)", b"(*UCP)a", b"a?b*" * 5, rb"\\......"]
        ),
    ],
)
def test_plain_patterns(pattern, expected):
    assert is_plain(pattern) == expected


def test_compiled_patterns_are_reused():
    assert compile_pattern("reused", "i") is compile_pattern("reused", "i")


_EDGES = [0, 0x7F, 0x80, 0x7FF, 0x800, 0xFFF, 0xD7FF, 0xE000, 0xFFFF, 0x10000, 0x3FFFF, 0x10FFFF]
_points = st.sampled_from(_EDGES) | st.integers(0, 0x10FFFF)


@settings(max_examples=300)
@given(st.lists(st.tuples(_points, _points).map(sorted).map(tuple), max_size=3))
def test_a_set_encodes_to_exactly_its_members(spans):
    ranges = charset.union(spans)
    near = {point + step for span in spans for point in span for step in (-64, -1, 0, 1, 64)}
    for point in {*_EDGES, *(p for p in near if 0 <= p <= 0x10FFFF)}:
        encoded = chr(point).encode(errors="surrogatepass")
        matched = any(
            len(sets) == len(encoded) and all(bits >> byte & 1 for bits, byte in zip(sets, encoded, strict=True))
            for sets in utf8.encodings(ranges)
        )
        assert matched == any(low <= point <= high for low, high in ranges)


def test_plain_text_gets_the_program_that_its_tree_would(compare):
    rng, pieces = random.Random(5), [*"aAbkKsS18_ -", r"\.", r"\{", r"\ ", "\\\\"]
    for _ in range(150):
        pattern, options = "".join(rng.choices(pieces, k=rng.choice([1, 2, 2, 3, 32]))), rng.choice(["", "i", "msi"])
        direct, (general,) = program_for_text(pattern, options), compile_pattern(f"(?:{pattern})", options).programs
        assert len(direct.dfa.table) == len(general.dfa.table) and direct.prefixes == general.prefixes
        assert all(map(np.array_equal, [*direct.windows, direct.grams], [*general.windows, general.grams]))
        assert compare(pattern, options) == ([], True)
    for pattern, options in [
        ("a b", "ixm"),
        ("a\\b", ""),
        ("a\n", ""),
        ("é", ""),
        ("a" * 33, ""),
        ("", ""),
        ("a]", ""),
    ]:
        assert program_for_text(pattern, options) is None
