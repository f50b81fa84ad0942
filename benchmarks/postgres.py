"""Against PostgreSQL with a pg_trgm GIN index, which is what a user might move to instead.

It runs Debian's or any other ``postgres`` that is on the PATH, on loopback, with all the data in its cache.
"""

import contextlib
import os
import random
import re
import shutil
import statistics
import subprocess
import tempfile
from pathlib import Path

import datasets
import psycopg
from datasets import random_word, regex
from measure import Result, compare_calls, fill_with, timed
from pymongo import WriteConcern

from harness.mongod import free_port
from harness.waiting import eventually

_RUNS = 60
_SETTINGS = {"shared_buffers": "2GB", "maintenance_work_mem": "1GB", "work_mem": "64MB", "random_page_cost": "1.1"}
_SETTINGS |= {"max_wal_size": "8GB", "jit": "off", "listen_addresses": "127.0.0.1", "unix_socket_directories": ""}


def _programs():
    found = [*filter(None, [shutil.which("initdb")]), *sorted(Path("/usr/lib/postgresql").glob("*/bin/initdb"))[::-1]]
    return Path(found[0]).resolve().parent if found else None


@contextlib.contextmanager
def _server(programs):
    """It refuses to run as root, so root appears to it as another user."""
    as_user = ["unshare", "--map-user=1", "--map-group=1"] if os.geteuid() == 0 else []
    port, settings = free_port(), [f"--{name}={value}" for name, value in _SETTINGS.items()]
    with tempfile.TemporaryDirectory() as folder:
        initdb = [programs / "initdb", "-D", folder, "-U", "bench", "-A", "trust", "--locale=C.UTF-8"]
        subprocess.run([*as_user, *initdb], check=True, stdout=subprocess.DEVNULL)
        command = [*as_user, programs / "postgres", "-D", folder, "-p", str(port), *settings]

        def connect():
            with contextlib.suppress(psycopg.OperationalError):
                place = {"host": "127.0.0.1", "port": port, "user": "bench", "dbname": "postgres"}
                return psycopg.connect(**place, autocommit=True, prepare_threshold=None)

        with subprocess.Popen(command, stderr=subprocess.DEVNULL) as server:
            try:
                with eventually(connect, 60) as connection:
                    connection.execute("create extension pg_trgm")
                    yield connection
            finally:
                server.terminate()


def against_postgres(bench):
    if not (programs := _programs()):
        print("against_postgres is skipped, since PostgreSQL is not installed")
        return
    count = bench.options.documents // 2
    lines = [line for corpus in datasets.real_text().values() for line in corpus if "\0" not in line][:count]
    words = [word for line in lines[:: len(lines) // 50_000 + 1] for word in re.findall(r"[a-z]{6,12}", line)]
    vocabulary = sorted(set(words))
    with _server(programs) as sql:
        print(sql.execute("select version()").fetchone()[0])
        text = _queries(lambda: random.choice(vocabulary), lambda: random.choice(words))
        yield from _compare(bench, sql, f"real text ({len(lines):,})", lines, text)
        letters = _queries(lambda: random_word(6), lambda: random_word(3))
        yield from _compare(
            bench, sql, f"random letters ({count:,})", list(datasets.random_letters(count, 128)), letters
        )


def _queries(word, common_word):
    """Each gives a condition as one would write it in SQL, its operand, and the filter that means the same."""

    def like(*parts):
        return "s like %s", f"%{'%'.join(parts)}%", regex(".*".join(parts), "s")

    def matching(pattern):
        return "s ~ %s", pattern, regex(pattern)

    def with_class(chosen):
        return matching(f"{chosen[:3]}[{chosen[3]}{random_word(3)}]{chosen[4:]}")

    def in_any_case(chosen):
        return "s ilike %s", f"%{chosen}%", regex(chosen, "i")

    return {
        "word": lambda: like(word()),
        "word, ignoring case": lambda: in_any_case(word()),
        "four letters": lambda: like(random_word(4)),
        "LIKE with two parts": lambda: like(word(), word()[:3]),
        "any of three words": lambda: matching(f"{word()}|{word()}|{word()}"),
        "word with a class": lambda: with_class(word()),
        "count of a common word": lambda: like(common_word()),
    }


def _compare(bench, sql, name, values, queries):
    pair = bench.pair()
    fill_with(pair.direct, ({"_id": number, "s": value} for number, value in enumerate(values)))
    sql.execute("drop table if exists t; create table t (id serial primary key, s text)")
    with sql.cursor().copy("copy t from stdin") as copy:
        for row in enumerate(values):
            copy.write_row(row)
    building = timed(lambda: sql.execute("create index grams on t using gin (s gin_trgm_ops)"))[0]
    yield Result(f"{name}: building", building, timed(lambda: pair.cache("s"))[0])
    size = sql.execute("select pg_relation_size('grams')").fetchone()[0]
    yield Result(f"{name}: size", size / 1e6, pair.status()["bytes"] / 1e6, "MB")
    for statement in ("vacuum analyze t", "checkpoint"):
        sql.execute(statement)
    results = [Result(f"{name}: {work}", *_times(sql, pair.proxied, work, query)) for work, query in queries.items()]
    yield from results
    means = (statistics.geometric_mean(getattr(one, side) for one in results) for side in ("peer", "hotfield"))
    yield Result(f"{name}: geometric mean", *means, at_least=1.5)
    yield Result(f"{name}: single inserts", *_inserts(sql, pair, values))
    pair.discard()


def _times(sql, collection, work, query):
    """Both return whole rows, or both a count, and the answers must agree."""

    def theirs(condition, operand, _):
        return sorted(sql.execute(f"select {'count(*)' if counts else '*'} from t where {condition}", [operand]))

    def ours(*asked):
        if counts:
            return [(collection.count_documents(asked[-1]),)]
        return sorted((document["_id"], document["s"]) for document in collection.find(asked[-1]))

    counts, times = work.startswith("count"), []
    for _ in range(_RUNS):
        asked = query()
        (peer, expected), (own, found) = (timed(lambda side=side, asked=asked: side(*asked)) for side in (theirs, ours))
        assert found == expected, asked
        times.append((peer, own))
    return map(statistics.median, zip(*times, strict=True))


def _inserts(sql, pair, values):
    """Neither waits for its disk."""
    sql.execute("set synchronous_commit = off")
    sql.execute(f"alter sequence t_id_seq restart with {len(values)}")
    collection = pair.proxied.with_options(write_concern=WriteConcern(1))
    return compare_calls(
        lambda: sql.execute("insert into t (s) values (%s)", [random.choice(values)]),
        lambda: collection.insert_one({"s": random.choice(values)}),
        rounds=10,
        calls=500,
        summary=statistics.mean,
    )
