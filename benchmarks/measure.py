"""Timing one thing two ways in one run."""

import itertools
import statistics
import time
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
    documents = ({"s": value} for value in values)
    while batch := list(itertools.islice(documents, 50_000)):
        collection.insert_many(batch)
    collection.database.client.admin.command("fsync")  # So that no checkpoint runs during the timing.


def compare_finds(pair, make_filter, runs):
    """Median times, direct and proxied. Each run has a new filter, and the answers must agree."""
    times = ([], [])
    for _ in range(runs):
        filter_, answers = make_filter(), []
        for side, collection in zip(times, (pair.direct, pair.proxied), strict=True):
            cursor = collection.with_options(RAW).find(filter_)
            elapsed, found = timed(cursor.to_list)
            side.append(elapsed)
            answers.append(sorted(bytes(document.raw) for document in found))
        assert answers[0] == answers[1], filter_
    return tuple(map(statistics.median, times))


def compare_calls(direct, proxied, rounds=30, calls=200):
    """Median times of one short call, in alternating rounds so that drift falls on both."""
    times = ([], [])
    for _ in range(rounds):
        for side, call in zip(times, (direct, proxied), strict=True):
            side.extend(timed(call)[0] for _ in range(calls))
    return tuple(map(statistics.median, times))
