"""The change stream gets past more of the oplog than mongod can read for it in one answer."""

import pytest

from harness.mongod import failing_for_proxy, replica_set
from harness.oracle import Pair
from harness.proxy import ThreadedProxy
from harness.waiting import eventually
from harness.writes import NEW, old_documents
from hotfield.proxy.feeds import events, stream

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
