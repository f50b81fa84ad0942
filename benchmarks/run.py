"""``make bench``: Hotfield against mongod, end to end through PyMongo. Run it on an idle machine."""

import argparse
import dataclasses
import json
import os
import platform
import statistics
import tempfile
from pathlib import Path

import datasets
import psutil
from measure import Result, compare_calls, compare_finds, fill, timed
from pymongo import MongoClient
from rich.console import Console
from rich.table import Table

from harness.mongod import replica_set
from harness.oracle import Pair
from harness.proxy import ProxyProcess

LETTERS = 128


def random_strings(direct, proxied, process, options):
    count = options.documents
    pair = Pair(direct, proxied)
    fill(pair.direct, datasets.random_letters(count, LETTERS))
    yield from loading(pair, process, count)
    for work, make_filter in {
        "six letters": lambda: datasets.regex(datasets.random_word(6)),
        "six letters, ignoring case": lambda: datasets.regex(datasets.random_word(6), "i"),
        "[a-c]{4}[x-z]{4}q": lambda: datasets.regex(datasets.class_pattern()),
    }.items():
        yield Result(f"random: {work}", *compare_finds(pair, make_filter, options.runs), at_least=75)
    stored = iter(datasets.random_letters(count, LETTERS))
    yield Result("random: equality, no index", *compare_finds(pair, lambda: {"s": next(stored)}, options.runs))
    assert pair.status()["forwarded"] == 0
    yield forwarding("forwarded find_one, cached collection", pair)
    pair.proxied.database.command("cacheDrop", pair.name)
    yield forwarding("forwarded find_one", pair)
    pair.discard()


def loading(pair, process, count):
    idle = process.memory_info().rss
    reads, loads = [], []
    for run in range(3):
        if run:
            pair.proxied.database.command("cacheDrop", pair.name)
        reads.append(timed(lambda: sum(map(len, pair.direct.find_raw_batches({}, {"s": 1}))))[0])
        loads.append(timed(lambda: pair.cache("s"))[0])
    yield Result("load, against raw batches", statistics.median(reads), statistics.median(loads), at_most=2)
    bound = count * (1.3 * LETTERS + 48) / 1e6
    yield Result("cache size, against the bound", bound, pair.status()["bytes"] / 1e6, "MB", at_most=1)
    yield Result("process growth, against the bound", bound, (process.memory_info().rss - idle) / 1e6, "MB", at_most=1)


def forwarding(work, pair):
    by_id = {"_id": pair.direct.find_one()["_id"]}
    times = compare_calls(lambda: pair.direct.find_one(by_id), lambda: pair.proxied.find_one(by_id))
    return Result(work, *times, at_most=1.35)


def real_text(direct, proxied, process, options):
    for name, values in datasets.real_text().items():
        values = values[: options.documents]
        pair = Pair(direct, proxied)
        fill(pair.direct, values)
        pair.cache("s")
        for work, make_filter in datasets.text_queries(values).items():
            yield Result(f"{name} ({len(values):,}): {work}", *compare_finds(pair, make_filter, options.runs))
        pair.discard()


SUITES = {suite.__name__: suite for suite in (random_strings, real_text)}


def show(results):
    table = Table("Work", "Peer", "Hotfield", "Ratio", "Target", "")
    for result in results:
        target = f"<= {result.at_most}" if result.at_most else f">= {result.at_least}" if result.at_least else ""
        figures = (f"{figure:,.{0 if figure > 100 else 2}f} {result.unit}" for figure in (result.peer, result.hotfield))
        verdict = {True: "met", False: "MISSED", None: ""}[result.met]
        table.add_row(result.work, *figures, f"{result.ratio:,.2f}", target, verdict)
    Console(markup=False, width=130).print(table)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--documents", type=int, default=2_000_000)
    parser.add_argument("--runs", type=int, default=7, help="queries of each kind")
    parser.add_argument("--devices", default="auto")
    parser.add_argument("--only", choices=SUITES, action="append")
    parser.add_argument("--json", type=Path, default=Path("build/bench.json"))
    options = parser.parse_args()

    results = []
    with (
        tempfile.TemporaryDirectory() as scratch,
        replica_set(Path(scratch), cache_gigabytes=8) as (mongod,),
        ProxyProcess(Path(scratch, "log"), "serve", "--upstream", mongod.uri, "--devices", options.devices) as proxy,
        MongoClient(mongod.uri) as direct,
        MongoClient(proxy.uri) as proxied,
    ):
        machine = {
            "system": platform.platform(),
            "cores": os.cpu_count(),
            "mongod": direct.server_info()["version"],
            "devices": [device["name"] for device in proxied.admin.command("cacheStatus")["devices"]],
        }
        for name in options.only or SUITES:
            for result in SUITES[name](direct, proxied, psutil.Process(proxy.process.pid), options):
                print(f"{result.work}: {result.ratio:,.2f}", flush=True)
                results.append(result)
    show(results)
    rows = [{**dataclasses.asdict(result), "ratio": result.ratio, "met": result.met} for result in results]
    options.json.parent.mkdir(parents=True, exist_ok=True)
    options.json.write_text(json.dumps({"machine": machine, "results": rows}, indent=2))


if __name__ == "__main__":
    main()
