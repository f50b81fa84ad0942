"""Loads through one cursor and several, a restart from ``--state-dir``, and what saving costs searches."""

import contextlib
import os
import re
import statistics
import tempfile
import time
from pathlib import Path

import datasets
from measure import Result, fill, timed
from pymongo import MongoClient
from queries import LETTERS, LITERALS

from harness.oracle import Pair
from harness.proxy import ProxyProcess
from harness.waiting import eventually
from hotfield.proxy.reads.chooser import MIN_SCAN

CHANGED = 1000  # While the proxy is down.
_PATIENCE_SECONDS = 1800


class Restarts:
    def __init__(self, bench, scratch):
        self.bench, self.scratch, self.state = bench, scratch, scratch / "state"
        self.pair = Pair(bench.direct, bench.direct)

    @contextlib.contextmanager
    def serving(self, *flags):
        """Gives the seconds from the process's start until its cache is ready, and those that the cache took."""
        upstream = "mongodb://{}:{}".format(*self.bench.direct.address)
        serve = ["serve", "--upstream", upstream, "--devices", self.bench.options.devices, "--min-scan", MIN_SCAN]
        started, cache = time.perf_counter(), f"{self.pair.direct.full_name}:s"
        with (
            ProxyProcess(self.scratch / "log", *serve, "--cache", cache, *flags, launcher=("-m", "hotfield")) as proxy,
            MongoClient(proxy.uri) as client,
        ):
            self.pair.proxied = client.test[self.pair.name]
            self.pair.cache("s")
            self.search()
            in_all = time.perf_counter() - started
            assert self.pair.status()["served"] == 1
            yield in_all, float(re.search(r"is ready: .* in ([\d.]+) s", proxy.output())[1])

    def search(self):
        return timed(lambda: self.pair.proxied.find(LITERALS["six letters"]()).to_list())[0]

    def is_saving(self):
        return bool(list(self.state.glob("*.cache"))) and not list(self.state.glob("*.place"))

    def examined(self):
        return self.bench.direct.admin.command("serverStatus")["metrics"]["queryExecutor"]["scannedObjects"]

    def forget_pages(self):
        for path in self.state.glob("*.cache"):
            with path.open("rb") as file:
                os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)


def restarts(bench):
    """Its own proxy is paused, since it would load the stored cache too."""
    count = 5 * bench.options.documents
    size = f"{count / 1e6:g}M x {LETTERS}"
    with tempfile.TemporaryDirectory() as scratch:
        run = Restarts(bench, Path(scratch))
        fill(run.pair.direct, datasets.random_letters(count, LETTERS))
        bench.process.suspend()
        try:
            yield from _measure(run, size)
        finally:
            bench.direct.hotfield.definitions.delete_one({"ns": run.pair.direct.full_name})
            bench.process.resume()
            run.pair.direct.drop()


def _measure(run, size):
    loads = {1: [], 4: []}
    for cursors in (1, 4, 1, 4):
        with run.serving("--load-cursors", cursors) as seconds:
            loads[cursors].append(seconds)
    (_, one), (load_in_all, load) = (map(statistics.mean, zip(*loads[cursors], strict=True)) for cursors in loads)
    yield Result(f"{size}: a load through four cursors, against one", one, load, "s")

    with run.serving("--state-dir", run.state):
        eventually(lambda: list(run.state.glob("*.cache")), _PATIENCE_SECONDS)
        busy = [run.search() for _ in range(2)]
        while run.is_saving():
            busy.append(run.search())
        quiet = [run.search() for _ in busy]
    percentiles = (statistics.quantiles(times, n=100)[98] for times in (quiet, busy))
    yield Result(f"{size}: searches' 99th percentile while saving, against after", *percentiles, at_most=1.5)

    for name, prepare in (("in the page cache", lambda: None), ("read from the disk", run.forget_pages)):
        restores = []
        for round_ in range(3):
            changed = [one["_id"] for one in run.pair.direct.aggregate([{"$sample": {"size": CHANGED}}])]
            run.pair.direct.update_many({"_id": {"$in": changed}}, {"$set": {"s": f"changed {round_}"}})
            prepare()
            before = run.examined()
            with run.serving("--state-dir", run.state) as seconds:
                assert run.pair.status()["restored"]
                assert run.examined() - before < 20 * CHANGED
                restores.append(seconds)
        in_all, restore = map(statistics.median, zip(*restores, strict=True))
        yield Result(f"{size}: restoring files {name}, against a load", load, restore, "s", at_least=20)
        yield Result(f"{size}: the same, from the start of the process", load_in_all, in_all, "s")
