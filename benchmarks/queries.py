"""Queries through PyMongo, direct and proxied, and what it costs to be able to serve them."""

import itertools
import statistics

import datasets
from measure import Result, compare_calls, compare_finds, compare_reads, fill, timed
from under_load import ping_during

LETTERS = 128
LITERALS = {
    "six letters": lambda: datasets.regex(datasets.random_word(6)),
    "six letters, ignoring case": lambda: datasets.regex(datasets.random_word(6), "i"),
}


def _millions(count):
    return f"{count / 1e6:g}M"


def random_strings(bench):
    count, runs, pair = bench.options.documents, bench.options.runs, bench.pair()
    size = f"{_millions(count)} x {LETTERS}"
    fill(pair.direct, datasets.random_letters(count, LETTERS))
    yield from _memory(bench, pair, count)
    patterns = {**LITERALS, "[a-c]{4}[x-z]{4}q": lambda: datasets.regex(datasets.class_pattern())}
    for ngrams in (False, True):
        pair.cache("s", ngrams=ngrams)
        for work, make_filter in patterns.items():
            name = f"{size}: {work}{'' if ngrams else ', no n-gram filter'}"
            yield Result(name, *compare_finds(pair, make_filter, runs), at_least=75, charted=ngrams)
    page = compare_reads(pair, lambda: _count_and_page(datasets.regex(datasets.random_word(4))), runs)
    yield Result(f"{size}: count and a sorted page of ten, for four letters", *page, at_least=200, charted=True)
    common = compare_reads(pair, lambda: _count(datasets.regex(datasets.random_word(2))), runs)
    yield Result(f"{size}: count of two letters, which a sixth match", *common)
    stored = datasets.random_letters(count, LETTERS)
    yield Result(f"{size}: equality, no index", *compare_finds(pair, lambda: {"s": next(stored)}, runs))
    assert pair.status()["forwarded"] == 0
    yield ping_during(bench, lambda: [_heavy_scan(pair) for _ in range(60)], "scans")
    yield _forwarding("forwarded find_one, cached collection", pair)
    pair.proxied.database.command("cacheDrop", pair.name)
    yield _forwarding("forwarded find_one", pair)
    yield from _loading(bench, pair)
    pair.discard()


def _count_and_page(filter_):
    return lambda c: (c.count_documents(filter_), [bytes(d.raw) for d in c.find(filter_).sort("s").limit(10)])


def _count(filter_):
    return lambda collection: collection.count_documents(filter_)


def _heavy_scan(pair):
    return pair.proxied.find(datasets.regex(".".join(datasets.random_word(6)))).to_list()


def _memory(bench, pair, count):
    idle, bound = bench.process.memory_info().rss, count * (1.3 * LETTERS + 48) / 1e6
    plain = pair.cache("s", ngrams=False)["bytes"] / 1e6
    yield Result("cache size, no n-gram filter, against the bound", bound, plain, "MB", at_most=1)
    growth = (bench.process.memory_info().rss - idle) / 1e6
    yield Result("process growth, no n-gram filter, against the bound", bound, growth, "MB", at_most=1)
    yield Result(
        "cache size with the n-gram filter", plain, pair.cache("s", ngrams=True)["bytes"] / 1e6, "MB", at_most=1.6
    )


def _loading(bench, pair):
    def load():
        elapsed = timed(lambda: pair.cache("s"))[0]
        pair.proxied.database.command("cacheDrop", pair.name)
        return elapsed

    runs = [(timed(lambda: sum(map(len, pair.direct.find_raw_batches({}, {"s": 1}))))[0], load()) for _ in range(2)]
    yield Result("load, against raw batches", *map(statistics.mean, zip(*runs, strict=True)), at_most=2)
    yield ping_during(bench, load, "a load")


def _forwarding(work, pair):
    by_id = {"_id": pair.direct.find_one()["_id"]}
    times = compare_calls(lambda: pair.direct.find_one(by_id), lambda: pair.proxied.find_one(by_id))
    return Result(work, *times, at_most=1.35)


def large(bench):
    count, runs, pair = 5 * bench.options.documents, bench.options.runs, bench.pair()
    values, costs = datasets.random_letters(count, LETTERS), {}
    for size, more in ((count // 10, count // 10), (count, count - count // 10)):
        fill(pair.direct, itertools.islice(values, more))
        for ngrams in (True, False):
            suffix = "" if ngrams else ", no n-gram filter"
            costs["memory" + suffix, size] = pair.cache("s", ngrams=ngrams)["bytes"] / size
            for work, make_filter in LITERALS.items():
                times = compare_finds(pair, make_filter, runs)
                costs["time" + suffix, size] = times[1] * 1e6 / size
                if size == count:
                    name = f"{_millions(count)} x {LETTERS}: {work}{suffix}"
                    yield Result(name, *times, at_least=2000 if ngrams else 200, charted=ngrams)
        pair.proxied.database.command("cacheDrop", pair.name)
    for what in dict.fromkeys(what for what, _ in costs):
        work, unit = (
            f"{what}, for each document, at {_millions(count)} against {_millions(count // 10)}",
            "ns" if "time" in what else "B",
        )
        yield Result(work, costs[what, count // 10], costs[what, count], unit, at_most=1.01)
    pair.discard()
    fill(pair.direct, datasets.random_letters(count, 8))
    pair.cache("s")
    times = compare_finds(pair, lambda: datasets.regex(datasets.random_word(4)), runs)
    yield Result(f"{_millions(count)} x 8: four letters", *times, at_least=200, charted=True)
    pair.discard()


def real_text(bench):
    for name, values in datasets.real_text().items():
        values = values[: bench.options.documents]
        pair = bench.pair()
        fill(pair.direct, values)
        pair.cache("s")
        for work, make_filter in datasets.text_queries(values).items():
            times = compare_finds(pair, make_filter, bench.options.runs)
            yield Result(f"{name} ({len(values):,}): {work}", *times, charted=work == "word")
        pair.discard()
