"""What a search costs beside a fetch of its results: alone, among many clients, and while documents are updated."""

import contextlib
import itertools
import multiprocessing
import random
import statistics
import time
from concurrent.futures import ThreadPoolExecutor

import datasets
from datasets import random_word, regex
from measure import Result, fill_with, timed
from pymongo import MongoClient, WriteConcern

from harness.oracle import RAW

LETTERS = 128
CLIENTS = 16
UPDATES_A_SECOND = 50
_RUNS = 500
_SEARCHES = {
    "a word": (lambda: regex(random_word(6)), 3),
    "a word, ignoring case": (lambda: regex(random_word(6), "i"), 3),
    "a LIKE pattern": (lambda: regex(f"^.*{random_word(4)}.*{random_word(3)}.*$"), 4),
}


def searches(bench):
    for logins in (False, True):
        with bench.started(bench.options, logins=logins) as own:
            pair, count = own.pair(), bench.options.documents // 2
            values = datasets.random_letters(count, LETTERS)
            fill_with(pair.direct, ({"k": number, "s": value} for number, value in enumerate(values)))
            pair.direct.create_index("k")
            pair.cache("s")
            own.direct.admin.command("fsync")
            for measure in (_against_fetches, _many_clients, _beside_heavy_searches, _under_updates):
                for result in measure(own, pair, count):
                    result.work += ", with logins" * logins
                    yield result
            assert pair.status()["forwarded"] == 0


def _search(collection, filter_=None):
    return timed(collection.with_options(RAW).find(filter_ or regex(random_word(6))).to_list)


def _against_fetches(_bench, pair, _count):
    for work, (make_filter, target) in _SEARCHES.items():
        times = []
        for _ in range(_RUNS):
            searching, found = _search(pair.proxied, make_filter())
            fetching, fetched = _search(pair.direct, {"_id": {"$in": [document["_id"] for document in found]}})
            assert fetched == found
            times.append((fetching, searching))
        medians = map(statistics.median, zip(*times, strict=True))
        yield Result(f"{work}, against a find of its results by _id", *medians, at_most=target)


def _many_clients(bench, pair, _count):
    before, searches = sum(bench.process.cpu_times()[:2]), CLIENTS * _RUNS
    with ThreadPoolExecutor(CLIENTS) as pool:
        list(pool.map(_search, [pair.proxied] * searches))
    rate = searches / (sum(bench.process.cpu_times()[:2]) - before)
    yield Result(f"{CLIENTS} clients: searches for each second of the proxy's CPU, against 1,500", rate, 1500, "", 1)


def _beside_heavy_searches(bench, pair, _count):
    with _elsewhere(bench, pair, _search_heavily):
        times = [_search(pair.proxied)[0] for _ in range(4 * _RUNS)]
    median, slow = statistics.median(times), statistics.quantiles(times, n=100)[98]
    yield Result("a word beside heavy searches: the 99th percentile, against the median", median, slow, at_most=3)


def _under_updates(bench, pair, count):
    def median_at_random_moments():
        return statistics.median(time.sleep(random.uniform(0, 0.03)) or _search(pair.proxied)[0] for _ in range(_RUNS))

    quiet = median_at_random_moments()
    with _elsewhere(bench, pair, _update_steadily, count):
        busy = median_at_random_moments()
        for _ in range(20):
            _update(pair.proxied, count, text := random_word(LETTERS))
            assert pair.proxied.count_documents(regex(text[:20])) == 1
    yield Result(f"a word under {UPDATES_A_SECOND} updates a second, against none", quiet, busy, at_most=3)


def _update(collection, count, text):
    collection.with_options(write_concern=WriteConcern(1)).update_one(
        {"k": random.randrange(count)}, {"$set": {"s": text}}
    )


def _update_steadily(collection, count):
    started = time.monotonic()
    for number in itertools.count():
        time.sleep(max(started + number / UPDATES_A_SECOND - time.monotonic(), 0))
        yield _update(collection, count, random_word(LETTERS))


def _search_heavily(collection):
    """No filter helps these, so each reads every byte on every core."""
    while True:
        yield _search(collection, regex(".".join(random_word(6))))


def _work(uri, name, started, stop, steps, arguments):
    with MongoClient(uri) as client:
        for _ in steps(client.test[name], *arguments):
            started.set()
            if stop.is_set():
                return


@contextlib.contextmanager
def _elsewhere(bench, pair, steps, *arguments):
    """Another client, in a process of its own, so that this one's interpreter lock does not count."""
    context = multiprocessing.get_context("spawn")
    started, stop = context.Event(), context.Event()
    process = context.Process(target=_work, args=(bench.uri, pair.name, started, stop, steps, arguments))
    process.start()
    try:
        assert started.wait(60)
        yield
    finally:
        stop.set()
        process.join()
    assert process.exitcode == 0
