"""Narrow privileges, hosted services and newer servers. ``HOTFIELD_MONGOD`` can name a newer one."""

import time

import bson
import pytest
from bson import Regex
from pymongo import DeleteOne, InsertOne, MongoClient, UpdateMany, UpdateOne
from pymongo.errors import OperationFailure
from pymongo.server_api import ServerApi

from harness.mongod import PASSWORD, failing_for_proxy, guarded_replica_set, login, major_version, stalled_stream
from harness.oracle import Pair
from harness.proxy import ThreadedProxy, hotfield
from harness.waiting import eventually
from harness.writes import NEW, fast, old_documents
from hotfield.proxy.catalog import catalog
from hotfield.proxy.feeds import effects, events, replica_set
from hotfield.proxy.mirror.definitions import Definition, Namespace
from hotfield.proxy.reads import fetched
from hotfield.proxy.wire.messages import Message, message_frame

X = {"s": "x"}
USERS = {
    "reader": [{"role": "read", "db": name} for name in ("shop", "blog")],
    "atlasAdmin": ["readWriteAnyDatabase", "dbAdminAnyDatabase", "clusterMonitor", "backup", "enableSharding"],
}


@pytest.fixture(scope="module")
def guarded(tmp_path_factory):
    with guarded_replica_set(tmp_path_factory.mktemp("deployments")) as ((server,), root):
        for user, roles in USERS.items():
            root.admin.command("createUser", user, pwd=PASSWORD, roles=roles)
        yield server, root


needs_version_8 = pytest.mark.skipif(major_version() < 8, reason="set HOTFIELD_MONGOD to MongoDB 8.0 or later")


def is_served(collection, filter_=X):
    return collection.find(filter_).explain()["hotfield"]["served"]


def test_a_user_with_read_on_some_databases_caches_those(guarded, monkeypatch):
    server, root = guarded
    monkeypatch.setattr(catalog, "SYNC_SECONDS", 0.05)
    root.shop.items.insert_one(dict(X))
    wanted = (Definition(Namespace("shop", "items"), ("s",)),)
    with (
        ThreadedProxy(login(server.port, "reader"), caches=wanted) as proxy,
        MongoClient(login(proxy.port, "root")) as client,
    ):
        eventually(lambda: is_served(client.shop.items))
        posts = Pair(root, client, "blog")
        posts.direct.insert_many({"_id": n, **one} for n, one in enumerate(old_documents()))
        assert "ends with this proxy" in posts.cache("s")["warning"]
        for create, drop in (
            ({"kvCreate": "none", "key": "k"}, {"kvDrop": "none"}),
            ({"graphCreate": "g", "edges": "none", "from": "a", "to": "b"}, {"graphDrop": "g"}),
            ({"cacheCreate": "none", "fields": ["s"]}, {"cacheDrop": "none"}),
        ):
            assert "ends with this proxy" in client.blog.command(create)["warning"]
            client.blog.command(drop)
        with pytest.raises(OperationFailure, match="the role read on each cached database"):
            client.private.command("cacheCreate", "notes", fields=["s"])

        fast(posts.proxied).update_many({"k": {"$lt": 2}}, {"$set": {"s": "new"}})
        assert posts.ids(NEW) == [0, 1]
        root.drop_database("shop")
        root.shop.items.insert_many([dict(X), dict(X)])
        eventually(lambda: is_served(client.shop.items) and client.shop.items.count_documents(X) == 2)
        assert (posts.ids(NEW), posts.status()["loads"]) == ([0, 1], 1)
        posts.discard()
        assert posts.status() is None
    assert root.hotfield.definitions.count_documents({}) == 0
    checked = hotfield("doctor", "--upstream", login(server.port, "reader"))
    assert (checked.returncode, "change streams of" in checked.stdout) == (0, True)


def test_the_roles_of_atlas_administrator_are_enough(guarded):
    server, root = guarded
    with (
        ThreadedProxy(login(server.port, "atlasAdmin")) as proxy,
        MongoClient(login(proxy.port, "atlasAdmin")) as client,
    ):
        pair = Pair(root, client).load([X], "s")
        assert client.admin.command("cacheDevices", "cpu:2")["devices"] == ["cpu:0", "cpu:1"]
        assert client.admin.command("cacheServe", True)["serving"]
        assert pair.ids(X) == [0]
        pair.discard()


def test_a_stream_names_databases_only_in_a_regex_and_falls_back_if_it_is_refused(mongod, direct):
    """Atlas's shared tiers allow no other test of a database's name, and refuse with a code of their own."""
    _, match, project = events.opening([Namespace("a+b", "c"), Namespace("d", "e")], 1, whole_cluster=True)["pipeline"]
    assert match["$match"]["$or"][0]["ns.db"] == Regex(r"^(?:a\+b|d)$")
    assert "$ns.db" not in str([match, project])
    with ThreadedProxy(mongod.uri) as proxy, proxy.client() as client:
        with failing_for_proxy(direct, ["aggregate"], {"times": 1}, errorCode=8000):
            pair = Pair(direct, client).load([X], "s")
        pair.proxied.update_many({}, {"$set": {"s": "new"}})
        assert pair.ids(NEW) == [0]
        pair.discard()


@pytest.mark.slow
def test_an_idle_proxy_sends_at_most_five_operations_a_second(guarded, monkeypatch):
    server, root = guarded
    monkeypatch.setattr(catalog, "SYNC_SECONDS", 1)

    def requests():
        return root.admin.command("serverStatus")["network"]["numRequests"], time.monotonic()

    with ThreadedProxy(login(server.port, "root")) as proxy, MongoClient(login(proxy.port, "root")) as client:
        pairs = [Pair(root, client, f"idle{n}").load([X], "s") for n in range(5)]
        time.sleep(2)
        before, started = requests()
        time.sleep(4)
        after, ended = requests()
        assert 1 < (after - before - 1) / (ended - started) <= 5
        for pair in pairs:
            assert pair.ids(X) == [0]
            pair.discard()


@pytest.mark.slow
def test_a_stalled_majority_is_named(pair, direct, mongod, monkeypatch):
    monkeypatch.setattr(replica_set, "_STALL_SECONDS", 0.5)
    pair.load(old_documents(), "s")
    with stalled_stream(direct):
        fast(pair.direct).update_one({"k": 1}, {"$set": {"s": "new"}})
        eventually(lambda: "majority" in pair.proxied.database.command("cacheStatus").get("problem", ""))
        assert pair.ids(NEW, served=False) == [1]
        assert "not reaching a majority" in hotfield("doctor", "--upstream", mongod.uri).stdout
    pair.await_serving(NEW)
    assert (pair.ids(NEW), pair.status()["loads"]) == ([1], 1)


def test_a_load_overrides_the_default_time_limit(pair):
    database = pair.direct.database
    database.command("profile", 2)
    try:
        pair.load([X], "s")
    finally:
        database.command("profile", 0)
    assert database.system.profile.find_one({"command.find": pair.name})["command"]["maxTimeMS"] == 0


@needs_version_8
def test_a_load_outlasts_the_default_time_limit(guarded):
    server, root = guarded
    root.admin.command("setClusterParameter", {"defaultMaxTimeMS": {"readOperations": 100}})
    try:
        with ThreadedProxy(login(server.port, "atlasAdmin")) as proxy, MongoClient(login(proxy.port, "root")) as client:
            pair = Pair(root, client).load([{**X, "n": n} for n in range(200_000)], "s", "n")
            assert pair.ids({"n": 7}) == [7]
            pair.discard()
    finally:
        root.admin.command("setClusterParameter", {"defaultMaxTimeMS": {"readOperations": 0}})


def test_a_strict_client_is_served_with_no_option_outside_the_stable_api(proxy, direct, monkeypatch):
    with proxy.client(server_api=ServerApi("1", strict=True)) as client:
        pair = Pair(direct, client).load([X] * 30 + [{}] * 30, "s")
        assert len(pair.same(X, served=True)) == pair.proxied.count_documents(X) == 30
        monkeypatch.setattr(fetched, "MAX_IDS", 20)
        assert len(pair.same(X)) == 30
        assert "refused" not in pair.status()["forwardedBy"]
        pair.discard()


@pytest.mark.parametrize(
    ("operations", "ids"),
    [
        ([{"insert": 0, "document": {"_id": 1}}, {"delete": 0, "filter": {"_id": 2}}], [1, 2]),
        ([{"update": 0, "filter": {"_id": 3}, "updateMods": {"$set": X}}, {"delete": 1, "filter": {}}], [3]),
        ([{"update": 0, "filter": {}, "updateMods": {"$set": {"other": 1}}, "multi": True}], []),
        ([{"update": 0, "filter": {}, "updateMods": {"$set": X}}], None),
        ([{"delete": 0, "filter": {"_id": "a"}, "collation": {"locale": "en"}}], None),
        ([{"insert": 0, "document": {}}], None),
        ([{"document": {"_id": 1}, "insert": 1}], None),
    ],
)
def test_the_ids_that_a_bulk_write_names(operations, ids):
    command = {"bulkWrite": 1, "ops": operations, "nsInfo": [{"ns": "app.logs"}, {"ns": "app.other"}], "$db": "admin"}
    found = effects.named_ids(Message(message_frame(bson.encode(command), 1)), "app.logs", {b"s"})
    assert found == (ids and [b"\x10" + n.to_bytes(4, "little") for n in ids])


@needs_version_8
@pytest.mark.parametrize("topology", ["mongod", "standalone"])
def test_a_bulk_write_is_seen_at_once(request, topology):
    server = request.getfixturevalue(topology)
    with server.client() as direct, ThreadedProxy(server.uri) as proxy, proxy.client() as client:
        pair = Pair(direct, client).load(old_documents(), "s")
        here, new = {"namespace": pair.proxied.full_name}, {"$set": {"s": "new"}}
        elsewhere = UpdateMany({}, new, namespace="test.elsewhere")
        client.bulk_write([elsewhere, InsertOne({"_id": "z", "s": "new"}, **here), UpdateOne({"_id": 1}, new, **here)])
        client.bulk_write([DeleteOne({"_id": "z"}, **here), UpdateOne({"_id": 2}, new, **here)])
        assert (pair.ids(NEW), pair.status()["loads"]) == ([1, 2], 1)
        client.bulk_write([UpdateMany({"k": 3}, new, **here)])
        assert pair.ids(NEW, served=None) == [1, 2, 3]
        pair.discard()
