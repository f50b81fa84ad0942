"""One client cannot take the memory or the time that the others need."""

import asyncio
from concurrent.futures import ThreadPoolExecutor

import pytest
from pymongo.errors import OperationFailure

from harness.oracle import Pair
from harness.proxy import ThreadedProxy
from harness.waiting import eventually
from harness.wire import WireClient, body, op_msg
from hotfield.kernels.memory import Budget, OverBudget
from hotfield.proxy.commands.working_memory import WorkingMemory
from hotfield.proxy.documents import planner

MB = 1 << 20


async def test_queries_wait_for_room_and_one_that_needs_it_all_runs_alone():
    memory, peaks = WorkingMemory(Budget(200 * MB)), []

    async def query(size):
        async with memory.share(size):
            peaks.append(memory.used)
            await asyncio.sleep(0.01)

    await asyncio.gather(*(query(size * MB) for size in (40, 40, 40, 500, 40)))
    assert sorted(peak // MB for peak in peaks) == [40, 40, 80, 80, 500]
    async with memory.share(90 * MB) as share:
        with pytest.raises(OverBudget):
            share.grow_to(20 * MB)
        with pytest.raises(OverBudget):
            await memory.share(20 * MB, patience=0.01).__aenter__()
        await query(MB)
    share.grow_to(5 * MB)  # As from a thread that has not yet noticed the end.
    assert memory.used == 0


def test_endless_results_share_one_limit_and_give_it_back(mongod, direct, monkeypatch):
    direct.test.complete.insert_many({"a": a, "b": b} for a in range(30) for b in range(30))
    with ThreadedProxy(mongod.uri, max_memory=100 * MB) as proxy, proxy.client() as client:
        memory, peaks, grow = proxy.parts.catalog.resources.memory, [], WorkingMemory.grow
        monkeypatch.setattr(WorkingMemory, "grow", lambda *given: grow(*given) or peaks.append(memory.used))
        client.test.command({"graphCreate": "complete", "edges": "complete", "from": "a", "to": "b"})
        paths = {"graphPath": "complete", "source": 0, "target": 1, "mode": "all", "maxDepth": 1000}

        def refused(_):
            with pytest.raises(OperationFailure, match=r"max-memory|cursors have free"):
                client.test.command(paths)

        with ThreadPoolExecutor(3) as pool:
            list(pool.map(refused, range(3)))
        assert 20 * MB < max(peaks) < 55 * MB
        eventually(lambda: memory.used == 0)
        with client.start_session() as session:
            cursor = client.test.command({**paths, "limit": 1000}, session=session)["cursor"]
            assert memory.used > 0
            client.test.command("killCursors", "complete", cursors=[cursor["id"]], session=session)
        assert memory.used == 0
        client.test.command("graphDrop", "complete")
    direct.test.complete.drop()


def test_a_long_list_is_forwarded_unread(mongod, direct, monkeypatch):
    with ThreadedProxy(mongod.uri, min_scan=100) as proxy, proxy.client() as client:
        pair = Pair(direct, client)
        pair.direct.create_index("indexed")
        pair.load(({"n": n, "indexed": n, "s": "x" * 3000} for n in range(8000)), "n", "indexed", "s")
        assert len(pair.same({"n": {"$in": list(range(-400, 3))}}, served=True)) == 3
        monkeypatch.setattr(planner, "parse", None)
        for field, count, reason in [
            ("n", 50_000, "mongodIsFaster"),
            ("indexed", 8000, "indexed"),
        ]:
            assert len(pair.same({field: {"$in": list(range(-count, 3))}}, served=False)) == 3
            assert pair.status()["forwardedBy"][reason] == 1
        longest = {"n": {"$in": list(range(-600_000, 3))}}
        assert len(pair.same(longest, served=False)) == pair.proxied.count_documents(longest) == 3
        assert pair.status()["forwardedBy"]["option"] >= 1
        pair.discard()


def test_a_read_that_is_passed_on_as_it_arrives_keeps_its_place_among_requests(pair, proxy):
    pair.load([{"n": 1}], "n")
    long = op_msg(body({"count": pair.name, "query": {"n": {"$in": list(range(300_000))}}, "$db": "test"}))
    insert = op_msg(body({"insert": pair.name, "documents": [{"n": 2}], "$db": "test"}))
    with WireClient(proxy.port) as client:
        assert client.command({"ping": 1})["ok"]
        client.send(long[:5000])
        eventually(lambda: any(connection.link.relaying for connection in list(proxy.parts.listener.clients.open)))
        client.send(long[5000:] + insert + long)
        assert [client.receive().document["n"] for _ in range(3)] == [1, 1, 2]
    assert len(pair.ids({"n": 2})) == 1


def test_a_long_pipeline_is_seen_to_write_only_if_it_does(pair):
    pair.load([{"n": 1}], "n")
    source = pair.proxied.database[pair.name + "_source"]
    source.insert_one({"_id": 5, "n": 2})
    long = {"$match": {"n": {"$in": [*range(300_000), "$out"]}}}
    assert source.aggregate([long]).to_list() == [{"_id": 5, "n": 2}]
    source.aggregate([long, {"$merge": pair.name}])
    assert pair.ids({"n": 2}, served=None) == [5]
    source.drop()
