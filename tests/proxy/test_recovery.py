"""Nothing stops a cache for good, and while it recovers its finds are forwarded."""

import asyncio
import contextlib
import shutil
import threading
import time

import pytest
from bson import DatetimeMS, Regex
from pymongo.errors import OperationFailure

from harness.mongod import failing_for_proxy, replica_set
from harness.oracle import Pair, raw, raw_string
from harness.proxy import ThreadedProxy
from harness.waiting import eventually
from harness.writes import NEW, fast, old_documents
from hotfield.cache.documents.store import DocumentStore
from hotfield.proxy.mirror.mirror import Mirror
from hotfield.proxy.plans.query import Query


def test_huge_documents_and_odd_bson_pass_through_the_feed(pair):
    pair.load(old_documents(), "s", "deep.a")
    deep = {}
    for _ in range(90):
        deep = {"a": [deep]} if len(str(deep)) < 200 else {"a": deep}
    fast(pair.proxied).insert_one({"_id": "huge", "s": "x" * 15_000_000})
    fast(pair.proxied).update_one({"k": None}, {"$set": {"s": "y" * 15_000_000 + "new"}})  # Its whole event is 30 MB.
    fast(pair.proxied).insert_many(
        [
            {"_id": "many", "s": ["new", *range(300_000)], "deep": deep},
            raw(("_id", raw_string(b"\xfe")), ("s", raw_string(b"\xff")), ("s", "new"), ("", {"$x": 1, "a.b": 2})),
        ]
    )
    eventually(lambda: pair.status()["documents"] == 203 and pair.status()["lagMillis"] == 0)
    assert len(pair.same(NEW, served=True, projection={"_id": 1})) == 2
    assert pair.status()["loads"] == 1


def test_an_event_too_large_for_the_stream_costs_one_reload(pair):
    pair.load(old_documents(), "s")
    pair.direct.insert_many([{"_id": "x" * (6 << 20)}, {"_id": "z", "s": "new"}])
    eventually(lambda: pair.status()["loads"] == 2)
    assert pair.ids(NEW) == ["z"]


def test_collection_options_may_hold_any_value(pair):
    validator = {"d": {"$not": {"$gt": DatetimeMS(8_640_000_000_000_000)}}, "t": raw(("$ne", raw_string(b"\xff")))}
    pair.direct.database.command("create", pair.name, validator=validator)
    assert pair.load([{"s": "new"}], "s").ids(NEW) == [0]


def test_a_load_whose_cancellation_is_lost_never_serves(pair, monkeypatch):
    reached, real_finish = threading.Event(), Mirror._put_all

    async def deaf_once(mirror, store, batches):
        await real_finish(mirror, store, batches)
        if not reached.is_set():
            reached.set()
            with contextlib.suppress(asyncio.CancelledError):
                await asyncio.sleep(30)

    monkeypatch.setattr(Mirror, "_put_all", deaf_once)
    pair.load(old_documents(), "s", wait=False)
    assert reached.wait(20)
    pair.direct.drop()
    status = pair.cache("s")
    assert (status["documents"], status["loads"]) == (0, 1)


def test_a_quiet_cache_outlives_the_oplog_and_reloads_once_when_history_is_lost(tmp_path):
    with (
        replica_set(tmp_path, "--oplogSize", "1", "--syncdelay", "1") as (server,),
        ThreadedProxy(server.uri) as proxy,
        proxy.client() as proxied,
        server.client() as direct,
    ):
        pair = Pair(direct, proxied).load(old_documents(), "s")

        def roll_oplog_over():
            now = direct.admin.command("ping")["operationTime"]

            def fill():
                direct.test.filler.insert_one({"x": "x" * 50_000})
                return direct.local.oplog.rs.find_one()["ts"] > now

            eventually(fill, 60)

        roll_oplog_over()
        pair.await_serving(NEW)
        with failing_for_proxy(direct, ["getMore"], {"times": 1}, closeConnection=True):
            time.sleep(0.5)
        pair.await_serving(NEW)
        assert pair.status()["loads"] == 1

        with failing_for_proxy(direct, ["getMore", "aggregate"], errorCode=6):
            time.sleep(0.3)
            pair.direct.insert_one({"_id": "z", "s": "new"})
            roll_oplog_over()
            time.sleep(1)
            assert pair.ids(NEW, served=False) == ["z"]
        pair.await_serving(NEW)
        assert pair.ids(NEW) == ["z"]
        assert pair.status()["loads"] == 2


def test_a_mongod_restored_from_a_backup_is_read_afresh(tmp_path):
    with (
        replica_set(tmp_path) as (server,),
        ThreadedProxy(server.uri) as proxy,
        proxy.client(retryReads=True) as client,
    ):
        pair = Pair(client, client).load([{"s": "new"}], "s")
        server.stop()
        shutil.copytree(server.folder, tmp_path / "backup", ignore=shutil.ignore_patterns("diagnostic.data"))
        server.start()
        eventually(lambda: pair.proxied.find_one({"_id": 0}))
        pair.proxied.delete_one({"_id": 0})
        eventually(lambda: pair.status()["state"] == "ready" and pair.status()["documents"] == 0)
        server.kill()
        server.folder = tmp_path / "backup"
        server.start()
        assert len(pair.proxied.find(NEW).to_list()) == 1
        pair.await_serving(NEW)
        assert len(pair.proxied.find(NEW).to_list()) == 1


@pytest.mark.parametrize("part", ["query.parse_filter", "lookup.rows_equal_to"])
def test_a_fault_on_the_event_loop_costs_only_speed(pair, monkeypatch, faults, part):
    pair.load(old_documents(), "s").await_exact({"s": "old 1"})
    monkeypatch.setattr(f"hotfield.proxy.plans.{part}", lambda *_: 1 / 0)
    options = {"projection": {"s": 1}} if part.startswith("lookup") else {}
    assert len(pair.same({"s": "old 1"}, served=False, **options)) == 1
    assert "ZeroDivisionError" in faults.pop()


def test_a_fault_in_the_cache_costs_only_speed(pair, monkeypatch, faults):
    def broken(*_, **__):
        raise RuntimeError("a bug")

    pair.load(old_documents(), "s")
    with monkeypatch.context() as patch:
        patch.setattr(Query, "find", broken)
        assert pair.ids({"s": "old 1"}, served=False) == [1]
        patch.setattr(DocumentStore, "put", broken)
        pair.proxied.insert_one({"_id": "z", "s": "new"})
        eventually(lambda: pair.status()["state"] == "suspended")
        assert pair.ids(NEW, served=False) == ["z"]
    pair.await_serving(NEW)
    assert pair.ids(NEW) == ["z"]
    assert all("a bug" in fault for fault in faults)
    faults.clear()


def streams_of(direct, pair):
    """How many events each open stream that watches the collection has given."""
    operations = direct.admin.aggregate([{"$currentOp": {"idleCursors": True}}, {"$match": {"cursor.tailable": True}}])
    return [one["cursor"]["nDocsReturned"] for one in operations if pair.name in str(one["cursor"])]


def test_many_caches_share_one_stream_that_ignores_other_collections(direct, proxied, new_pair):
    pairs = [new_pair().load([{"s": "old"}], "s", wait=False) for _ in range(50)]
    eventually(lambda: {cache["state"] for cache in proxied.admin.command("cacheStatus")["caches"]} == {"ready"}, 60)
    (before,) = eventually(lambda: len(found := streams_of(direct, pairs[0])) == 1 and found)
    proxied.test.uncached_bulk.insert_many({"n": n} for n in range(5000))
    pairs[7].proxied.update_many({}, {"$set": {"s": "new"}})
    assert pairs[7].ids(NEW) == [0]
    eventually(lambda: all(streams_of(direct, one) == [before + 1] for one in (pairs[0], pairs[7], pairs[-1])))


def test_a_proxy_that_stops_while_it_reopens_its_stream_leaves_no_cursor(tmp_path):
    with replica_set(tmp_path) as (server,), server.client() as direct, ThreadedProxy(server.uri) as proxy:
        with proxy.client() as client:
            kept, dropped = (Pair(direct, client).load([{"s": "old"}], "s") for _ in range(2))
            eventually(lambda: len(streams_of(direct, kept)) == 1)
            slow = {"failCommands": ["aggregate"], "appName": "hotfield", "blockConnection": True, "blockTimeMS": 400}
            entered = direct.admin.command("configureFailPoint", "failCommand", mode="alwaysOn", data=slow)["count"]
            client.test.command("cacheDrop", dropped.name)
        direct.admin.command("waitForFailPoint", "failCommand", timesEntered=entered + 1, maxTimeMS=20_000)
        proxy.stop()
        time.sleep(0.5)
        eventually(lambda: not streams_of(direct, kept), 5)


def megabytes(count):
    return ({"s": f"{n} " + "x" * 1000} for n in range(count * 1000))


def test_max_memory_refuses_and_suspends(mongod, direct):
    limit = 12_000_000
    with ThreadedProxy(mongod.uri, max_memory=limit) as proxy, proxy.client() as client:
        budget, peak = proxy.parts.catalog.budget, []
        charge = budget.charge
        budget.charge = lambda size: peak.append(charge(size)) or peak[-1]
        small, growing, large = (Pair(direct, client) for _ in range(3))
        small.load(({"t": "x" * 20_000, **document} for document in megabytes(1)), "s")
        growing.load(megabytes(1), "s")

        with pytest.raises(OperationFailure, match="does not fit in --max-memory") as refusal:
            large.load(megabytes(13), "s")
        assert refusal.value.details["codeName"] == "ExceededMemoryLimit"
        assert large.status() is None
        with pytest.raises(OperationFailure, match="does not fit"):
            small.cache("t")
        assert small.cache("s")["fields"] == ["s"]

        growing.proxied.insert_many(megabytes(13))
        eventually(lambda: "does not fit" in growing.status().get("problem", ""))
        assert len(growing.same({"s": Regex("^12 ")}, served=False)) == 2
        assert small.ids({"s": Regex("^12 ")}) == [12]

        growing.proxied.delete_many({"_id": {"$type": "objectId"}})
        assert growing.cache("s")["documents"] == 1000
        assert 0 < max(peak) <= limit
        for pair in (small, growing, large):
            pair.discard()
        eventually(lambda: budget.used == 0)


def test_long_ids_do_not_overflow_a_batch_of_events(pair):
    pair.load([{"s": "old"}], "s")
    pair.direct.insert_many({"_id": f"{n}{'-' * 500_000}", "s": "new"} for n in range(40))
    eventually(lambda: pair.status()["documents"] == 41, 60)
    assert pair.status()["loads"] == 1
