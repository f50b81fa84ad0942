"""A client that could reach mongod can reach it through the proxy, and gets its answers, whatever else is wrong."""

import threading
from concurrent.futures import ThreadPoolExecutor

import pytest
from pymongo import MongoClient
from pymongo.errors import OperationFailure

from harness.mongod import PASSWORD, Mongod, failing_for_proxy, free_port, guarded_replica_set, login, replica_set
from harness.oracle import Pair
from harness.proxy import ThreadedProxy
from harness.waiting import eventually
from harness.web import get
from hotfield.proxy import app
from hotfield.proxy.feeds import feed
from hotfield.proxy.feeds import standalone as standalone_feed
from hotfield.proxy.mirror.definitions import Definition, Namespace
from hotfield.proxy.mirror.source import Source
from hotfield.proxy.upstream import deployment
from hotfield.proxy.upstream.topology import Address

X = {"s": "x"}


def test_it_relays_while_the_kernels_compile(standalone, monkeypatch):
    compiled, port = threading.Event(), free_port()
    monkeypatch.setattr(app, "warm_up", lambda _: compiled.wait(60))
    with ThreadPoolExecutor() as pool, MongoClient("127.0.0.1", port) as client, standalone.client() as direct:
        starting = pool.submit(ThreadedProxy, standalone.uri, listen=Address("127.0.0.1", port))
        pair = Pair(direct, client)
        try:
            pair.proxied.insert_one({"_id": 1, **X})
            assert pair.proxied.count_documents(X) == 1
            assert "being compiled" in client.admin.command("cacheStatus")["problem"]
            creating = pool.submit(pair.cache, "s")
            assert not starting.done()
        finally:
            compiled.set()
        with starting.result():
            assert creating.result()["state"] == "ready"
            assert pair.ids(X) == [1]
            pair.discard()
            client.close()  # With no proxy, it would wait half a minute to end its sessions.


def test_a_source_that_is_down_holds_up_nothing_else(mongod, direct, monkeypatch, caplog):
    monkeypatch.setattr(deployment, "_CONNECT_SECONDS", 1)
    with (
        ThreadedProxy(mongod.uri, sources={"eu": f"mongodb://127.0.0.1:{free_port()}"}) as proxy,
        proxy.client() as client,
    ):
        pair = Pair(direct, client).load([X], "s")
        assert pair.ids(X) == [0]
        assert "Cannot use --source eu" in caplog.text
        pair.discard()


def test_it_waits_for_a_mongod_that_starts_later(tmp_path, monkeypatch, caplog):
    monkeypatch.setattr(deployment, "_CONNECT_SECONDS", 1)
    with Mongod(tmp_path) as server, ThreadPoolExecutor() as pool:
        server.kill()
        starting = pool.submit(ThreadedProxy, server.uri)
        eventually(lambda: "Waiting for the upstream" in caplog.text)
        server.start()
        with starting.result() as proxy, proxy.client() as client:
            assert client.test.c.insert_one({}).acknowledged


@pytest.fixture(scope="module")
def guarded(tmp_path_factory):
    with guarded_replica_set(tmp_path_factory.mktemp("guarded")) as ((server,), root):
        yield server, root


def problem_of(client):
    return client.admin.command("cacheStatus").get("problem", "")


@pytest.mark.slow
def test_a_changed_password_costs_only_speed_until_the_new_one_is_read(guarded, tmp_path, caplog):
    server, root = guarded
    root.admin.command("createUser", "proxy", pwd=PASSWORD, roles=["root"])
    (file := tmp_path / "uri").write_text(login(server.port, "proxy"))
    with ThreadedProxy(file.read_text(), upstream_file=file, metrics=Address("127.0.0.1", 0)) as proxy:
        with MongoClient(login(proxy.port, "root")) as client:
            name = Pair(root, client).load([X], "s").name
        root.admin.command("updateUser", "proxy", pwd="another")
        server.stop()
        server.start()
        eventually(lambda: "refuses the proxy's own login" in caplog.text, 60)
        for number in range(2, 6):
            with MongoClient(login(proxy.port, "root"), serverSelectionTimeoutMS=10_000) as client:
                client.test[name].insert_one(dict(X))
                assert client.test[name].count_documents(X) == number
                assert "own login" in problem_of(client)
        status, text = get(f"http://{proxy.parts.metrics_address}/readyz")
        assert (status, "own login" in text) == (200, True)

        for wrong, words in [
            (login(server.port, "proxy", "guess"), "Authentication"),
            (login(server.port, "proxy", "a%07b"), "SCRAM"),
            (login(1, "proxy"), "other servers"),
        ]:
            file.write_text(wrong)
            proxy.reload()
            assert "Keeping the upstream's login" in caplog.messages[-1]
            assert words in caplog.messages[-1]
        file.write_text(login(server.port, "proxy", "another"))
        proxy.reload()
        with MongoClient(login(proxy.port, "root")) as client:
            eventually(lambda: client.test[name].find(X).explain()["hotfield"]["served"], 60)
            assert (client.test[name].count_documents(X), problem_of(client)) == (5, "")
            client.test.command("cacheDrop", name)
    assert "another" not in caplog.text


@pytest.mark.slow
def test_a_user_that_is_made_anew_costs_no_reload(guarded):
    server, root = guarded
    root.admin.command("createUser", "renewed", pwd=PASSWORD, roles=["root"])
    with ThreadedProxy(login(server.port, "renewed")) as proxy, MongoClient(login(proxy.port, "root")) as client:
        pair = Pair(root, client).load([X], "s")
        root.admin.command("dropUser", "renewed")
        pair.direct.insert_one({"_id": 1, **X})
        eventually(lambda: "own login" in problem_of(client))
        assert pair.ids(X, served=False) == [0, 1]
        root.admin.command("createUser", "renewed", pwd=PASSWORD, roles=["root"])
        pair.await_serving(X)
        assert (pair.ids(X), pair.status()["loads"]) == ([0, 1], 1)
        pair.discard()


@pytest.mark.slow
def test_a_login_that_is_wrong_from_the_start(guarded, caplog):
    server, root = guarded
    root.test.early.insert_one(dict(X))
    wanted = (Definition(Namespace("test", "early"), ("s",)),)
    with (
        ThreadedProxy(login(server.port, "late"), caches=wanted) as proxy,
        MongoClient(login(proxy.port, "root")) as client,
    ):
        assert client.test.early.count_documents(X) == 1
        assert "refuses the proxy's own login" in problem_of(client)
        assert "refuses the proxy's own login" in caplog.text
        root.admin.command("createUser", "late", pwd=PASSWORD, roles=["root"])
        eventually(lambda: client.test.early.find(X).explain()["hotfield"]["served"], 60)
        client.test.command("cacheDrop", "early")


@pytest.mark.parametrize("failure", [{"errorCode": 10107}, {"blockConnection": True, "blockTimeMS": 3000}])
def test_new_clients_never_wait_for_the_proxys_own_client(pair, proxy, direct, failure, monkeypatch):
    monkeypatch.setattr(feed, "_HEARTBEAT_TIMEOUT_SECONDS", 0.3)
    pair.load([X], "s")
    with failing_for_proxy(direct, ["hello", "isMaster", "getMore"], **failure):
        eventually(lambda: "own login or connection" in problem_of(pair.proxied.database.client))
        with proxy.client(serverSelectionTimeoutMS=2000) as client:
            assert client.test[pair.name].count_documents(X) == 1
    pair.await_serving(X)
    assert pair.status()["loads"] == 1


def test_a_member_that_runs_as_a_standalone_for_a_while(tmp_path):
    with replica_set(tmp_path) as (server,), ThreadedProxy(server.uri) as proxy:
        with proxy.client() as client, server.client() as direct:
            name, options = Pair(direct, client).load([X], "s").name, server.options
        for number, skipped in ((2, 2), (3, 0)):
            server.stop()
            server.options = options[skipped:]
            server.start()
            eventually(server.is_primary)
            with proxy.client() as client, server.client() as direct:
                direct.test[name].insert_one(dict(X))
                assert client.test[name].count_documents(X) == number
        with proxy.client() as client:
            eventually(lambda: client.test[name].find(X).explain()["hotfield"]["served"], 60)
            assert client.test[name].count_documents(X) == 3


def test_a_standalone_that_becomes_a_replica_set_is_only_relayed(tmp_path):
    with Mongod(tmp_path) as server, ThreadedProxy(server.uri) as proxy, server.client() as direct:
        with proxy.client() as client:
            name = Pair(direct, client).load([X], "s").name
        server.stop()
        server.options += ["--replSet", "rs"]
        server.start()
        with server.client() as fresh:
            fresh.admin.command("replSetInitiate", {"_id": "rs", "members": [{"_id": 0, "host": server.address}]})
            eventually(server.is_primary)
            with proxy.client(directConnection=True) as client:
                eventually(lambda: "become a replica set" in client.admin.command("cacheStatus").get("problem", ""))
                fresh.test[name].insert_one(dict(X))
                assert client.test[name].count_documents(X) == 2


def test_a_shard_is_relayed_and_not_cached(tmp_path):
    with (
        replica_set(tmp_path, "--shardsvr") as (shard,),
        Mongod(tmp_path / "config", "--configsvr", "--replSet", "config") as config,
        config.client() as configuring,
    ):
        members = [{"_id": 0, "host": config.address}]
        configuring.admin.command("replSetInitiate", {"_id": "config", "configsvr": True, "members": members})
        eventually(config.is_primary)
        configuring.admin.command("_configsvrAddShard", f"rs/{shard.address}", writeConcern={"w": "majority"})
        with ThreadedProxy(shard.uri) as proxy, proxy.client() as client:
            assert client.test.c.find_one() is None
            with pytest.raises(OperationFailure, match="part of a sharded cluster"):
                client.test.command("cacheCreate", "c", fields=["s"])


def test_a_wrong_estimate_of_the_count_costs_one_reload(standalone, monkeypatch):
    asked = []

    async def after_a_crash(_):
        asked.append(1)
        return 0

    monkeypatch.setattr(standalone_feed, "_RECOUNT_SECONDS", 0.05)
    monkeypatch.setattr(Source, "estimated_count", after_a_crash)
    with ThreadedProxy(standalone.uri) as proxy, proxy.client() as client, standalone.client() as direct:
        pair = Pair(direct, client).load([X] * 2000, "s")
        eventually(lambda: len(asked) > 20)
        assert pair.status()["loads"] == 2
        pair.discard()
