"""Stages that the proxy runs itself after a ``$graphLookup`` give mongod's bytes, or are left to mongod."""

import random

import bson

from harness.oracle import RAW
from hotfield.cache.rawbson import kinds
from hotfield.cache.rawbson.typed import TypedValues
from hotfield.proxy.graphs.copying import applied, copyings_in
from hotfield.proxy.reads.stages import stages_of

NAMES = "abcde"  # So few that stages often meet on one.


def random_stage(rng):
    names = rng.sample(["_id", *NAMES], rng.randint(1, 3))
    copies = {name: f"${rng.choice([name, *NAMES])}" for name in rng.sample(NAMES, rng.randint(1, 2))}
    return rng.choice(
        [
            *[{"$set": copies}] * 3,
            {"$unset": names},
            {"$project": dict.fromkeys(names, rng.choice([0, 1]))},
            {"$project": dict.fromkeys(names, 1) | {"_id": rng.choice([0, 1])} | copies},
        ]
    )


def copied(stages, document):
    copyings = copyings_in(stages_of(*stages))
    result = copyings and applied(copyings, TypedValues.of([bytes([kinds.DOCUMENT]) + bson.encode(document)]))
    return result.listed()[0][1:] if result else None


def test_chains_of_stages_give_mongods_bytes(direct):
    rng, collection, compared = random.Random(1), direct.test.copying.with_options(RAW), 0
    documents = [{"_id": n, **{name: name for name in rng.sample(NAMES, n % 5)}} for n in range(30)]
    collection.insert_many(documents)
    try:
        for _ in range(3000):
            stages = [random_stage(rng) for _ in range(rng.randint(1, 4))]
            ours = {one["_id"]: result for one in documents if (result := copied(stages, one))}
            if ours:
                theirs = collection.aggregate([{"$match": {"_id": {"$in": list(ours)}}}, *stages])
                assert list(ours.values()) == [bytes(one.raw) for one in theirs], stages
                compared += 1
    finally:
        collection.drop()
    assert compared > 1000
