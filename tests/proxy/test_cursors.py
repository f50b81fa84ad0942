"""Results that the proxy holds, or fetches in parts, come through ordinary cursors."""

import time

import pytest
from bson import Decimal128, Int64, Regex
from pymongo import CursorType
from pymongo.errors import CursorNotFound, OperationFailure

from harness.oracle import outcome
from hotfield.proxy.commands import cursors
from hotfield.proxy.reads import fetched

HITS = {"s": Regex("hit")}
WAYS = pytest.mark.parametrize("projection", [{"s": 1}, None], ids=["held", "fetched in parts"])


@pytest.fixture
def pair(pair, monkeypatch):
    monkeypatch.setattr(fetched, "MAX_IDS", 300)
    documents = ({"_id": n * 7919 % 2000, "s": "miss" if n % 3 else "hit", "n": n} for n in range(2000))
    pair.load(documents, "s").await_exact(HITS)
    return pair


@WAYS
@pytest.mark.parametrize("options", [{}, {"batch_size": 7}, {"cursor_type": CursorType.EXHAUST}], ids=repr)
def test_every_document_comes_once_and_in_order(pair, projection, options):
    pair.proxied.update_one({"_id": 0.0}, {"$set": {"s": "hit again"}})
    for _ in range(2):
        found = outcome(pair.proxied, HITS, ordered=True, projection=projection, **options)
        assert found == outcome(pair.direct, HITS, ordered=True, projection=projection, sort=[("_id", 1)])
        pair.await_exact(HITS)
    assert pair.status()["served"] == 2 or "cursor_type" in options


def test_parts_with_no_match_are_passed_over_and_counts_are_summed(pair):
    filter_ = {**HITS, "n": {"$in": [3, 1500, 1998]}}
    assert len(pair.same(filter_, served=True)) == 3
    assert pair.agree(lambda c: c.count_documents({**HITS, "n": {"$mod": [2, 0]}}, skip=4)) == 330
    pair.same(filter_, served=False, sort=[("n", 1)])


def test_batches_stay_under_the_message_limit(pair):
    pair.proxied.insert_many({"s": f"{n} hit " + "x" * 900_000} for n in range(40))
    pair.await_exact(HITS)
    assert len(pair.same({"s": Regex("hit x")}, served=True, projection={"s": 1})) == 40


def opened(pair, session, projection):
    command = {"find": pair.name, "filter": HITS, "projection": projection or {}, "batchSize": 2}
    cursor = pair.proxied.database.command(command, session=session)["cursor"]
    assert (len(cursor["firstBatch"]), cursor["ns"]) == (2, pair.proxied.full_name)
    return cursor["id"]


def more(client, pair, cursor_id, session, **options):
    return client.test.command({"getMore": cursor_id, "collection": pair.name, **options}, session=session)["cursor"]


@WAYS
def test_a_cursor_belongs_to_its_session_and_can_be_killed(pair, proxied, direct, projection):
    def open_in_mongod():
        return direct.admin.aggregate(
            [{"$currentOp": {"idleCursors": True}}, {"$match": {"ns": pair.direct.full_name, "type": "idleCursor"}}]
        ).to_list()

    with proxied.start_session() as session, proxied.start_session() as other:
        cursor_id = opened(pair, session, projection)
        with pytest.raises(CursorNotFound):
            more(proxied, pair, cursor_id, other)
        batch = more(proxied, pair, cursor_id, session, batchSize=3)
        assert (len(batch["nextBatch"]), batch["id"]) == (3, cursor_id)
        killed = proxied.test.command("killCursors", pair.name, cursors=[Int64(5), cursor_id])
        assert (killed["cursorsKilled"], killed["cursorsNotFound"]) == ([cursor_id], [5])
        with pytest.raises(CursorNotFound):
            more(proxied, pair, cursor_id, session)
    assert not open_in_mongod()


def test_a_cursor_takes_what_mongods_does_and_ends_with_its_session(pair, proxied):
    with proxied.start_session() as session:
        cursor_id = opened(pair, session, {"s": 1})
        for size in (2.5, Decimal128("2"), Int64(2)):
            assert len(more(proxied, pair, cursor_id, session, batchSize=size)["nextBatch"]) == 2
        for options in ({"bogus": 1}, {"batchSize": -1}, {"apiVersion": "1"}, {"maxTimeMS": 5}):
            with pytest.raises(OperationFailure):
                more(proxied, pair, cursor_id, session, **options)
        assert more(proxied, pair, cursor_id, session, batchSize=1)["id"] == cursor_id
        proxied.admin.command("killSessions", [session.session_id])
        with pytest.raises(CursorNotFound):
            more(proxied, pair, cursor_id, session)


def test_an_idle_cursor_expires(pair, proxied, monkeypatch):
    monkeypatch.setattr(cursors, "SESSION_IDLE_SECONDS", 0.05)
    with proxied.start_session() as session:
        cursor_id = opened(pair, session, {"s": 1})
        time.sleep(0.3)
        with pytest.raises(CursorNotFound):
            more(proxied, pair, cursor_id, session)


@WAYS
def test_with_no_room_for_a_cursor_mongod_keeps_it(pair, projection, monkeypatch):
    monkeypatch.setattr(cursors, "MAX_CURSORS", 0)
    assert len(pair.same(HITS, served=False, projection=projection)) == 667


def test_a_drop_between_parts_is_an_error_and_not_a_short_result(pair, proxied):
    with proxied.start_session() as session:
        cursor_id = opened(pair, session, None)
        assert len(more(proxied, pair, cursor_id, session)["nextBatch"]) == 28
        pair.proxied.drop()
        with pytest.raises(OperationFailure) as failure:
            more(proxied, pair, cursor_id, session)
    assert failure.value.details["codeName"] == "QueryPlanKilled"


def test_a_cursor_that_the_proxy_holds_outlives_a_drop(pair):
    cursor = pair.proxied.find(HITS, {"s": 1})
    next(cursor)
    pair.proxied.drop()
    assert len(cursor.to_list()) == 666
