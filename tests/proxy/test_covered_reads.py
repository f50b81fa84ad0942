"""Counts and projections that the cache answers with no fetch are mongod's, byte for byte."""

import datetime
import math
import random

import bson
import pytest
from bson import Binary, Decimal128, Int64, MaxKey, ObjectId, Regex, Timestamp
from bson.datetime_ms import DatetimeMS
from hypothesis import given, settings
from hypothesis import strategies as st

from harness import patterns
from harness.mongod import major_version, stalled_stream
from harness.oracle import RAW, UNDEFINED, Pair, outcome, raw, raw_string, symbol
from harness.proxy import ThreadedProxy
from harness.wire import WireClient
from harness.writes import fast
from hotfield.proxy.feeds import freshness
from hotfield.proxy.mirror.mirror import Mirror

KEPT = [
    *["", "text", "é\0中", "x" * 300, "x" * 299 + "y", None, True, False, b"", b"b", b"ab", Binary(b"b", 128)],
    *[0, -1, 2**31 - 1, -(2**31), 0.0, 1.5, -1.5, 5e-324, math.inf, -math.inf, 1.0, float(2**63), Int64(1)],
    *map(Int64, [2**53 + 1, -(2**53) - 1, 2**63 - 1, -(2**63), 2**62 + 513]),
    *[ObjectId("ff" * 12), ObjectId("01" * 12), datetime.datetime(2026, 1, 1), DatetimeMS(-5), symbol("text")],
]
UNKEPT = [
    *[-0.0, math.nan, Decimal128("1.0"), [], ["a"], {}, {"k": 1}, Regex("a"), Timestamp(1, 1), MaxKey()],
    *[UNDEFINED, raw_string(b"\xff"), "x" * (2**20 + 1), b"x" * 2**20],
]


def fetched(pair, filter_, **options):
    """Assert that a find gives mongod's documents in _id order. Returns how many mongod read for the proxy."""
    by_id = [*options.get("sort", ()), ("_id", 1)]
    expected = outcome(pair.direct, filter_, ordered=True, **{**options, "sort": by_id})

    def run(comment):
        assert outcome(pair.proxied, filter_, ordered=True, comment=comment, **options) == expected, (filter_, options)
        pair.direct.find_one({"_id": {"$in": []}}, comment=comment)

    return pair.examined(run)


def counted(pair, filter_):
    """Assert that a count is mongod's. Returns how many documents mongod read for the proxy."""
    expected = pair.direct.count_documents(filter_)

    def run(comment):
        assert pair.proxied.count_documents(filter_, comment=comment) == expected, filter_

    return pair.examined(run)


def test_types_survive_and_sort_as_in_mongod(pair):
    documents = [raw(("_id", n), ("k", "a"), ("v", value)) for n, value in enumerate(KEPT * 3)]
    pair.load([*documents, raw(("_id", -1), ("k", "a"))], "k", "v").await_exact({"k": "a"})
    for projection in ({"v": 1}, {"v": True, "k": 1.0, "_id": 0}, {"_id": 1}):
        for options in ({}, {"sort": [("v", 1)]}, {"sort": [("k", -1), ("v", -1)], "skip": 7, "limit": 31}):
            assert fetched(pair, {"k": "a"}, projection=projection, **options) == 0


def test_values_that_the_cache_does_not_keep_are_fetched(pair):
    documents = (raw(("_id", n), ("k", n), ("v", value)) for n, value in enumerate(UNKEPT))
    pair.load(documents, "k", "v").await_exact({"k": 0})
    for n in range(len(UNKEPT)):
        assert fetched(pair, {"k": n}, projection={"v": 1}) == 1
        assert fetched(pair, {"k": n}, projection={"k": 1}) == 0


def test_results_come_in_the_order_of_every_kind_of_id(pair):
    ids = [
        *range(-3, 3),
        0.5,
        Int64(2**53 + 1),
        float(2**53),
        "",
        "a",
        "a\0",
        "b" * 20,
        "b" * 19 + "a",
        True,
        b"z",
        b"aa",
    ]
    ids += [ObjectId(), ObjectId("00" * 12), DatetimeMS(-1), DatetimeMS(1)]
    random.Random(0).shuffle(ids)
    pair.load(({"_id": id_, "k": 1} for id_ in ids), "k").await_exact({"k": 1})
    assert fetched(pair, {"k": 1}, projection={"k": 1}) == 0
    assert pair.agree(lambda c: c.find({"k": 1}, {"k": 1}).sort("_id", -1).limit(15).to_list())
    for other in (None, {"a": 1}):
        pair.proxied.insert_one({"_id": other, "k": 1})
        assert fetched(pair, {"k": 1}, projection={"k": 1}) > len(ids)


FIELDS = ["a", "u.x", "u.y", "u.v.w", "u.v.z", "b"]


def random_document(rng, names):
    def value(name):
        inner = {"u": "xyvq", "v": "wzq"}.get(name)
        return random_document(rng, inner) if inner and rng.random() < 0.8 else rng.choice([1, "s", None, 2.5])

    return {name: value(name) for name in rng.sample(names, rng.randint(0, len(names)))}


def test_fields_keep_their_order_and_nesting_under_writes(pair):
    rng = random.Random(0)
    pair.load(({"k": n % 7, **random_document(rng, "abuq")} for n in range(400)), "k", *FIELDS)
    for _ in range(6):
        for id_ in rng.sample(range(400), 40):
            fast(pair.proxied).replace_one({"_id": id_}, {**random_document(rng, "abuq"), "k": rng.randrange(7)})
        pair.await_exact({"k": 1})
        reads = []
        for _ in range(8):
            projection = dict.fromkeys(rng.sample([*FIELDS, "k"], rng.randint(1, 6)), 1) | {"_id": rng.randrange(2)}
            sort = [(name, rng.choice([1, -1])) for name in rng.sample(FIELDS, rng.randrange(3))]
            sort += [("_id", 1)] * bool(sort and major_version() > 6)  # In a fetch, its sort may scatter ties.
            filter_ = {"k": rng.choice([rng.randrange(7), {"$gt": 3}])}
            reads.append(fetched(pair, filter_, projection=projection, **({"sort": sort} if sort else {})))
        assert reads.count(0) > 4  # Compaction may move a value under a read, which is then fetched.


def test_repeated_names_are_left_to_mongod(pair):
    documents = [
        raw(("_id", 0), ("a", "x"), ("a", "y"), ("a", "y"), ("a", "y"), ("b", "z")),
        raw(("_id", 1), ("b", "z"), ("a", "y"), ("a", "x")),
        raw(("_id", 2), ("u", raw(("n", "x"), ("n", "y"))), ("b", "z")),
        raw(("_id", 3), ("u", [raw(("n", "x"), ("n", "y"))]), ("a", "y")),
        raw(("_id", 4), ("u", {"c": 1}), ("u", {"n": "y"})),
    ]
    pair.load(documents, "a", "b", "u.n")
    for field in ("a", "b", "u.n"):
        for condition in ("x", "y", "z", {"$ne": "y"}, {"$not": Regex("[xz]")}):
            pair.same({field: condition}, served=True, projection={"a": 1, "b": 1, "u.n": 1})
            counted(pair, {field: condition})


@pytest.fixture(scope="module")
def shop(direct, proxied):
    documents = ({"s": f"item {n}", "n": n % 50, "tags": ["a", "b", "c"][: n % 4], "other": n} for n in range(3000))
    both = Pair(direct, proxied).load(documents, "s", "n", "tags")
    both.await_exact({"n": 1})
    yield both
    both.discard()


@pytest.mark.parametrize(
    "filter_",
    [
        {"s": Regex("item")},
        {"s": Regex(r"^ITEM \d*7$", "i"), "n": {"$gt": 7, "$lt": 47.0}},
        {"s": {"$not": Regex("1")}, "tags": {"$ne": "c"}},
        {"$nor": [{"n": {"$in": [1, 2]}}, {"tags": {"$all": ["a", "b"]}}], "$comment": "x"},
        {"$or": [{"n": {"$nin": [3, Regex("3")]}}, {"s": "item 3"}], "n": {"$not": {"$gte": 40}}},
        {"s": "absent"},
    ],
    ids=repr,
)
def test_an_exact_count_reads_no_document(shop, filter_):
    assert counted(shop, filter_) == 0
    for paging in ({}, {"skip": 5}, {"limit": 7}, {"skip": 2995, "limit": 7}):
        served = None if paging.get("limit") and "skip" not in paging else True  # mongod may stop sooner.
        shop.agree(lambda c, paging=paging: c.count_documents(filter_, **paging), served)
        shop.agree(lambda c, paging=paging: c.database.command("count", c.name, query=filter_, **paging)["n"], served)
    shop.agree(lambda c: [d.raw for d in c.with_options(RAW).aggregate([{"$match": filter_}, {"$count": "total"}])])


def test_what_the_cache_cannot_judge_is_counted_by_mongod(shop):
    assert counted(shop, {"n": 1, "other": {"$lt": 500}}) == 60
    assert counted(shop, {"s": Regex(r"(\d)\1 "), "n": 2}) <= 60
    assert counted(shop, {"tags": {"$elemMatch": {"$ne": "a", "$in": ["a", "b"]}}, "n": 2}) == 30


@pytest.mark.parametrize(
    "command",
    [
        *(
            {"find": 1, "projection": {"s": 1}, name: value}
            for name in ("skip", "limit", "batchSize")
            for value in (-1, "1", 2.5)
        ),
        *(
            {"find": 1, "projection": projection}
            for projection in ({"s": 1, "s.t": 1}, {"s": 1, "n": 0}, {"_id": 0}, 1, {})
        ),
        *(
            {"find": 1, "projection": {"s": 1}, **more}
            for more in ({"sort": {"s": 2}}, {"singleBatch": 1}, {"apiVersion": "2"})
        ),
        *(
            {"find": 1, "projection": {"s": 1}, **more}
            for more in ({"apiStrict": True}, {"maxTimeMS": -1}, {"bogus": 1})
        ),
        *({"count": 1, name: value} for name in ("skip", "limit") for value in (-1, "1", 2.5)),
        *(
            {"aggregate": 1, "stages": [stage, {"$count": "n"}]}
            for stage in ({"$limit": 0}, {"$skip": -1}, {"$limit": "1"})
        ),
        *({"aggregate": 1, "stages": [{"$count": name}]} for name in ("$n", "a.b", "", "_id", 1)),
        {"aggregate": 1, "stages": [{"$group": {"_id": None, "n": {"$sum": 1.0}}}]},
    ],
    ids=repr,
)
def test_unusual_options_get_mongods_reply(shop, command):
    def run(collection):
        name, filter_, parts = next(iter(command)), {"s": "item 7"}, dict(command)
        pipeline = {"pipeline": [{"$match": filter_}, *parts.pop("stages", [])], "cursor": {}}
        parts |= {
            name: collection.name,
            **{"find": {"filter": filter_}, "count": {"query": filter_}}.get(name, pipeline),
        }
        reply = collection.database.command(parts)
        return bson.encode({key: reply.get(key) for key in ("cursor", "n", "ok")}), list(reply)

    shop.agree(run, served=None)


def test_a_lookup_gets_mongods_errors(pair, proxy, mongod):
    pair.load([{"k": True, "a": [1], "b": [2]}], "k", "a", "b").await_exact({"k": True})
    far = {"clusterTime": Timestamp(2**32 - 1, 1), "signature": {"hash": bytes(20), "keyId": Int64(0)}}
    with WireClient(proxy.port) as proxied, WireClient(mongod.port) as direct:
        for more in (
            *({}, {"$clusterTime": 5}, {"$clusterTime": far}, {"lsid": {"id": 1}}),
            *({"sort": {"_id": 1, "a": 1, "b": 1}}, {"filter": raw(("k", (0x08, b"\2")))}),
        ):
            command = {"find": pair.name, "filter": {"k": True}, "projection": {"k": 1}, **more, "$db": "test"}
            replies = [client.command(command) for client in (proxied, direct)]
            assert replies[0].get("code") == replies[1].get("code"), more
            assert bool(more) == ("code" in replies[0])


def test_a_lookup_never_reaches_mongod_even_with_an_index(pair):
    pair.direct.create_index("s")
    pair.load(({"s": f"v{n}", "n": n} for n in range(500)), "s", "n").await_exact({"n": 1})
    assert pair.same({"s": "v7"}, served=True, projection={"n": 1}) == [bson.encode({"_id": 7, "n": 7})]
    pair.direct.database.command("profile", 2)
    with pair.proxied.database.client.start_session() as session:
        assert pair.proxied.find_one({"n": {"$eq": 8.0}}, {"s": 1, "_id": 0}, session=session, comment="c") == {
            "s": "v8"
        }
        assert session.operation_time <= session.cluster_time["clusterTime"]
    pair.direct.database.command("profile", 0)
    assert not pair.direct.database.system.profile.count_documents(
        {"ns": pair.direct.full_name, "command.comment": "c"}
    )


WRITES = {
    "insert": lambda c: c.insert_one({"_id": 99, "s": "hit"}),
    "update": lambda c: c.update_one({"_id": 1}, {"$set": {"s": "miss"}}),
    "update that still matches": lambda c: c.update_one({"_id": 1.0}, {"$set": {"t": 5}}),
    "delete": lambda c: c.delete_one({"_id": 1}),
    "delete by another type": lambda c: c.delete_one({"_id": Int64(1)}),
    "delete by a decimal": lambda c: c.delete_one({"_id": Decimal128("1")}),
    "delete by filter": lambda c: c.delete_many({"t": {"$lt": 3}}),
    "delete by chance": lambda c: c.delete_one({"$where": "this.t == 2"}),
    "find and delete": lambda c: c.find_one_and_delete({"t": 2}, {"_id": 0}),
    "new type of _id": lambda c: c.replace_one({"_id": 1}, {"_id": 1.0, "s": "hit"}),
    "decimal _id": lambda c: c.replace_one({"_id": 1}, {"_id": Decimal128("1"), "s": "hit"}),
}


def check_hits(pair):
    for condition in ("hit", {"$ne": "miss"}):
        pair.same({"s": condition}, projection={"s": 1, "t": 1})
        pair.agree(lambda c, condition=condition: c.count_documents({"s": condition}), served=None)


@pytest.mark.parametrize("write", WRITES)
def test_a_write_counts_before_the_stream_reports_it_and_after(pair, direct, write, monkeypatch):
    monkeypatch.setattr(freshness, "CATCH_UP_SECONDS", 0.01)
    pair.load(({"s": "hit", "t": n} for n in range(9)), "s", "t").await_exact({"s": "hit"})
    with stalled_stream(direct):
        WRITES[write](fast(pair.proxied))
        check_hits(pair)
    monkeypatch.undo()
    pair.cache("s", consistency="strict")
    check_hits(pair)


@pytest.fixture(scope="module")
def standalone_clients(standalone):
    with ThreadedProxy(standalone.uri) as proxy, proxy.client() as proxied, standalone.client() as direct:
        yield direct, proxied


@pytest.mark.parametrize("write", WRITES)
def test_a_standalone_counts_every_write(standalone_clients, write):
    pair = Pair(*standalone_clients).load(({"s": "hit", "t": n} for n in range(9)), "s", "t")
    assert counted(pair, {"s": "hit"}) == 0
    WRITES[write](pair.proxied)
    check_hits(pair)
    pair.proxied.create_index("other")  # Reads wait until the cache has caught up with this.
    check_hits(pair)
    pair.discard()


def test_mongods_own_deletions_on_a_standalone_are_not_counted(standalone_clients):
    expiring, capped = Pair(*standalone_clients), Pair(*standalone_clients)
    capped.direct.database.create_collection(capped.name, capped=True, size=10_000, max=3)
    for pair in (expiring, capped):
        pair.load([{"s": "hit"}] * 3, "s")
    expiring.proxied.create_index("at", expireAfterSeconds=1)
    check_hits(expiring)
    expiring.direct.delete_one({})  # As the TTL monitor would.
    expiring.proxied.drop_indexes()
    capped.proxied.insert_one({"s": "miss"})
    for pair in (expiring, capped):
        assert pair.agree(lambda c: c.count_documents({"s": "hit"}), served=None) == 2
        pair.discard()


def test_a_count_never_shows_part_of_a_transaction(pair, direct, monkeypatch):
    """The first event names one document, which a later transaction swaps with another."""
    pair.load([{"s": "hit"}, {"s": "miss"}], "s").await_exact({"s": "hit"})
    mirror_type, counts = Mirror, []
    real = mirror_type._read_back

    async def swap_then_read(mirror, ids, at):
        if not counts:
            with direct.start_session() as session, session.start_transaction():
                for id_, value in enumerate(["miss", "hit"]):
                    pair.direct.update_one({"_id": id_}, {"$set": {"s": value}}, session=session)
        batches = await real(mirror, ids, at)
        counts.append(b"".join(batches).count(b"hit"))
        return batches

    monkeypatch.setattr(mirror_type, "_read_back", swap_then_read)
    pair.direct.update_one({"_id": 0}, {"$set": {"other": 1}})
    pair.cache("s", consistency="strict")
    assert pair.proxied.count_documents({"s": "hit"}) == 1
    assert counts[0] == 1


def test_patterns_that_pcre_gets_wrong_or_gives_up_on(pair):
    long = ["a" * 20_000, "a" * 16 + "c", "a e z " + "the lazy cat " * 200, "ab " * 1000]
    giving_up = ["^(a|b)*$", "^(?:a)*$", "^(a+)+b|c", "^.*a.*e.*z.*", r"^(\w+ ?)+$", "(?:){5000}a"]
    pair.load(({"s": subject} for subject in patterns.SUBJECTS), "s").await_exact({"s": "a"})
    for pattern, options in patterns.EXACT + patterns.INEXACT:
        condition = {"$regex": pattern, "$options": options}
        pair.agree(lambda c, condition=condition: c.count_documents({"s": condition}), served=None)
    pair.proxied.insert_many({"s": subject} for subject in long)
    pair.await_exact({"s": "a"})
    for pattern in giving_up:
        for condition in (Regex(pattern), {"$not": Regex(pattern)}):
            counted(pair, {"s": condition})
    assert counted(pair, {"s": Regex("lazy|ab ab")}) == 0


def test_random_patterns_count_as_in_mongod(pair):
    rng = random.Random(0)
    pair.load(({"s": "".join(rng.choices(patterns.ALPHABET, k=rng.randrange(7)))} for _ in range(900)), "s")

    @settings(max_examples=300)
    @given(patterns.patterns, patterns.options, st.booleans())
    def check(pattern, options, negated):
        condition = {"$regex": pattern, "$options": options}
        filter_ = {"s": {"$not": condition} if negated else condition}
        assert outcome(pair.proxied, filter_, projection={"s": 1}) == outcome(pair.direct, filter_, projection={"s": 1})

    check()
    assert pair.status()["served"] > 120
