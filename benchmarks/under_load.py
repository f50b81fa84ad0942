"""What the proxy costs everything else: writes, many connections, and pings during heavy work."""

import contextlib
import multiprocessing
import statistics
import time

import datasets
from measure import Result, compare_calls, timed
from pymongo import MongoClient, WriteConcern

from harness.wire import WireClient

FIELDS = ["a", "b", "c", "d", "e"]


def inserts(bench):
    yield _inserts(bench, "replica set, w: majority", WriteConcern("majority"))
    yield _inserts(bench, "replica set, w: 1", WriteConcern(1))
    with bench.started(bench.options, standalone=True) as standalone:
        yield _inserts(standalone, "standalone", WriteConcern(1))


def _inserts(bench, name, concern):
    pair = bench.pair().load([{}], *FIELDS)
    unwatched = bench.pair().direct  # So that the direct side does not pay for the proxy's feed.
    words = datasets.random_letters(10**7, 20)

    def insert_into(collection):
        return lambda: collection.insert_one({field: next(words) for field in FIELDS})

    sides = (insert_into(side.with_options(write_concern=concern)) for side in (unwatched, pair.proxied))
    times = compare_calls(*sides, rounds=10, calls=1000, summary=statistics.mean)
    pair.discard()
    return Result(f"single inserts, five cached fields: {name}", *times, at_least=0.7)


def many_caches(bench):
    others = [bench.pair().load([{}], "a")]
    target = bench.pair().proxied

    def bulk_load():
        return timed(lambda: [target.insert_many({"n": n} for n in range(10_000)) for _ in range(5)])[0]

    one = statistics.median(bulk_load() for _ in range(5))
    others += [bench.pair().load([{}], "a") for _ in range(49)]
    yield Result("bulk load elsewhere: 50 caches against 1", one, statistics.median(bulk_load() for _ in range(5)))
    for other in others:
        other.discard()


def connections(bench):
    with contextlib.ExitStack() as stack:
        clients = [stack.enter_context(WireClient(bench.proxy.port)) for _ in range(1000)]
        for _ in range(2):
            answered = sum(client.command({"ping": 1})["ok"] for client in clients)
    yield Result("connections answering at once, against 1,000", answered, 1000, "", at_least=1)


def _ping(uri, started, stop, results):
    with MongoClient(uri) as client:
        client.admin.command("ping")
        started.set()
        times = []
        while not stop.is_set():
            times.append(timed(lambda: client.admin.command("ping"))[0])
            time.sleep(0.005)
    results.put(times)


def pings_during(bench, work):
    """Their times. The pinger is a process of its own, so that this one's interpreter lock does not count."""
    context = multiprocessing.get_context("spawn")
    started, stop, results = context.Event(), context.Event(), context.Queue()
    pinger = context.Process(target=_ping, args=(bench.proxy.uri, started, stop, results))
    pinger.start()
    try:
        started.wait(60)
        work()
    finally:
        stop.set()
    times = results.get(timeout=60)
    pinger.join()
    return times


def ping_during(bench, work, name):
    percentile = statistics.quantiles(pings_during(bench, work), n=100)[98]
    return Result(f"ping's 99th percentile during {name}, against the bound", 20, percentile, at_most=1)
