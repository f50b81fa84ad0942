"""Generated reads, sent to mongod and through the proxy, with writes between them.

    make differential ARGS="--queries 1000000 --seed 1"
    make differential ARGS="--replay 1:52:307"

``answers.py`` says what may differ.
"""

import argparse
import contextlib
import gc
import itertools
import logging
import random
import sys
import tempfile
import time
from collections import Counter
from pathlib import Path

import bson
from bson import json_util
from pymongo.errors import OperationFailure

from hotfield.cache.documents.partition import BucketLimits
from hotfield.proxy.feeds import freshness

from . import deadlines
from .answers import RAW, Oracle, answer, listed
from .generated import WRITES, Generator
from .lookups import Lookups
from .mongod import replica_set
from .proxy import Faults, ThreadedProxy

STEPS = 1000  # For each collection.
RESHAPES = 1 / 30  # Of the steps.


class Run:
    """Rounds, each on a new collection. ``seed:round:step`` names one read."""

    def __init__(self, direct, proxied, faults, explain_every=10, largest=10_000, reshapes=False, restart=None):
        """If it ``reshapes``, the collection's caches change now and then, and so may the proxy.

        ``restart`` returns a client of the new one.
        """
        self._direct, self._proxied = direct.generated, proxied.generated
        self._faults, self._explain_every, self._largest = faults, explain_every, largest
        self._reshapes, self._restart = reshapes, restart
        self.reads = self.writes = self.errors = self.served = 0
        self.plans, self.reasons, self.differences = Counter(), Counter(), []

    def round(self, seed, number, steps=STEPS, only=None):
        """Yields each difference. With ``only``, the writes before that step are sent, and then that read alone."""
        generator = Generator(f"{seed}:{number}", f"round_{seed}_{number}", self._largest)
        self._load(generator)
        rng = random.Random(f"{seed}:{number}")
        try:
            for step in range(steps if only is None else only + 1):
                command = generator.step()
                if self._reshapes and rng.random() < RESHAPES:
                    self._reshape(generator, rng)
                if next(iter(command)) in WRITES:
                    self._proxied.command(command)
                    self.writes += 1
                elif only in (None, step) and (problem := self._read(command)):
                    case = f"{seed}:{number}:{step} {problem}\n  collection: {generator}"
                    self.differences.append(case)
                    yield case
        finally:
            self._discard(generator.name)

    def summary(self):
        return (
            f"{self.reads:,} reads ({self.errors:,} errors in mongod) and {self.writes:,} writes: "
            f"{len(self.differences):,} differences, {self.served / max(self.reads, 1):.1%} served\n"
            f"  plans, of one read in {self._explain_every}: {dict(self.plans.most_common())}\n"
            f"  forwarded: {dict(self.reasons.most_common())}"
        )

    def _load(self, generator):
        name, database = generator.name, self._direct
        database.command("create", name, **({"collation": generator.collation} if generator.collation else {}))
        if generator.indexes:
            database.command("createIndexes", name, indexes=generator.indexes)
        # An index or a collation may refuse a few of them.
        database.command("insert", name, documents=generator.documents(), ordered=False)
        self._proxied.command("cacheCreate", name, fields=generator.fields)

    def _reshape(self, generator, rng):
        """Reads and writes go on while the fields load."""
        name = generator.name
        if self._restart and rng.random() < 0.2:
            self._count(name)
            self._proxied = self._restart().generated
        run = self._proxied.command
        if dropped := rng.sample(generator.fields, rng.randrange(len(generator.fields))):
            run("cacheDrop", name, fields=dropped)
        with contextlib.suppress(OperationFailure):  # There is one already, or none.
            values = rng.choice([{}, {"values": generator.fields[:1]}])
            run("kvCreate", name, key="_id", wait=False, **values) if rng.random() < 0.4 else run("kvDrop", name)
        run("cacheCreate", name, fields=generator.fields, ngrams=rng.random() < 0.7, wait=rng.random() < 0.3)

    def _count(self, name):
        caches = self._proxied.command("cacheStatus")["caches"]
        status = next(cache for cache in caches if cache["ns"] == self._proxied[name].full_name)
        self.served += status["served"]
        self.reasons.update(status["forwardedBy"])

    def _discard(self, name):
        self._count(name)
        with contextlib.suppress(OperationFailure):
            self._proxied.command("kvDrop", name)
        self._proxied.command("cacheDrop", name)
        self._direct.drop_collection(name)

    def _read(self, command):
        # The proxy goes first, while the last write is still on its way to the cache.
        logged = len(self._faults)
        found, expected = answer(self._proxied, command), answer(self._direct, command)
        self.reads += 1
        self.errors += bool(expected.code)
        objection = Oracle(self._direct, command).objection(found, expected)
        if self.reads % self._explain_every == 0:
            self.plans[self._explain(command).get("plan", "error")] += 1
        if faults := self._faults[logged:]:
            objection = f"{objection or 'the answer is right'}, and the proxy logged {faults[0]}"
        if not objection:
            return None
        lines = [objection, f"command: {json_util.dumps(command)}", f"explain: {self._explain(command)}"]
        if found.code or expected.code:
            lines += [f"mongod: {expected}", f"proxy:  {found}"]
        elif "\n" not in objection:
            ours, theirs = found.documents, expected.documents
            lines += [f"mongod: {listed(theirs, ours)}", f"proxy:  {listed(ours, theirs)}"]
        return "\n  ".join(lines)

    def _explain(self, command):
        try:
            reply = self._proxied.command("explain", command, verbosity="queryPlanner", codec_options=RAW)
        except OperationFailure as error:
            return {"code": error.code}
        return bson.decode(reply["hotfield"].raw)


def _long_run(run, options):
    started = reported = time.monotonic()
    for number in itertools.count():
        for difference in run.round(options.seed, number):
            print(difference, end="\n\n", flush=True)
            if len(run.differences) >= options.differences:
                return
        if run.reads >= options.queries:
            return
        if (now := time.monotonic()) > reported + 60:
            reported = now
            print(f"{run.summary()}\n  {run.reads / (now - started):.0f} reads a second", flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--queries", type=int, default=1_000_000)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--differences", type=int, default=20, help="stop after this many")
    parser.add_argument("--replay", metavar="SEED:ROUND[:STEP]", help="one read, or a whole round with its timing")
    parser.add_argument("--largest", type=int, default=10_000, help="documents in a collection; fewer are quicker")
    parser.add_argument("--min-scan", type=int, default=0)
    parser.add_argument("--bucket-values", type=int, default=256, help="few, so that small collections are split")
    parser.add_argument("--reshape", action="store_true", help="add and drop fields, and restart from saved state")
    parser.add_argument("--lookups", action="store_true", help="$graphLookup pipelines in place of other reads")
    options = parser.parse_args()
    deadlines.lengthen()
    freshness.QUICK_SCAN_DOCUMENTS = 0  # Reads of these small collections wait for the stream, as large ones do.
    faults = Faults()
    logging.getLogger().addHandler(faults)
    settings = {"min_scan": options.min_scan, "bucket_limits": BucketLimits(values=options.bucket_values)}
    with (
        tempfile.TemporaryDirectory() as scratch,
        replica_set(Path(scratch), "--oplogSize", "200", "--setParameter=diagnosticDataCollectionEnabled=false") as (
            mongod,
        ),
        mongod.client(retryReads=False) as direct,
        contextlib.ExitStack() as running,
    ):

        def start():
            running.close()
            state_dir = Path(scratch, "state") if options.reshape else None
            proxy = running.enter_context(ThreadedProxy(mongod.uri, state_dir=state_dir, **settings))
            return running.enter_context(proxy.client())

        run = Run(direct, start(), faults.seen, 1 if options.replay else 50, options.largest, options.reshape, start)
        gc.freeze()  # The compiler leaves many objects.
        if options.lookups:
            run = Lookups(direct, start())
            while run.reads < options.queries and len(run.differences) < options.differences:
                run.round(f"{options.seed}:{run.reads}")
            print(*run.differences, sep="\n\n")
        elif options.replay:
            seed, number, *step = map(int, options.replay.split(":"))
            for difference in run.round(seed, number, only=step[0] if step else None):
                print(difference, end="\n\n")
        else:
            _long_run(run, options)
    print(run.summary(), *faults.seen[:1], sep="\n")
    return int(bool(run.differences or faults.seen))


if __name__ == "__main__":
    sys.exit(main())
