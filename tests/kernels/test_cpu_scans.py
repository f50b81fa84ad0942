import math
import random
import re
import threading
import time

import pytest

from harness import scans
from harness.public_data import pcre_cases
from hotfield.kernels.cpu import device, sharing
from hotfield.kernels.cpu.dfa import by_byte
from hotfield.kernels.cpu.signed_scan import scan_signed
from hotfield.kernels.regex.compiler import compile_pattern


@pytest.mark.parametrize("check", scans.CHECKS)
def test_shared_cases(cpu, check):
    check(cpu, scale=40)


def test_pcre_cases_are_never_missed(cpu):
    assert scans.check_pcre_cases(cpu, pcre_cases()) > 650


@pytest.mark.parametrize("pattern", ["needle", "n.e.d.e.|e.d.e$", r"\bne+dle\b|zebra", "aaaaneedle"])
def test_rare_matches_are_found_across_tiles_slices_and_lanes(cpu, pattern):
    """The filler shares letters with the patterns, so the literal filter meets dense false hits too."""
    rng = random.Random(3)
    values = [b"a" * rng.choice([0, 5, 40, 200, 200, 5000]) for _ in range(6000)] + [b"a" * 700_000]
    planted = {0, len(values) - 1, *rng.sample(range(len(values)), 150)}
    for row in planted:
        values[row] += b"aaaaneedle needle"
    (program,) = compile_pattern(pattern, "").programs
    assert scans.scan(cpu, [scans.bucket_of(values)], program) == planted


@pytest.mark.parametrize(("pattern", "options"), [("needle", ""), ("desktop", "i"), ("needle|haystack", "i")])
def test_the_ngram_filter_is_selective_enough_to_be_used(pattern, options):
    rng = random.Random(7)
    bucket = scans.bucket_of([bytes(rng.choices(range(97, 123), k=100)) for _ in range(20_000)])
    (program,) = compile_pattern(pattern, options).programs
    useful, rows, _ = scan_signed(
        bucket.addresses[None], program.grams, by_byte(program.dfa), program.windows, math.inf
    )
    assert (useful.tolist(), len(rows)) == ([True], 0)


def test_the_filter_hands_over_to_the_dfa_when_hits_are_dense(cpu):
    """Letter counts make the literal look rare, but a run of values all hold it."""
    values = [b"abcd" * 20 + (b"!" if n % 7 == 0 else b"") for n in range(4000)] + [b"z" * 1000] * 9000
    (program,) = compile_pattern(r"abcd\W", "").programs
    assert scans.scan(cpu, [scans.bucket_of(values)], program) == set(range(0, 4000, 7))


@pytest.mark.parametrize("fails", [False, True])
def test_concurrent_scans_share_passes_and_each_gets_its_own_rows(cpu, monkeypatch, fails):
    rng, shared, real = random.Random(5), [], sharing.scan_together
    values = [bytes(rng.choices(b"abcdefgh", k=rng.choice([0, 9, 300]))) for _ in range(6000)]
    buckets = [scans.bucket_of(values, signed=False)]
    patterns = ["abcde", "^h", "ab.*hhhh", "aaaaa|bbbbb|ccccc", "[ab]{9}", "zz", "a"]

    failures = iter([fails])

    def together(*arguments):
        shared.append(arguments[-1])
        time.sleep(0.002)  # So that other scans run out of slices while this one holds some of theirs.
        if next(failures, False):
            raise MemoryError
        return real(*arguments)

    monkeypatch.setattr(sharing, "scan_together", together)
    monkeypatch.setattr(sharing, "QUICK_BYTES_PER_SECOND", 0)
    for name, value in [("_SMALLEST_SLICE", 1), ("_LARGEST_SLICE", 5000), ("_TURN_SECONDS", 0)]:
        monkeypatch.setattr(device, name, value)
    programs = [compile_pattern(pattern, "").programs[0] for pattern in patterns]
    all_queued = threading.Event()
    for _ in range(2):
        cpu._pool.submit(all_queued.wait)
    started = [cpu.scan(buckets, program, 10**6) for program in programs]
    all_queued.set()
    whole = [index for index, parts in enumerate(started) if not any(part.exception() for part in parts)]
    assert len(whole) == len(patterns) - fails
    assert max(shared) > 1
    for index in whole:
        expected = {row for row, value in enumerate(values) if re.search(patterns[index].encode(), value)}
        assert {row for part in started[index] for row in part.result().tolist()} == expected


def test_a_scan_on_the_calling_thread_gives_all_its_rows_or_none(cpu):
    rng = random.Random(11)
    values = [bytes(rng.choices(range(97, 123), k=rng.choice([3, 60, 200]))) for _ in range(30_000)]
    buckets, outcomes = [scans.bucket_of(values)], set()
    for pattern in ["abcd", "xyz|qrs|klm|abca", "ab.*cde", "a.b.c.d"]:
        (program,) = compile_pattern(pattern, "").programs
        expected = {row for row, value in enumerate(values) if re.search(pattern.encode(), value)}
        for microseconds in (0, 10, 100, 1000, 10**6):
            scanned = cpu.scan_within(buckets, program, 10**6, microseconds)
            assert scanned is None or (set(scanned[0].tolist()) == expected and 0 < scanned[1] < microseconds)
            outcomes.add((microseconds, scanned is None))
    assert {(0, True), (10**6, True), (10**6, False)} <= outcomes
    assert (0, False) not in outcomes
