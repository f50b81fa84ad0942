"""``make bench``: Hotfield against mongod, end to end through PyMongo. Run it on an idle machine."""

import argparse
import contextlib
import dataclasses
import json
import os
import platform
import tempfile
from pathlib import Path

import analytics
import applications
import chart
import close_races
import clusters
import gpu_host
import graphs
import key_values
import lookups
import neighbours
import postgres
import psutil
import queries
import restarts
import searches
import under_load
from pymongo import MongoClient
from rich.console import Console
from rich.table import Table
from scan_alone import scan_alone

from harness.mongod import Mongod, guarded_replica_set, login, replica_set
from harness.oracle import Pair
from harness.proxy import ProxyProcess
from hotfield.proxy.machine import allow_connections
from hotfield.proxy.reads.chooser import MIN_SCAN

SUITES = {
    suite.__name__: suite
    for suite in (
        # The large suites are last, because mongod stays busy for a while after them.
        *(under_load.inserts, under_load.many_caches, under_load.connections, scan_alone),
        *(neighbours.greedy_clients, neighbours.idle, neighbours.cold_start),
        *(graphs.graphs_in_process, graphs.graphs_end_to_end, lookups.lookups),
        *(analytics.analyses, analytics.reordering, analytics.path_queries),
        *(key_values.keys_in_process, key_values.keys_end_to_end, clusters.on_ray, clusters.on_spark),
        gpu_host.gpu_host,
        *(close_races.indexed, close_races.worst, applications.applications),
        *(searches.searches, postgres.against_postgres),
        *(queries.real_text, queries.random_strings, queries.large),
        restarts.restarts,
    )
}


class Bench:
    """A proxy in front of a mongod, and a client of each."""

    def __init__(self, options, proxy, uri, direct, proxied):
        self.options, self.proxy, self.uri, self.direct, self.proxied = options, proxy, uri, direct, proxied
        self.process = psutil.Process(proxy.process.pid)

    def pair(self):
        return Pair(self.direct, self.proxied)

    @classmethod
    @contextlib.contextmanager
    def started(cls, options, *flags, standalone=False, logins=False):
        with contextlib.ExitStack() as stack:
            scratch = Path(stack.enter_context(tempfile.TemporaryDirectory()))
            if standalone:
                mongod = stack.enter_context(Mongod(scratch))
            elif logins:
                (mongod,), _ = stack.enter_context(guarded_replica_set(scratch, cache_gigabytes=8))
            else:
                (mongod,) = stack.enter_context(replica_set(scratch, cache_gigabytes=8))
            upstream = login(mongod.port, "root") if logins else mongod.uri
            serve = ["serve", "--upstream", upstream, "--devices", options.devices, "--min-scan", MIN_SCAN, *flags]
            proxy = stack.enter_context(ProxyProcess(scratch / "proxy.log", *serve, launcher=("-m", "hotfield")))
            uri = login(proxy.port, "root") if logins else proxy.uri
            yield cls(options, proxy, uri, *(stack.enter_context(MongoClient(side)) for side in (upstream, uri)))


def show(results):
    table = Table("Work", "Peer", "Hotfield", "Ratio", "Target", "", "Plan")
    for result in results:
        target = f"<= {result.at_most}" if result.at_most else f">= {result.at_least}" if result.at_least else ""
        figures = (f"{figure:,.{0 if figure > 100 else 2}f} {result.unit}" for figure in (result.peer, result.hotfield))
        verdict = {True: "met", False: "MISSED", None: ""}[result.met]
        table.add_row(result.work, *figures, f"{result.ratio:,.2f}", target, verdict, result.plan)
    Console(markup=False, width=140).print(table)
    missed = [result.work for result in results if result.met is False]
    print(f"Targets missed: {'; '.join(missed) or 'none'}")


def save(results, machine, path):
    rows = [{**dataclasses.asdict(result), "ratio": result.ratio, "met": result.met} for result in results]
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(json.dumps({"machine": machine, "results": rows}, indent=2))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--documents", type=int, default=2_000_000, help="the large suite takes five times as many")
    parser.add_argument("--quick", dest="documents", action="store_const", const=100_000, help="targets will not hold")
    parser.add_argument("--runs", type=int, default=5, help="queries of each kind")
    parser.add_argument("--devices", default="auto")
    parser.add_argument("--only", choices=SUITES, action="append")
    parser.add_argument("--tickets", type=int, help="documents in the applications suite; a quarter of --documents")
    parser.add_argument(
        "--shape",
        choices=applications.SHAPES,
        action="append",
        metavar="NAME",
        help="of the applications suite: %(choices)s",
    )
    parser.add_argument("--json", type=Path, default=Path("build/bench.json"))
    parser.add_argument("--chart", type=Path, default=Path("build/bench.svg"))
    options = parser.parse_args()
    allow_connections(2000)

    results = []
    with Bench.started(options) as bench:
        machine = {
            "system": platform.platform(),
            "cores": os.cpu_count(),
            "mongod": bench.direct.server_info()["version"],
            "devices": [device["name"] for device in bench.proxied.admin.command("cacheStatus")["devices"]],
        }
        for name in options.only or (["applications"] if options.shape else SUITES):
            for result in SUITES[name](bench):
                print(f"{result.work}: {result.peer:,.2f} and {result.hotfield:,.2f}, {result.ratio:,.2f}", flush=True)
                results.append(result)
            save(results, machine, options.json)  # A later suite may fail.
    show(results)
    options.chart.parent.mkdir(parents=True, exist_ok=True)
    if any(result.charted for result in results):
        chart.draw(results, machine, options.chart)


if __name__ == "__main__":
    main()
