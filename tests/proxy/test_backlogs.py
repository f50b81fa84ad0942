"""The change stream gets past more of the oplog than mongod can read for it in one answer."""

import time

import pytest

from harness.mongod import failing_for_proxy, replica_set, stalled_stream
from harness.oracle import Pair
from harness.proxy import ThreadedProxy
from harness.waiting import eventually
from harness.writes import NEW, fast, old_documents
from hotfield.proxy.feeds import events, stream
from hotfield.proxy.mirror.mirror import Mirror
from hotfield.proxy.mirror.source import Source

IMPORTED = 150_000
READ_AHEAD = "internalDocumentSourceCursorBatchSizeBytes=16384"  # Scaled down as the time limits are.
SLOW = {"blockConnection": True, "blockTimeMS": 1000}


@pytest.fixture
def pairs(tmp_path, monkeypatch):
    """One that is cached, and one that is not. No other proxy follows their mongod."""
    monkeypatch.setattr(stream, "_BEHIND_SECONDS", 0.2)
    monkeypatch.setattr(stream, "_BATCH_EVENTS", 100)
    with (
        replica_set(tmp_path, f"--setParameter={READ_AHEAD}") as (server,),
        server.client() as direct,
        ThreadedProxy(server.uri) as proxy,
        proxy.client() as client,
    ):
        yield Pair(direct, client).load(old_documents(), "s"), Pair(direct, client)


def test_an_import_stops_neither_the_other_caches_nor_its_own(pairs, monkeypatch):
    (cached, imported), counts, parse = pairs, [], events.parse
    monkeypatch.setattr(events, "parse", lambda batch: counts.append(len(found := parse(batch))) or found)
    monkeypatch.setattr(stream, "_SILENCE_SECONDS", 0.4)
    with failing_for_proxy(cached.direct.database.client, ["getMore"], **SLOW):
        imported.direct.insert_many({"_id": n, "s": "old"} for n in range(IMPORTED))
        cached.direct.update_one({"_id": 3}, {"$set": {"s": "new"}})
        imported.cache("s", wait=False)
    eventually(lambda: imported.status()["state"] == "ready", 60)
    monkeypatch.undo()
    imported.proxied.update_one({"s": "old"}, {"$set": {"s": "new"}})
    eventually(lambda: cached.status()["lagMillis"] == 0)
    assert (cached.ids(NEW), cached.status()["loads"], imported.ids(NEW)) == ([3], 1, [0])
    assert sum(counts) < IMPORTED / 10


def test_one_long_wait_for_events_is_no_failure(pairs, caplog):
    cached, other = pairs
    with failing_for_proxy(cached.direct.database.client, ["getMore"], {"times": 1}, **SLOW):
        cached.direct.update_one({"_id": 3}, {"$set": {"s": "new"}})
        other.load([{"s": "new"}], "s")
    assert (cached.ids(NEW), other.ids(NEW)) == ([3], [0])
    assert "broke" not in caplog.text


def test_old_changes_are_read_back_as_they_are_now(pair, direct, monkeypatch):
    """At their own time, mongod would step over every later insert again for each batch."""
    levels, by_id = [], Source.by_id
    pair.load(old_documents(), "s")
    monkeypatch.setattr(stream, "_BATCH_EVENTS", 1)
    monkeypatch.setattr(stream, "_LATE_SECONDS", 0)
    monkeypatch.setattr(Source, "by_id", lambda *given: levels.append(given[2]["level"]) or by_id(*given))
    pair.direct.update_one({"_id": 0}, {"$set": {"s": "new"}})
    eventually(lambda: levels)
    with stalled_stream(direct):
        levels.clear()
        fast(pair.proxied).update_many({"_id": {"$lt": 5}}, {"$set": {"s": "new one"}})
        time.sleep(1)
        fast(pair.proxied).update_many({"_id": 5}, {"$set": {"s": "new"}})
    assert pair.ids(NEW) == [0, 1, 2, 3, 4, 5]
    assert levels[0] == "majority"


def test_a_cache_with_values_from_after_the_stream_is_not_fresh(pair, monkeypatch, real_deadlines):
    mirrors, apply = [], Mirror.apply
    pair.load(old_documents(), "s")
    monkeypatch.setattr(Mirror, "apply", lambda mirror, changes: mirrors.append(mirror) or apply(mirror, changes))
    pair.direct.update_one({"_id": 0}, {"$set": {"s": "new"}})
    eventually(lambda: mirrors and pair.report(NEW).get("candidates") == 1)
    mirrors[0].read_until = 1 << 63
    eventually(lambda: pair.status()["lagMillis"] > 1000)
    assert len(pair.same(NEW, served=False)) == 1
    mirrors[0].read_until = 0
    eventually(lambda: pair.status()["lagMillis"] == 0)
