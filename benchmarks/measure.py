"""Timing one thing two ways in one run."""

import functools
import itertools
import statistics
import time
from collections import deque
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass

from harness.oracle import RAW


@dataclass
class Result:
    work: str
    peer: float
    hotfield: float
    unit: str = "ms"
    at_least: float | None = None  # Of peer / hotfield.
    at_most: float | None = None  # Of hotfield / peer.
    charted: bool = False
    plan: str = ""  # As explain names it.

    @property
    def ratio(self):
        return self.hotfield / self.peer if self.at_most else self.peer / self.hotfield

    @property
    def met(self):
        if self.at_most:
            return self.ratio <= self.at_most
        return self.ratio >= self.at_least if self.at_least else None


def timed(work):
    """Milliseconds, and the result."""
    start = time.perf_counter()
    result = work()
    return (time.perf_counter() - start) * 1000, result


def fill(collection, values):
    fill_with(collection, ({"s": value} for value in values))


def fill_with(collection, documents):
    """Two batches at a time, so that mongod stores one while the next is encoded."""
    with ThreadPoolExecutor(2) as pool:
        sending = deque()
        while batch := list(itertools.islice(documents, 50_000)):
            sending.append(pool.submit(collection.insert_many, batch))
            if len(sending) > 2:
                sending.popleft().result()
    for last in sending:
        last.result()
    collection.database.client.admin.command("fsync")  # So that no checkpoint runs during the timing.


def compare_reads(pair, make_read, runs):
    """Median times, direct and proxied. Each run has a new read, and the answers must agree."""
    times, collections = ([], []), [side.with_options(RAW) for side in (pair.direct, pair.proxied)]
    for _ in range(runs):
        read, answers = make_read(), []
        for side, collection in zip(times, collections, strict=True):
            elapsed, answer = timed(functools.partial(read, collection))
            side.append(elapsed)
            answers.append(answer)
        assert answers[0] == answers[1]
    return tuple(map(statistics.median, times))


def compare_finds(pair, make_filter, runs):
    def make_read():
        filter_ = make_filter()
        return lambda collection: sorted(bytes(document.raw) for document in collection.find(filter_))

    return compare_reads(pair, make_read, runs)


def compare_calls(direct, proxied, rounds=30, calls=200, summary=statistics.median):
    """The time of one short call, in alternating rounds so that drift falls on both."""
    times = ([], [])
    for _ in range(rounds):
        for side, call in zip(times, (direct, proxied), strict=True):
            side.extend(timed(call)[0] for _ in range(calls))
    return tuple(map(summary, times))
