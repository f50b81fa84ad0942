"""The scan alone, with no n-gram filter, against Hyperscan and Polars on the same cores and the same real text.

Each side is timed from a compiled pattern to the lines that match. Polars cannot keep a compiled pattern, so
its time includes compiling. Hyperscan scans the lines as one buffer, split among the threads.
"""

import math
import os
import statistics
from concurrent.futures import ThreadPoolExecutor, wait
from unittest import mock

import datasets
import hyperscan
import numpy as np
import polars
from measure import Result, timed

from hotfield.kernels.buckets import Bucket, Values
from hotfield.kernels.cpu import sharing
from hotfield.kernels.devices.select import open_devices
from hotfield.kernels.regex.compiler import compile_pattern

PATTERNS = [
    ("deadlock", ""),
    ("monty python", "i"),
    ("zq", ""),
    ("NotImplementedError", ""),
    ("Lovelace|Turing|Knuth", ""),
    ("monday|tuesday|wednesday|thursday|friday|saturday|sunday", "i"),
    (r"^class \w+Warning\(", ""),
    (r"FIXME.*$", ""),
    (r"\b192\.168\.[0-9]+\.[0-9]+\b", ""),
    (r"[0-9]{4}-[0-9]{2}-[0-9]{2}", ""),
    (r"[a-z0-9._]+@[a-z0-9]+\.(com|org)", ""),
    (r"https?://[^ \n]+\.pdf", ""),
    (r"0x[0-9a-f]{8}\b", "i"),
    ("thread.*lock", "i"),
    (r"\b[A-Z]{12,}\b", ""),
    ("[a-q][^u-z\\n]{5}xq", ""),
    ("é|ü|ñ", ""),
    (r"\bdef [a-z]\(", ""),
]
COPIES = 4  # So that the text does not fit in the processor's cache.


def _median_of(work):
    runs = [timed(work) for _ in range(7)]
    return statistics.median(elapsed for elapsed, _ in runs), runs[0][1]


def _hyperscan(pattern, options, pieces, pool):
    database = hyperscan.Database()
    flags = hyperscan.HS_FLAG_MULTILINE | (hyperscan.HS_FLAG_CASELESS if options else 0)
    database.compile(expressions=[pattern.encode()], flags=[flags])
    scratches = [hyperscan.Scratch(database) for _ in pieces]

    def scan(piece, scratch):
        (text, line_ends), ends = piece, []
        database.scan(text, match_event_handler=lambda _id, _start, end, *_: ends.append(end), scratch=scratch)
        return len(np.unique(np.searchsorted(line_ends, ends)))

    return lambda: sum(pool.map(scan, pieces, scratches))


def scan_alone(bench):
    lines = [line for values in datasets.real_text().values() for line in values][: bench.options.documents] * COPIES
    packed = Values.pack(line.encode() for line in lines)
    buckets = [
        Bucket.empty().appended(packed, np.arange(at, min(at + 100_000, len(lines))), 0)
        for at in range(0, len(lines), 100_000)
    ]
    (device,), cores = open_devices("cpu"), len(os.sched_getaffinity(0))
    size = -(-len(lines) // cores)
    texts = ["\n".join([*lines[at : at + size], ""]).encode() for at in range(0, len(lines), size)]
    pieces = [(text, np.flatnonzero(np.frombuffer(text, np.uint8) == 10)) for text in texts]
    frame = polars.DataFrame({"s": lines}).lazy()

    def ours(program):
        rows = np.concatenate([part.result() for part in device.scan(buckets, program, len(lines))])
        return len(np.unique(rows))

    results = []
    with ThreadPoolExecutor(cores) as pool:
        for pattern, options in PATTERNS:
            (program,) = compile_pattern(pattern, options).programs
            ascii_words = pattern.replace(r"\b", r"(?-u:\b)")  # As in PCRE, and faster for Polars.
            query = frame.select(polars.col("s").str.contains(f"(?i){ascii_words}" if options else ascii_words).sum())
            sides = {
                "Hotfield": lambda program=program: ours(program),
                "Hyperscan": _hyperscan(pattern, options, pieces, pool),
                "Polars": lambda query=query: query.collect(engine="streaming").item(),
            }
            measured = {name: _median_of(work) for name, work in sides.items()}
            assert len({count for _, count in measured.values()}) == 1, (pattern, measured)
            peer = min(("Hyperscan", "Polars"), key=lambda name: measured[name][0])
            results.append(
                Result(f"scan /{pattern}/{options}, against {peer}", measured[peer][0], measured["Hotfield"][0])
            )
    yield from results
    means = (statistics.geometric_mean(getattr(result, side) for result in results) for side in ("peer", "hotfield"))
    yield Result(f"scan alone, geometric mean of {len(results)} patterns", *means, at_least=1)
    yield from _shared_passes(device, bench.options.documents)


def _shared_passes(device, count):
    packed = Values.pack(text.encode() for text in datasets.random_letters(count, 128))
    buckets = [Bucket.empty().appended(packed, rows, 0) for rows in np.array_split(np.arange(count), 16)]

    def scan_at_once(scans):
        programs = [compile_pattern(datasets.random_word(6), "").programs[0] for _ in range(scans)]
        return timed(lambda: wait([part for program in programs for part in device.scan(buckets, program, count)]))[0]

    for scans in (2, 4):
        apart, together = [], []
        for _ in range(15):
            with mock.patch.object(sharing, "QUICK_BYTES_PER_SECOND", math.inf):
                apart.append(scan_at_once(scans))
            together.append(scan_at_once(scans))
        yield Result(f"{scans} scans at once: one pass, against one each", *map(statistics.median, (apart, together)))
