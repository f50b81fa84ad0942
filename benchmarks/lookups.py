"""Unchanged ``$graphLookup`` pipelines over documents that keep their edges in an array, or name their parent."""

import gzip
import os
import random
from collections import defaultdict
from pathlib import Path

from measure import Result, compare_reads, fill_with

_DEGREE = 8
_INPUTS = 3000


def _person(rng, id_, friends):
    return {"_id": id_, "friends": friends, "age": rng.randrange(18, 80), "bio": rng.randbytes(100).hex()}


def _generated(count):
    rng = random.Random(0)
    return (_person(rng, n, [rng.randrange(count) for _ in range(_DEGREE)]) for n in range(count))


def _advogato():
    path, rng, trusts = (
        Path(os.environ.get("HOTFIELD_TEST_DATA", ""), "graphs/advogato.txt.gz"),
        random.Random(0),
        defaultdict(list),
    )
    if not path.exists():
        return []
    for line in gzip.decompress(path.read_bytes()).decode().splitlines():
        if line[:1].isdigit():
            source, target = map(int, line.split()[:2])
            trusts[source].append(target)
            trusts.setdefault(target, [])
    return [_person(rng, id_, friends) for id_, friends in trusts.items()]


def lookups(bench):
    count = bench.options.documents // 10
    for name, people, depth in ((f"{count:,} generated", _generated(count), 4), ("Advogato", _advogato(), 20)):
        if people:
            yield from _measure(bench, name, iter(people), depth)
    yield from _hierarchy(bench, count)


def _compared(bench, pair, make_stages):
    def make_read():
        stages = make_stages()
        return lambda collection: [bytes(document.raw) for document in collection.aggregate(stages, maxTimeMS=60_000)]

    return compare_reads(pair, make_read, bench.options.runs)


def _hierarchy(bench, count):
    """Each manager has eight reports, and each query starts two levels below the top."""
    pair, rng = bench.pair(), random.Random(0)
    staff = ({**_person(rng, n, []), "name": f"name {n}", "boss": (n - 1) // _DEGREE} for n in range(count))
    fill_with(pair.direct, staff)
    pair.direct.create_index("boss")
    pair.proxied.database.command({"graphCreate": "staff", "edges": pair.name, "from": "_id", "to": "boss"})
    pair.proxied.database.command("cacheCreate", pair.name, fields=["name", "age"])
    down = {"from": pair.name, "startWith": "$_id", "connectFromField": "_id", "connectToField": "boss", "as": "below"}
    up = {"from": pair.name, "startWith": "$boss", "connectFromField": "boss", "connectToField": "_id", "as": "above"}
    older = {"$filter": {"input": "$below", "cond": {"$gt": ["$$this.age", "$age"]}}}
    for work, by_name, lookups, sized in (
        ("everyone below, counted", False, [down], ["$below"]),
        ("those below who are older, by $filter", False, [down], [older]),
        ("found by name, above and below, counted", True, [up, down], ["$above", "$below"]),
    ):

        def make_stages(by_name=by_name, lookups=lookups, sized=sized):
            start = rng.randrange(_DEGREE + 1, _DEGREE * (_DEGREE + 1) + 1)
            return [
                {"$match": {"name": f"name {start}"} if by_name else {"_id": start}},
                *({"$graphLookup": lookup} for lookup in lookups),
                {"$project": {"n": [{"$size": array} for array in sized]}},
            ]

        yield Result(f"$graphLookup, a tree of {count:,}: {work}", *_compared(bench, pair, make_stages))
    assert [one["forwarded"] for one in pair.proxied.database.command("cacheStatus")["graphs"]] == [0]
    pair.proxied.database.command("graphDrop", "staff")
    pair.discard()


def _measure(bench, name, people, depth):
    pair, rng = bench.pair(), random.Random(0)
    fill_with(pair.direct, people)
    pair.direct.create_index("friends")
    graph = {"edges": pair.name, "from": "_id", "to": "friends", "vertices": pair.name, "attributes": ["age"]}
    pair.proxied.database.command({"graphCreate": "people", **graph})
    popular = [
        one["_id"]
        for one in pair.direct.aggregate([{"$unwind": "$friends"}, {"$sortByCount": "$friends"}, {"$limit": 99}])
    ]
    starts = pair.direct.distinct("_id", {"_id": {"$in": popular}, "friends.5": {"$exists": True}})

    def one():
        return {"$match": {"_id": rng.choice(starts)}}

    def many():
        return {"$limit": _INPUTS}

    up = {"startWith": "$friends", "connectFromField": "friends", "connectToField": "_id", "maxDepth": depth}
    down = {"startWith": "$_id", "connectFromField": "_id", "connectToField": "friends", "maxDepth": depth}
    counted, adults = {"n": {"$size": "$found"}}, {"restrictSearchWithMatch": {"age": {"$gte": 25}}}
    for work, inputs, lookup, projection, target in (
        ("counted", one, up, counted, 20),
        ("counted, against the arrays", one, down, counted, 20),
        ("counted, with a restriction", one, up | adults, counted, 20),
        (f"{_INPUTS:,} inputs, one hop, counted", many, up | {"maxDepth": 0}, counted, 5),
        ("a cached field is read", one, up, {"n": {"$max": "$found.age"}}, 5),
        ("another field is read", one, up, {"n": {"$max": "$found.bio"}}, None),
    ):

        def make_stages(inputs=inputs, lookup=lookup, projection=projection):
            return [inputs(), {"$graphLookup": {"from": pair.name, "as": "found", **lookup}}, {"$project": projection}]

        yield Result(f"$graphLookup, {name}: {work}", *_compared(bench, pair, make_stages), at_least=target)
    assert [one["forwarded"] for one in pair.proxied.database.command("cacheStatus")["graphs"]] == [0]
    pair.proxied.database.command("graphDrop", "people")
    pair.discard()
