"""With no change stream, the cache follows the writes that pass through the proxy."""

import contextlib
import datetime
import time
from concurrent.futures import ThreadPoolExecutor

import pytest
from bson import Regex
from pymongo.errors import AutoReconnect, OperationFailure

from harness.cable import Cable
from harness.mongod import Mongod
from harness.oracle import Pair
from harness.proxy import ThreadedProxy
from harness.waiting import eventually
from harness.writes import NEW, WRITES, old_documents
from hotfield.proxy.feeds import gate, selection
from hotfield.proxy.feeds import standalone as feed

RELOADING = {"insert with no _id", "update at random", "$merge", "$merge in a getMore", "applyOps"}
RELOADING |= {"$merge into the database named by nothing", "update with constants", "upsert with a w that rounds to 0"}


@pytest.fixture(scope="module")
def direct(standalone):
    with standalone.client() as client:
        yield client


@pytest.fixture(scope="module")
def proxy(standalone):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(feed, "_RECOUNT_SECONDS", 0.3)
        with ThreadedProxy(standalone.uri) as running:
            yield running


@pytest.fixture(scope="module")
def proxied(proxy):
    with proxy.client(retryWrites=True) as client:  # The driver must see that it cannot retry here.
        yield client


@pytest.fixture
def pair(pair):
    return pair.load(old_documents(), "s")


def settled(pair):
    """Wait until the cache holds just what the collection does. Returns how often it has loaded."""
    old = {"s": Regex("old")}

    def caught_up():
        counts = [(pair.report(query)["candidates"], pair.direct.count_documents(query)) for query in (NEW, old)]
        return all(ours == theirs for ours, theirs in counts) and pair.status()["state"] == "ready"

    eventually(caught_up)
    return pair.status()["loads"]


@pytest.mark.parametrize("write", [name for name in WRITES if name != "transaction"])
def test_a_write_is_seen_at_once_by_another_client(pair, proxy, write):
    with proxy.client() as writer:
        WRITES[write](writer.test[pair.name])
    assert pair.same(NEW, served=None if write in RELOADING else True)
    assert (settled(pair) > 1) == (write in RELOADING)


@pytest.mark.parametrize("write", ["insert", "update by filter", "upsert from the filter", "replace", "large insert"])
def test_an_unacknowledged_write_is_followed(pair, proxy, write):
    with proxy.client(maxPoolSize=1, w=0) as client:
        WRITES[write](client.test[pair.name])
        assert len(list(client.test[pair.name].find(NEW))) == pair.direct.count_documents(NEW) > 0
    assert settled(pair) == 1


def test_deletes_are_followed(pair):
    pair.proxied.delete_one({"_id": 1})
    pair.proxied.delete_one({"k": {"$gt": 100}})
    pair.proxied.delete_many({"k": {"$mod": [7, 0]}})
    pair.proxied.find_one_and_delete({"k": 2})
    assert settled(pair) == 1
    assert pair.status()["documents"] == pair.direct.count_documents({}) == 168


def test_a_write_too_wide_to_follow_reloads(pair, monkeypatch):
    monkeypatch.setattr(selection, "MAX_SELECTED", 50)
    pair.proxied.update_many({}, {"$set": {"s": "new"}})
    assert len(pair.same(NEW)) == 200
    assert settled(pair) == 2


def test_writes_elsewhere_and_failed_commands_cost_no_reload(pair):
    other = pair.proxied.database[f"{pair.name}_other"]
    pair.proxied.aggregate([{"$out": other.name}])
    other.aggregate([{"$merge": {"into": {"db": "elsewhere", "coll": pair.name}}}])
    other.rename(f"{other.name}2")
    pair.proxied.database.client.drop_database("elsewhere")
    list(pair.proxied.aggregate([{"$match": {"s": "$out"}}]))
    pair.proxied.update_many({}, {"$inc": {"k": 1}})
    pair.proxied.create_index("k")
    with pytest.raises(OperationFailure):
        pair.proxied.database.command("noSuchCommand")
    assert settled(pair) == 1
    assert pair.report({**NEW, "k": 1})["reason"] == "indexed"


@pytest.mark.parametrize("how", ["$out", "rename", "drop", "dropDatabase", "mapReduce"])
def test_a_replaced_collection_is_reloaded(pair, how):
    database, source = pair.proxied.database, pair.proxied.database[f"{pair.name}_source"]
    source.insert_one({"_id": "z", "s": "new"})
    if how == "$out":
        source.aggregate([{"$out": {"db": "test", "coll": pair.name}}])
    elif how == "rename":
        source.rename(pair.name, dropTarget=True)
    elif how == "mapReduce":
        pair.cache("value")
        database.command(
            "mapReduce",
            source.name,
            map="function(){emit(1, 'new')}",
            reduce="function(k, v){return v[0]}",
            out=pair.name,
        )
        assert pair.same({"value": "new"})
    else:
        pair.proxied.drop() if how == "drop" else database.client.drop_database("test")
        pair.proxied.insert_one({"_id": "z", "s": "new"})
    assert len(pair.same(NEW)) == (how != "mapReduce")
    settled(pair)
    eventually(lambda: pair.status()["documents"] == 1)


def test_ttl_deletions_are_never_returned_and_their_rows_are_freed(pair):
    expired = datetime.datetime(2001, 1, 1)
    pair.proxied.insert_many({"s": f"new {n}", "at": expired} for n in range(1500))
    pair.proxied.create_index("at", expireAfterSeconds=1)
    eventually(lambda: pair.direct.count_documents({}) == 200)
    assert pair.same({"s": "new 7"}) == []
    eventually(lambda: pair.status()["documents"] == 200 and pair.status()["state"] == "ready")


def test_capped_evictions_are_never_returned(pair):
    pair.proxied.drop()
    pair.proxied.database.create_collection(pair.name, capped=True, size=10_000, max=3)
    pair.proxied.insert_many({"_id": n, "s": "new"} for n in range(9, 0, -1))
    eventually(lambda: pair.report(NEW, sort={"_id": 1})["served"])
    assert len(pair.same(NEW, served=True, ordered=True, sort=[("_id", 1)])) == 3
    pair.same(NEW, served=False, ordered=True)


@contextlib.contextmanager
def slow_commands(direct, application, commands, milliseconds):
    data = {"failCommands": commands, "appName": application, "blockConnection": True, "blockTimeMS": milliseconds}
    direct.admin.command("configureFailPoint", "failCommand", mode={"times": 1}, data=data)
    yield
    direct.admin.command("configureFailPoint", "failCommand", mode="off")


@pytest.mark.parametrize(("patience", "loads"), [(5, 1), (0.05, 2)])
def test_a_write_that_overlaps_a_write_by_filter(pair, proxy, direct, monkeypatch, patience, loads):
    """The second write would bring a document into the first one's filter after its _ids were read."""
    monkeypatch.setattr(gate, "PATIENCE_SECONDS", patience)
    with (
        proxy.client(appname="slow") as slow,
        slow_commands(direct, "slow", ["update"], 800),
        ThreadPoolExecutor() as pool,
    ):
        first = pool.submit(slow.test[pair.name].update_many, {"k": 1}, {"$set": {"s": "new"}})
        time.sleep(0.3)
        pair.proxied.update_one({"_id": 2}, {"$set": {"k": 1}})
        assert first.result().modified_count == loads
    assert len(pair.same(NEW)) == loads
    assert settled(pair) == loads


@pytest.mark.parametrize("filter_", [{"k": 1}, {"_id": 1}])
def test_a_write_whose_client_has_left_is_followed(pair, proxy, direct, filter_):
    impatient = proxy.client(appname="slow", socketTimeoutMS=200)
    with impatient, slow_commands(direct, "slow", ["update"], 600), pytest.raises(AutoReconnect):
        impatient.test[pair.name].update_one(filter_, {"$set": {"s": "new"}})
    eventually(lambda: pair.direct.count_documents(NEW))
    assert settled(pair) == 1


def test_a_cache_made_during_a_write_sees_it(pair, proxy, direct):
    pair.proxied.database.command("cacheDrop", pair.name)
    with (
        proxy.client(appname="slow") as slow,
        slow_commands(direct, "slow", ["insert"], 800),
        ThreadPoolExecutor() as pool,
    ):
        inserted = pool.submit(slow.test[pair.name].insert_one, {"s": "new"})
        time.sleep(0.2)
        pair.cache("s")
        inserted.result()
    assert len(pair.same(NEW)) == 1
    assert settled(pair) == 2


def test_a_write_that_ends_long_after_its_link_was_cut(standalone, direct):
    with Cable(standalone.port) as cable, ThreadedProxy(cable.uri) as proxy, proxy.client(appname="slow") as client:
        pair = Pair(direct, client).load(old_documents(), "s")
        cable.lose_reply_to = b"updates"
        with pytest.raises(AutoReconnect):
            pair.proxied.update_one({"_id": 1, "$where": "sleep(2500) || true"}, {"$set": {"s": "new"}})
        pair.await_serving(NEW)
        assert pair.ids(NEW) == [1]
        pair.discard()


def test_a_restarted_mongod_is_read_afresh(tmp_path):
    with Mongod(tmp_path) as server, ThreadedProxy(server.uri) as proxy, proxy.client(retryReads=True) as client:
        with server.client() as direct:
            pair = Pair(direct, client).load(old_documents(), "s")
            pair.direct.insert_one({"_id": "z", "s": "new"})
            assert list(pair.proxied.find(NEW)) == []  # The known difference: it was sent straight to mongod.
        server.stop()
        server.start()
        assert len(list(pair.proxied.find(NEW))) == 1
        pair.await_serving(NEW)
        assert len(list(pair.proxied.find(NEW))) == 1


def test_strict_is_refused(pair):
    with pytest.raises(OperationFailure, match="strict needs a replica set"):
        pair.cache("s", consistency="strict")
