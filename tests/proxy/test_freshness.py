"""A read sees every write that the proxy has acknowledged, and any other within a second."""

import time
from concurrent.futures import ThreadPoolExecutor

import pytest
from bson import Regex

from harness.mongod import failing_for_proxy, major_version, stalled_stream
from harness.waiting import eventually
from harness.writes import NEW, WRITES, fast, old_documents
from hotfield.proxy.feeds import feed, freshness, replica_set, stream


@pytest.fixture
def pair(pair):
    return pair.load(old_documents(), "s")


@pytest.mark.parametrize("write", WRITES)
def test_a_write_is_seen_at_once_by_another_client(pair, proxy, write):
    with proxy.client() as writer:
        WRITES[write](fast(writer.test[pair.name]))
        found = list(pair.proxied.find(NEW))
    assert len(found) == pair.direct.count_documents(NEW) > 0
    assert pair.status()["served"] >= 1 or write == "applyOps"


def test_a_write_whose_reply_gives_no_time_is_seen(pair, monkeypatch):
    monkeypatch.setattr(replica_set, "_TIME_TAG", b"absent")
    for n in range(3):
        fast(pair.proxied).insert_one({"s": "new"})
        assert len(pair.same(NEW, served=True)) == n + 1


def test_an_unacknowledged_write_is_seen_on_its_own_connection(pair, proxy):
    with proxy.client(maxPoolSize=1, w=0) as client:
        collection = client.test[pair.name]
        for n in range(20):
            collection.update_one({"k": n}, {"$set": {"s": "new"}}) if n % 5 == 0 else collection.insert_one(
                {"s": "new"}
            )
            assert len(list(collection.find(NEW))) == n + 1


def test_writes_sent_straight_to_mongod_appear_within_a_second(pair, real_deadlines):
    fast(pair.direct).update_many({"k": {"$lt": 3}}, {"$set": {"s": "new"}})
    time.sleep(feed.MAX_LAG_SECONDS)
    assert len(pair.same(NEW)) == 3
    pair.await_serving(NEW)


@pytest.mark.skipif(major_version() > 6, reason="later servers report it")
def test_a_direct_apply_ops_is_not_seen(pair):
    pair.cache("s", consistency="strict")
    WRITES["applyOps"](pair.direct)
    assert (len(pair.direct.find(NEW).to_list()), len(pair.proxied.find(NEW).to_list())) == (1, 0)


def test_named_ids_are_served_without_waiting_for_the_stream(pair, direct, monkeypatch):
    monkeypatch.setattr(freshness, "CATCH_UP_SECONDS", 0.1)
    with stalled_stream(direct):
        fast(pair.proxied).update_one({"_id": 1}, {"$set": {"s": "new"}})
        fast(pair.proxied).update_many({}, {"$inc": {"k": 1}})  # No cached field changes.
        assert pair.ids(NEW) == [1]
        fast(pair.proxied).update_one({"k": 3}, {"$set": {"s": "new"}})
        assert pair.ids(NEW, served=False) == [1, 2]
        assert pair.report(NEW)["reason"] == "behind"
    pair.await_serving(NEW)
    assert pair.ids(NEW) == [1, 2]


def test_a_small_collection_does_not_wait_for_a_write_to_be_committed(pair, direct, monkeypatch):
    for name, value in [("QUICK_SCAN_DOCUMENTS", 1000), ("MAX_LAG_SECONDS", 600), ("CATCH_UP_SECONDS", 600)]:
        monkeypatch.setattr(feed if name == "MAX_LAG_SECONDS" else freshness, name, value)
    pair.proxied.update_one({"k": 1}, {"$set": {"s": "new"}})
    assert pair.ids(NEW) == [1]
    with stalled_stream(direct):
        fast(pair.proxied).update_one({"k": 2}, {"$set": {"s": "new"}})
        assert pair.ids(NEW, served=False) == [1, 2]


def test_a_stalled_stream_stops_the_cache_answering(pair, direct, real_deadlines):
    with stalled_stream(direct):
        fast(pair.direct).insert_one({"s": "new"})
        time.sleep(feed.MAX_LAG_SECONDS)
        assert len(pair.same(NEW, served=False)) == 1
        assert pair.status()["lagMillis"] >= 1000
    pair.await_serving(NEW)


def test_strict_sees_writes_that_went_round_at_once(pair):
    pair.cache("s", consistency="strict")
    for n in range(5):
        fast(pair.direct).insert_one({"s": "new"})
        assert len(pair.same(NEW, served=True)) == n + 1


def test_eventual_never_waits(pair, direct):
    pair.cache("s", consistency="eventual")
    with stalled_stream(direct):
        fast(pair.proxied).update_one({"k": 3}, {"$set": {"s": "new"}})
        assert list(pair.proxied.find(NEW)) == []
    eventually(lambda: list(pair.proxied.find(NEW)))


def test_a_causal_session_sees_its_direct_writes(pair, direct, proxied):
    with direct.start_session() as writing, proxied.start_session() as reading:
        fast(pair.direct).insert_one({"s": "new"}, session=writing)
        reading.advance_cluster_time(writing.cluster_time)
        reading.advance_operation_time(writing.operation_time)
        assert len(list(pair.proxied.find(NEW, session=reading))) == 1
    assert pair.status()["served"] == 1


def test_finds_do_not_wait_for_events_that_will_never_come(pair):
    pair.proxied.update_one({"k": 1}, {"$set": {"s": "new"}})
    pair.proxied.database.elsewhere.insert_one({})
    assert pair.ids(NEW) == [1]
    pair.proxied.update_one({"k": 1}, {"$set": {"s": "new"}})
    pair.proxied.database.elsewhere.insert_one({})
    assert pair.proxied.find_one_and_update({"k": -1}, {"$set": {"s": "new"}}) is None
    assert pair.ids(NEW) == [1]


def test_a_transaction_appears_whole(pair, direct, monkeypatch):
    monkeypatch.setattr(stream, "_BATCH_EVENTS", 100)
    sparse = {"s": Regex("new .*0$")}

    def commit():
        with direct.start_session() as session, session.start_transaction():
            pair.direct.insert_many(({"s": f"new {n}"} for n in range(5000)), session=session)

    seen = set()
    with ThreadPoolExecutor() as pool:
        committed = pool.submit(commit)
        eventually(lambda: seen.add(pair.report(sparse)["candidates"]) or 500 in seen)
        committed.result()
    assert seen <= {0, 500}


def test_dropping_the_cache_releases_a_waiting_find(pair, direct, monkeypatch):
    monkeypatch.setattr(freshness, "CATCH_UP_SECONDS", 200)
    monkeypatch.setattr(feed, "MAX_LAG_SECONDS", 200)
    with ThreadPoolExecutor() as pool, stalled_stream(direct):
        fast(pair.proxied).update_one({"k": 3}, {"$set": {"s": "new"}})
        waiting = pool.submit(lambda: list(pair.proxied.find(NEW)))
        time.sleep(0.3)
        assert not waiting.done()
        dropped = pool.submit(pair.proxied.database.command, "cacheDrop", pair.name)
        assert len(waiting.result(timeout=10)) == 1
    dropped.result()


@pytest.mark.parametrize("reinsert", [True, False])
def test_one_id_updated_deleted_and_reinserted_while_the_stream_is_cut(pair, direct, reinsert):
    with failing_for_proxy(direct, ["getMore", "aggregate"], closeConnection=True):
        pair.direct.update_one({"_id": 1}, {"$set": {"s": "passing"}})
        pair.direct.delete_one({"_id": 1})
        if reinsert:
            pair.direct.insert_one({"_id": 1, "s": "new"})
        time.sleep(0.3)
    pair.cache("s", consistency="strict")  # A getMore that was under way may have brought only the first write.
    for value in ("old 1", "passing"):
        eventually(lambda value=value: pair.report({"s": value}).items() >= NOTHING.items())
    assert pair.ids(NEW) == ([1] if reinsert else [])
    assert (pair.status()["documents"], pair.status()["loads"]) == (199 + reinsert, 1)


NOTHING = {"served": True, "reason": "cached", "covered": False, "candidates": 0}


@pytest.mark.parametrize("how", ["$out", "rename", "drop"])
def test_a_replaced_collection_is_never_answered_from_old_rows(pair, how):
    other = fast(pair.proxied.database[f"{pair.name}_other"])
    other.insert_one({"_id": "z", "s": "new"})
    if how == "$out":
        other.aggregate([{"$out": pair.name}])
    elif how == "rename":
        other.rename(pair.name, dropTarget=True)
    else:
        fast(pair.proxied).drop()
        fast(pair.proxied).insert_one({"_id": "z", "s": "new"})
    assert pair.ids(NEW, served=None) == ["z"]
    pair.await_serving(NEW)
    assert pair.ids(NEW) == ["z"]
    assert pair.status()["documents"] == 1


def test_a_collection_that_becomes_a_view_is_forwarded(pair):
    pair.proxied.rename(f"{pair.name}_real")
    pair.proxied.database.command("create", pair.name, viewOn=f"{pair.name}_real", pipeline=[{"$set": {"s": "new"}}])
    assert len(pair.same(NEW, served=False)) == 200
    eventually(lambda: "is a view" in pair.status().get("problem", ""))


def test_writes_during_a_load_are_not_lost(pair, direct):
    pair.direct.insert_many({"_id": n, "t": "old"} for n in range(200, 4000))
    with failing_for_proxy(direct, ["getMore"], blockConnection=True, blockTimeMS=300):
        pair.cache("t", wait=False)
        eventually(lambda: 0 < pair.status()["documents"] < 4000 or pair.status()["state"] == "ready")
        pair.direct.update_many({"_id": {"$in": [1, 3999]}}, {"$set": {"t": "new"}})
        pair.direct.delete_one({"_id": 2})
    pair.cache("t", consistency="strict")
    assert pair.ids({"t": "new"}) == [1, 3999]
    assert pair.status()["documents"] == 3999


def test_a_load_that_is_cut_off_starts_again(pair, direct):
    pair.direct.insert_many({"_id": id_, "t": "new"} for id_ in ["a", 2.5, {"k": 1}, b"b", True])
    pair.direct.insert_many({"_id": n} for n in range(200, 3000))
    with failing_for_proxy(direct, ["getMore"], closeConnection=True, namespace=pair.direct.full_name):
        pair.cache("t", wait=False)
        eventually(lambda: pair.status()["state"] == "suspended")
        assert len(pair.same({"t": "new"}, served=False)) == 5
    pair.await_serving({"t": "new"})
    assert len(pair.same({"t": "new"}, served=True)) == 5
    assert pair.status()["documents"] == 3005


def test_compaction_runs_in_the_background(pair):
    for n in range(30):
        pair.proxied.update_many({}, {"$set": {"s": f"{n} {'-' * 1000}"}})
        assert len(pair.same({"s": Regex(f"^{n} ")}, served=True, projection={"_id": 1})) == 200
    # 6 MB were written and 200 kB are alive. The row table keeps the size of its busiest moment, some 250 kB.
    eventually(lambda: pair.status()["bytes"] < 700 * 1000)
