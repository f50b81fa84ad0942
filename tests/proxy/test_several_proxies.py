"""Proxies in front of one replica set share their definitions, and a causal session may move between them."""

import asyncio

import pytest
from bson import Regex
from pymongo import WriteConcern
from pymongo.errors import OperationFailure

from harness.graphs import WireGraph
from harness.keys import WireKeys
from harness.mongod import replica_set
from harness.oracle import Pair
from harness.proxy import ThreadedProxy
from harness.waiting import eventually
from hotfield.proxy.catalog import catalog
from hotfield.proxy.mirror.stored import StoredDefinitions


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    with replica_set(tmp_path_factory.mktemp("shared")) as (member,):
        yield member


@pytest.fixture
def clients(server, request, monkeypatch):
    monkeypatch.setattr(catalog, "SYNC_SECONDS", request.param)
    with ThreadedProxy(server.uri) as one, ThreadedProxy(server.uri) as other, server.client() as direct:
        with one.client() as first, other.client() as second:
            yield direct, first, second
        direct.hotfield.definitions.drop()


def definitions(client):
    status = client.admin.command("cacheStatus")
    return (
        [(cache["fields"], cache["consistency"]) for cache in status["caches"]],
        [graph["definition"]["from"] for graph in status["graphs"]],
        [cache["key"] for cache in status["kv"]],
    )


@pytest.mark.parametrize("clients", [0.05], indirect=True)
def test_each_follows_what_the_other_creates_changes_and_drops(clients):
    _, first, second = clients
    first.test.command("cacheCreate", "c", fields=["a"])
    first.test.command({"graphCreate": "g", "edges": "c", "from": "a", "to": "b", "vertices": "c"})
    first.test.command("kvCreate", "c", key="a")
    eventually(lambda: definitions(second) == ([(["a"], "session")], ["a"], ["a"]))
    second.test.command("cacheCreate", "c", fields=["b"], consistency="strict")
    second.test.command("graphDrop", "g")
    second.test.command("kvDrop", "c")
    second.test.command("kvCreate", "c", key="b")
    eventually(lambda: definitions(first) == definitions(second) == ([(["a", "b"], "strict")], [], ["b"]))
    first.test.command("cacheDrop", "c")
    eventually(lambda: definitions(second) == ([], [], ["b"]))


@pytest.mark.parametrize("clients", [3600], indirect=True)
def test_a_causal_session_reads_its_writes_on_either(clients):
    direct, *both = clients
    pair = Pair(direct, both[0]).load([{"s": "0", "a": 0, "b": 1}], "s", consistency="eventual")
    both[1].test.command("cacheCreate", pair.name, fields=["a"], consistency="session")
    assert definitions(both[1])[0] == [(["s", "a"], "session")]
    WireKeys(pair).create(key="_id", values=["s"], consistency="eventual")
    graph = WireGraph(both[0]).create(edges=pair.name)
    with both[0].start_session() as here, both[1].start_session() as there:
        for n in range(1, 21):
            (writer, written), (reader, session) = [(both[0], here), (both[1], there)][:: 1 if n % 2 else -1]
            collection = writer.test.get_collection(pair.name, write_concern=WriteConcern(1))
            collection.insert_one({"_id": n, "s": f"is {n}", "a": n, "b": n + 1}, session=written)
            session.advance_cluster_time(written.cluster_time)
            session.advance_operation_time(written.operation_time)
            after = {"readConcern": {"afterClusterTime": session.operation_time}, "session": session}
            reads = [
                (reader.test[pair.name].count_documents, [{"s": Regex(f"is {n}$")}], {"session": session}),
                (reader.test.command, ["kvGet", pair.name], {"keys": [n], **after}),
                (reader.test.command, ["graphBfs", graph.name], {"source": 0, "output": "stats", **after}),
            ]
            found = {at % 3: reads[at % 3][0](*reads[at % 3][1], **reads[at % 3][2]) for at in range(n, n + 3)}
            assert (found[0], found[1]["values"], found[2]["count"]) == (1, [{"s": f"is {n}"}], n + 2)
    assert both[1].admin.command("cacheStatus")["caches"][0]["served"] == 10


@pytest.mark.parametrize("clients", [3600], indirect=True)
def test_a_creation_that_is_overtaken_builds_on_the_other(clients, monkeypatch):
    (_, first, second), real, rivals = clients, StoredDefinitions.reserve, []

    async def reserve(*arguments):
        if rivals:
            await asyncio.to_thread(first.test.command, rivals.pop())
        return await real(*arguments)

    monkeypatch.setattr(StoredDefinitions, "reserve", reserve)
    rivals.append({"cacheCreate": "c", "fields": ["a"]})
    second.test.command("cacheCreate", "c", fields=["b"])
    rivals.append({"kvCreate": "c", "key": "a"})
    with pytest.raises(OperationFailure, match="another definition"):
        second.test.command("kvCreate", "c", key="b")
    rivals.append(graph := {"graphCreate": "g", "edges": "c", "from": "a", "to": "b"})
    second.test.command(graph)
    assert definitions(second) == ([(["a", "b"], "session")], ["a"], ["a"])
