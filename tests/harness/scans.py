"""Running searches on a device, and the one list of cases that every device must pass.

The expected rows come from plain Python: these cases test the scans, and mongod tests the compiler.
"""

import random

import numpy as np

from hotfield.kernels.buckets import Bucket, Values
from hotfield.kernels.needles import Needles
from hotfield.kernels.regex.compiler import compile_pattern
from hotfield.kernels.regex.determinize import MATCH, START
from hotfield.kernels.regex.tree import UnsupportedPattern
from hotfield.kernels.rowsets import RowSet

from . import patterns


def bucket_of(values, signed=True):
    bucket = Bucket.empty().appended(Values.pack(values), np.arange(len(values)), spare=0)
    return bucket.with_signatures() if signed else bucket


def scan(device, buckets, search, limit=10**7):
    return {int(row) for part in device.scan(buckets, search, limit) for row in part.result()}


def plain_run(program, value):
    """The DFA, one byte at a time."""
    table, classes = program.dfa
    state = START
    for byte in value + b"\xff":
        state = table[state, classes[byte]]
    return state == MATCH


def candidates(device, pattern, options, values, bucket=None):
    """The values that the cache would keep, and whether the pattern is meant to be exact."""
    kept = set(range(len(values)))
    try:
        compiled = compile_pattern(pattern, options)
    except UnsupportedPattern:
        return kept, False
    for program in compiled.programs:
        found = scan(device, [bucket or bucket_of(values)], program)
        kept &= {row for row in found if values[row].startswith(program.prefixes)}
    return kept, compiled.is_faithful and not compiled.uncertain and not compiled.lookaheads


def check_edge_patterns(device, scale):
    values = [subject.encode() for subject in patterns.SUBJECTS]
    bucket = bucket_of(values)
    for pattern, options in patterns.EXACT:
        for program in compile_pattern(pattern, options).programs:
            expected = {row for row, value in enumerate(values) if plain_run(program, value)}
            assert scan(device, [bucket], program) == expected, pattern


def check_every_alignment(device, scale):
    """A match at each place in a vector and a word, at both ends of a value, and never across two."""
    values = [b"." * n + b"needle" + b"." * (n % 3) for n in range(130)] + [b"nee", b"dle", b"NEEDL", b"needle"]
    for options in ("", "i"):
        (program,) = compile_pattern("needle", options).programs
        assert scan(device, [bucket_of(values)], program) == {*range(130), 133}


def check_random_text(device, scale):
    """Patterns that take each strategy, over uneven values in several buckets."""
    rng = random.Random(1)
    lengths = [0, 0, 1, 3, 8, 20, 20, 70, 300]
    values = ["".join(rng.choices("abcdefgh ké\n", k=rng.choice(lengths))).encode() for _ in range(60 * scale)]
    packed = Values.pack(values)
    buckets = [Bucket.empty().appended(packed, np.arange(n, len(values), 3), 0.1) for n in range(3)]
    for pattern, options in [
        *[("abcd", ""), ("a", ""), ("KAB", "i"), ("[a-c]{3}[f-h]{2}", ""), ("abc|def|gha", ""), ("é.é", "")],
        *[
            ("^ab", ""),
            ("b$", "m"),
            (r"\bab\b", ""),
            ("a.b.c", ""),
            (r"^\S*$", ""),
            ("a[a-h]{11}b", ""),
            ("zz", ""),
            ("|".join("".join(rng.choices("abcdefghé", k=rng.randint(3, 7))) for _ in range(20)), "i"),
            ("abcd|hgfe|aaaa|é é|bdfh", ""),
        ],
    ]:
        (program,) = compile_pattern(pattern, options).programs
        expected = {row for row, value in enumerate(values) if plain_run(program, value)}
        assert scan(device, buckets, program) == expected, pattern


def check_needles(device, scale):
    rng = random.Random(2)
    values = [bytes(rng.choices(b"\0a\xff", k=rng.randrange(6))) for _ in range(100 * scale)]
    for count in (0, 1, 2, 40):
        wanted = {*rng.sample(values, count), b"absent"}
        expected = {row for row, value in enumerate(values) if value in wanted}
        assert scan(device, [bucket_of(values)], Needles.of(wanted)) == expected


def check_ranges(device, scale):
    values = [bytes([high, low][: 1 + low % 2]) for high in (0, 1, 2, 255) for low in (0, 1, 3, 255)]
    for low, high in [(b"", b"\0"), (b"\0\1", b"\2"), (b"\1", b"\1\3"), (b"\2\2", b"\xff" * 3)]:
        expected = {row for row, value in enumerate(values) if low <= value <= high}
        assert scan(device, [bucket_of(values)], Needles.between(low, high)) == expected


def check_the_ngram_filter_hides_nothing(device, scale):
    """Subjects stand in signed tiles and after them, while the bucket grows and its signatures change width."""
    subjects = [subject.encode() for subject in patterns.SUBJECTS]
    values = [*subjects, *(b"%d" % n for n in range(500)), *(b"%030d" % n for n in range(300)), *subjects]
    packed = Values.pack(values)
    history = [Bucket.empty()]
    for start in range(0, len(values), 300):
        chosen = np.arange(start, min(start + 300, len(values)))
        history.append(history[-1].appended(packed, chosen, spare=0.1).with_signatures())
        device.load(history[-1:])
    assert len({bucket.signatures.width for bucket in history}) == 3
    searches = [
        ("desktop", "i"),
        ("CAFÉ", "i"),
        ("cr[èê]me", "i"),
        ("foo.*bar|a.b@ex", "s"),
        ("^abc", ""),
        ("sss", "i"),
    ]
    for pattern, options in searches + [("0000", ""), ("00299$", "")] + patterns.EXACT * (scale > 1):
        for program in compile_pattern(pattern, options).programs:
            expected = {row for row, value in enumerate(values) if plain_run(program, value)}
            for bucket in (history[-1], history[2]):
                assert scan(device, [bucket], program) == {row for row in expected if row < bucket.count}, pattern


def check_limit(device, scale):
    """At the limit every row is there; past it, the caller can tell."""
    bucket = bucket_of([b"hit"] * 50 + [b"miss"] * 10)
    for search in (Needles.of([b"hit"]), compile_pattern("hit", "").programs[0]):
        assert scan(device, [bucket], search, limit=50) == set(range(50))
        assert 10 < len(scan(device, [bucket], search, limit=10)) <= 50


def check_older_buckets_stay_as_they_were(device, scale):
    values = Values.pack([b"x%d" % n for n in range(40)])
    (program,) = compile_pattern("x", "").programs
    history = [Bucket.empty()]
    for start in range(0, 40, 5):
        history.append(history[-1].appended(values, np.arange(start, start + 5), spare=0.7))
        assert scan(device, history[-1:], program) == set(range(start + 5))
    for bucket in history:
        assert scan(device, [bucket], program) == set(range(bucket.count))


def tally(device, buckets, members, limit=10**7):
    parts = device.tally(buckets, RowSet(members), len(members), limit)
    return sorted(tuple(count) for part in parts for count in part.result().tolist())


def check_tallies(device, scale):
    """Values of every short length that differ in one byte, in buckets that have grown or are empty."""
    rng = random.Random(3)
    kinds = [bytes(at == odd for at in range(length)) for length in range(14) for odd in range(-1, length)]
    values = [rng.choice([*kinds, b"\xff", b"x" * 3000 * (scale > 1)]) for _ in range(150 * scale)]
    values += [b"%d" % n for n in range(5 * scale**2)]  # On a large scale, some share a fingerprint.
    packed, shares = Values.pack(values), [np.arange(0, len(values), 2), np.arange(0), np.arange(1, len(values), 2)]
    older = Bucket.empty().appended(packed, shares[0][:20], spare=0.5)
    device.load([older])
    buckets = [older.appended(packed, shares[0][20:], 0), *(Bucket.empty().appended(packed, s, 0) for s in shares[1:])]
    for share_of_members in (0, 0.3, 1):
        members, found = np.array([rng.random() < share_of_members for _ in values]), {}
        for number, rows in enumerate(shares):
            for index, row in enumerate(rows):
                if members[row]:
                    found.setdefault((number, values[row]), [number, index, 0])[2] += 1
        assert tally(device, buckets, members, limit=len(found)) == sorted(map(tuple, found.values()))
    assert len(tally(device, buckets, members, limit=10)) > 10
    assert sum(count for _, _, count in tally(device, [older], members)) == older.count
    assert tally(device, [], members) == []


def check_pcre_cases(device, cases):
    """Returns how many patterns were exact."""
    exact_patterns = 0
    for case in cases:
        values = [subject.encode() for subject in case["subjects"]]
        kept, exact = candidates(device, case["pattern"], case["options"], values)
        expected = {row for row, matches in enumerate(case["matches"]) if matches}
        assert kept >= expected, case
        pcre_8_is_wrong = case["pattern"] == r"[^\x{100}-\x{ffff}]*[\x80-\xff]"
        assert kept == expected or not exact or pcre_8_is_wrong, case
        exact_patterns += exact
    return exact_patterns


CHECKS = [
    check_edge_patterns,
    check_every_alignment,
    check_random_text,
    check_needles,
    check_ranges,
    check_the_ngram_filter_hides_nothing,
    check_limit,
    check_tallies,
    check_older_buckets_stay_as_they_were,
]
