"""A client that could reach mongod can reach it through the proxy, and gets its answers, whatever else is wrong."""

import threading
from concurrent.futures import ThreadPoolExecutor

import pytest
from pymongo import MongoClient
from pymongo.errors import OperationFailure

from harness.mongod import Mongod, free_port, replica_set
from harness.oracle import Pair
from harness.proxy import ThreadedProxy
from harness.waiting import eventually
from hotfield.proxy import app
from hotfield.proxy.feeds import standalone as standalone_feed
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


def test_it_waits_for_a_mongod_that_starts_later(tmp_path, monkeypatch, caplog):
    monkeypatch.setattr(deployment, "_CONNECT_SECONDS", 1)
    with Mongod(tmp_path) as server, ThreadPoolExecutor() as pool:
        server.kill()
        starting = pool.submit(ThreadedProxy, server.uri)
        eventually(lambda: "Waiting for the upstream" in caplog.text)
        server.start()
        with starting.result() as proxy, proxy.client() as client:
            assert client.test.c.insert_one({}).acknowledged


def test_clients_are_relayed_when_the_proxys_own_password_has_changed(tmp_path, caplog):
    def uri(port, user):
        return f"mongodb://{user}:hunter2@127.0.0.1:{port}"

    key = tmp_path / "key"
    key.write_text("a2V5IGZvciB0ZXN0cw")
    key.chmod(0o400)
    with replica_set(tmp_path, "--keyFile", key) as (server,):
        with server.client() as first:
            first.admin.command("createUser", "root", pwd="hunter2", roles=["root"])
        with MongoClient(uri(server.port, "root")) as root:
            root.admin.command("createUser", "proxy", pwd="hunter2", roles=["root"])
            with ThreadedProxy(uri(server.port, "proxy")) as proxy:
                with MongoClient(uri(proxy.port, "root")) as client:
                    name = Pair(root, client).load([X], "s").name
                root.admin.command("updateUser", "proxy", pwd="another")
                server.stop()
                server.start()
                eventually(lambda: "refuses the proxy's own login" in caplog.text, 60)
                for number in range(2, 6):
                    with MongoClient(uri(proxy.port, "root"), serverSelectionTimeoutMS=10_000) as client:
                        client.test[name].insert_one(dict(X))
                        assert client.test[name].count_documents(X) == number
                        assert "own login" in client.admin.command("cacheStatus")["problem"]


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
