"""What the proxy costs those around it: a greedy client under a memory cap, an idle proxy, and a cold start."""

import contextlib
import functools
import os
import statistics
import subprocess
import sys
import tempfile
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import bson
from bson.raw_bson import RawBSONDocument
from measure import Result, timed
from pymongo import MongoClient
from pymongo.errors import OperationFailure
from under_load import pings_during

from harness.mongod import free_port, listening

MAX_MEGABYTES = 200
_SETTLE_SECONDS = 3


def greedy_clients(bench):
    with bench.started(bench.options, "--max-memory", f"{MAX_MEGABYTES}MB") as capped:
        yield from _long_lists(capped, 20_000)
        yield from _long_lists(capped, bench.options.documents // 2)
        yield from _endless_paths(capped)


_LONG_COMMANDS = {
    "find": lambda collection, filter_: collection.find(filter_).to_list(),
    "aggregate": lambda collection, filter_: collection.count_documents(filter_),
    "update": lambda collection, filter_: collection.update_many(filter_, {"$inc": {"visits": 1}}),
    "delete": lambda collection, filter_: collection.delete_many(filter_),
}


def _long_lists(bench, documents):
    pair = bench.pair().load(({"n": n} for n in range(documents)), "n")
    lists = [
        ("find", "$nin", 1_000_000),
        ("find", "$in", 100_000),
        *((one, "$in", 1_000_000) for one in _LONG_COMMANDS),
    ]
    for command, operator, count in lists:
        values = range(-count - 10, -10) if operator == "$in" else range(10, count + 10)
        filter_ = RawBSONDocument(bson.encode({"n": {operator: list(values)}}))
        name = f"{command} with {operator} of {count:,} numbers on {documents:,} documents"
        sides, send = [(pair.direct, []), (pair.proxied, [])], _LONG_COMMANDS[command]

        def run(sides=sides, send=send, filter_=filter_):
            for _ in range(bench.options.runs):
                for side, spent in sides:
                    spent.append(timed(functools.partial(send, side, filter_))[0])

        with _memory_watched(bench, name) as memory:
            pings = pings_during(bench, run)
        yield Result(name, *(statistics.median(spent) for _, spent in sides), at_least=0.6)
        yield Result(f"{name}: the slowest ping, against the bound", 50, max(pings), at_most=1)
        yield from memory
    pair.discard()


def _endless_paths(bench):
    database, name = bench.proxied.greedy, "three graphPath commands with no end"
    database.edges.insert_many({"a": a, "b": b} for a in range(30) for b in range(30))
    database.command({"graphCreate": "g", "edges": "edges", "from": "a", "to": "b"})

    def enumerate_paths(_):
        with contextlib.suppress(OperationFailure):
            database.command("graphPath", "g", source=0, target=1, mode="all", maxDepth=1000)

    with _memory_watched(bench, name) as memory, ThreadPoolExecutor(3) as pool:
        pings = pings_during(bench, lambda: list(pool.map(enumerate_paths, range(3))))
    yield Result(f"{name}: the slowest ping, against the bound", 50, max(pings), at_most=1)
    yield from memory


@contextlib.contextmanager
def _memory_watched(bench, name):
    """Gives a list that has its results afterwards."""
    sizes, stop, results = [], threading.Event(), []

    def watch():
        while not stop.wait(0.002):
            sizes.append(bench.process.memory_info().rss / 1e6)

    time.sleep(_SETTLE_SECONDS)
    watcher = threading.Thread(target=watch)
    watcher.start()
    try:
        yield results
        time.sleep(_SETTLE_SECONDS)
    finally:
        stop.set()
        watcher.join()
    for what, size in (("growth at the peak", max(sizes)), ("growth that stays", sizes[-1])):
        growth = max(size - sizes[0], 0)
        results.append(Result(f"{name}: {what}, against --max-memory", MAX_MEGABYTES, growth, "MB", at_most=1))


def idle(bench):
    """mongod counts the operations."""

    def operations():
        return bench.direct.admin.command("serverStatus")["network"]["numRequests"]

    pair, seconds = bench.pair().load([{"a": 1}], "a"), 20
    time.sleep(_SETTLE_SECONDS)
    before = operations()
    time.sleep(seconds)
    yield Result(
        "an idle proxy's operations a second, against the bound", 5, (operations() - before) / seconds, "", at_most=1
    )
    pair.discard()


def cold_start(bench):
    port, upstream = free_port(), "mongodb://{}:{}".format(*bench.direct.address)
    command = [sys.executable, "-m", "hotfield", "serve", "--upstream", upstream, "--listen", f"127.0.0.1:{port}"]
    with tempfile.TemporaryDirectory() as no_kernels:
        started, environment = time.perf_counter(), os.environ | {"NUMBA_CACHE_DIR": no_kernels}
        with subprocess.Popen(command, env=environment, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL) as proxy:
            try:
                while not listening(port):
                    time.sleep(0.01)
                with MongoClient("127.0.0.1", port) as client:
                    client.test.c.find_one()
                seconds = time.perf_counter() - started
            finally:
                proxy.kill()
    yield Result(
        "from a start with no compiled kernels to a find's reply, against the bound", 3, seconds, "s", at_most=1
    )
