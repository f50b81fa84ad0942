"""How a ``$graphLookup`` is served: what mongod is asked, when that is worth it, and how fresh the walk is."""

import asyncio
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import bson
import pytest
from bson import Regex
from pymongo.errors import ExecutionTimeout

from harness.graphs import WireGraph
from harness.proxy import ThreadedProxy
from harness.waiting import eventually
from harness.walks import explained, friends, lookup, over, same
from hotfield.cache.graphs import link_search
from hotfield.proxy.graphs import stage, walkers
from hotfield.proxy.graphs.walk import Walk


def test_a_long_query_on_the_graph_holds_up_no_pipeline(new_graph, direct, real_deadlines):
    graph = new_graph(({"a": a, "b": b} for a in range(14) for b in range(14)), [{"s": 0}]).create()
    endless = {"source": 0, "target": 1, "mode": "all", "maxDepth": 30, "output": "stats", "maxTimeMS": 2500}
    with ThreadPoolExecutor(1) as thread:
        running = thread.submit(graph.refusal, "graphPath", **endless)
        time.sleep(0.3)
        graph.edges.insert_one({"a": 0, "b": 99})
        same(graph, direct, [lookup(graph)], served=False)
        assert "time limit" in running.result()


def test_a_walk_is_verified_and_counted(standalone):
    with ThreadedProxy(standalone.uri, verify=1) as proxy, proxy.client() as client, standalone.client() as direct:
        graph = WireGraph(client, [{"a": 1, "b": 2}, {"a": 2, "b": 3}], [{"s": 1}]).create()
        try:
            tally = proxy.parts.catalog.kinds["graphs"].registry.caches["test", graph.name].tally
            same(graph, direct, [lookup(graph)])
            eventually(lambda: tally.verified == 1)
            assert tally.mismatches == 0
            direct.test[graph.edges.name].insert_one({"a": 3, "b": 4})  # A standalone cannot report it.
            assert len(graph.people.aggregate([lookup(graph)]).next()["found"]) < 4
            eventually(lambda: tally.mismatches == 1)
            eventually(lambda: graph.status()["state"] == "ready")
            same(graph, direct, [lookup(graph)])
        finally:
            graph.discard()


def test_only_what_later_stages_read_is_fetched(new_graph, direct, pair):
    graph = new_graph(friends(300))
    graph.create(**{"from": "_id", "to": "f", "vertices": graph.edges.name, "attributes": ["age"]})
    first, adults = {"$match": {"_id": 7}}, {"restrictSearchWithMatch": {"age": {"$gt": 1}}}

    def examined(*stages):
        same(graph, direct, [first, *stages], collection=graph.edges.name)
        return pair.examined(lambda comment: graph.edges.aggregate([first, *stages], comment=comment).to_list())

    by_age = [{"$unwind": "$found"}, {"$sortByCount": "$found.age"}, {"$sort": {"_id": 1}}]
    assert examined(over(graph, **adults), {"$set": {"found": {"$size": "$found"}}}) <= 2
    assert examined(over(graph, **adults, depthField="d"), {"$project": {"n": {"$sum": "$found.d"}}}) <= 2
    assert examined(over(graph), *by_age) <= 2
    oldest = {"$set": {"found": {"$first": {"$sortArray": {"input": "$found", "sortBy": {"age": -1, "_id": 1}}}}}}
    assert examined(over(graph), oldest, {"$project": {"n": "$found._id"}}) <= 2
    young = {"$filter": {"input": "$found", "cond": {"$lt": ["$$this.age", 4]}}}
    assert examined(over(graph), {"$project": {"n": {"$size": young}}}) <= 2
    assert examined(over(graph), {"$project": {"n": {"$max": "$found.bio"}}}) > 10


def test_any_number_of_inputs_in_several_commands(new_graph, direct, monkeypatch):
    monkeypatch.setattr(stage, "_PART_BYTES", 50_000)
    monkeypatch.setattr(stage, "_COMMAND_BYTES", 200_000)
    graph = new_graph(friends(3000)).create(**{"from": "_id", "to": "f"})
    own, counted = {"collection": graph.edges.name}, {"$project": {"n": {"$size": "$found"}}}
    assert len(same(graph, direct, [over(graph, maxDepth=1)], batchSize=700, **own)) == 3000
    same(graph, direct, [over(graph), counted, {"$match": {"n": {"$lt": 9}}}], **own)
    same(graph, direct, [over(graph), counted, {"$sortByCount": "$n"}, {"$sort": {"_id": 1}}], **own)
    same(graph, direct, [over(graph), {"$match": {"age": 3}}, counted, {"$skip": 2}, {"$limit": 3}], **own)
    same(graph, direct, [over(graph), {"$sort": {"found.age": 1, "age": 1}}, {"$count": "n"}], served=False, **own)
    lazy = [over(graph), counted, {"$match": {"n": {"$gt": 3}}}, {"$limit": 1}]
    same(graph, direct, lazy, served=False, **own)


def test_mongod_is_asked_once_if_later_stages_only_copy(new_graph, direct, pair):
    graph = new_graph(friends(300)).create(**{"from": "_id", "to": "f"})
    size = {"$size": "$found"}

    def commands(*later):
        stages = [{"$match": {"_id": 7}}, over(graph), *later]
        same(graph, direct, stages, collection=graph.edges.name)
        return pair.examined(lambda comment: graph.edges.aggregate(stages, comment=comment).to_list())  # One each.

    assert commands({"$project": {"n": size, "age": 1, "_id": 0}}) == 1
    assert commands({"$addFields": {"n": size, "years": "$age"}}, {"$unset": ["found", "f"]}) == 1
    assert commands({"$set": {"found": size}}) == 1
    assert commands({"$project": {"n": {"$add": [size, 1]}}}) == 2
    assert commands({"$set": {"n": size, "m": "$missing"}}, {"$project": {"found": 0}}) == 2


def test_the_reply_is_as_late_as_a_write_that_the_walk_saw(new_graph, monkeypatch):
    graph, run, written = new_graph([{"a": 0, "b": 1}], [{"s": 0}]).create(), Walk.run, []

    async def run_after_a_write(*arguments):
        insert = {"insert": graph.edges.name, "documents": [{"a": 1, "b": 2}]}
        written.append(await asyncio.to_thread(graph.database.command, insert))
        return await run(*arguments)

    monkeypatch.setattr(Walk, "run", run_after_a_write)
    pipeline = [lookup(graph), {"$project": {"n": {"$size": "$found"}, "_id": 0}}]
    reply = graph.database.command("aggregate", graph.people.name, pipeline=pipeline, cursor={})
    assert reply["cursor"]["firstBatch"] == [{"n": 2}]
    assert reply["operationTime"] >= written[0]["operationTime"]


@pytest.mark.parametrize("edges", [[{"a": 0, "b": 1}], [{"a": 0, "b": [1, 2]}]], ids=["edges", "links"])
def test_a_search_stops_when_its_time_is_up(new_graph, monkeypatch, edges):
    graph, stopped = new_graph(edges, [{"s": 0}]).create(), threading.Event()
    pipeline = [lookup(graph), {"$project": {"n": {"$size": "$found"}}}]
    graph.people.aggregate(pipeline).to_list()

    def endless(check):
        try:
            eventually(check)
        finally:
            stopped.set()

    monkeypatch.setattr(walkers, "reaches", lambda view, *_: view.spend(1 << 30) or endless(view.check))
    monkeypatch.setattr(walkers, "BRIEF_EDGES", 0)
    monkeypatch.setattr(link_search.LinkSearch, "finish", lambda _, check: endless(check))
    with pytest.raises(ExecutionTimeout):
        graph.people.aggregate(pipeline, maxTimeMS=500)
    assert stopped.wait(5)


def test_a_repeated_restriction_sees_each_write(new_graph, direct):
    graph = new_graph([{"_id": n, "a": n, "b": n + 1, "w": 5} for n in range(9)], [{"_id": 0, "s": 0}]).create()
    graph.cache("w")

    def reached(least):
        stages = [
            lookup(graph, restrictSearchWithMatch={"w": {"$gte": least}}),
            {"$project": {"n": {"$size": "$found"}}},
        ]
        return bson.decode(same(graph, direct, stages)[0])["n"]

    assert [reached(5), reached(5), reached(6), reached(5)] == [9, 9, 0, 9]
    graph.edges.update_one({"_id": 4}, {"$set": {"w": 1}})
    assert [reached(5), reached(5), reached(1)] == [4, 4, 9]


def test_each_lookup_of_a_pipeline_is_served(new_graph, direct, monkeypatch):
    monkeypatch.setattr(stage, "_PART_BYTES", 20_000)
    graph = new_graph(friends(300)).create(**{"from": "_id", "to": "f"})
    back = over(graph, startWith="$_id", connectFromField="_id", connectToField="f", **{"as": "new"})
    no_graph = over(graph, startWith="$age", connectFromField="age", maxDepth=0, **{"as": "new"})
    sizes = {"$project": {"up": {"$size": "$found"}, "down": {"$size": "$new"}}}
    for stages, left_to_mongod in (
        ([over(graph), back], False),
        ([over(graph), back, sizes], False),
        ([{"$limit": 5}, over(graph), {"$match": {"found.age": 3}}, back, sizes], False),
        ([no_graph, over(graph), sizes], False),  # It runs among the earlier stages.
        ([over(graph), no_graph, sizes], True),
    ):
        same(graph, direct, stages, collection=graph.edges.name)
        assert ("$graphLookup" in str(explained(graph, stages)["stages"])) == left_to_mongod
    odd = over(graph, startWith={"$literal": [{"x": 1}]}, **{"as": "new"})
    same(graph, direct, [over(graph), odd, sizes], served=False, collection=graph.edges.name)


def test_a_later_filter_chooses_the_inputs(new_graph, direct):
    graph = new_graph(friends(300)).create(**{"from": "_id", "to": "f"})
    counted, one = {"$set": {"found": {"$size": "$found"}}}, {"$match": {"_id": 7, "found": {"$gt": 0}}}
    (result,) = same(graph, direct, [over(graph), counted, one], collection=graph.edges.name)
    assert explained(graph, [over(graph), counted, one])["hotfield"]["candidates"] == bson.decode(result)["found"]
    half = {"$match": {"$expr": {"$lt": [{"$rand": {}}, 0.5]}}}
    assert 105 < len(graph.edges.aggregate([over(graph), counted, half]).to_list()) < 195


def test_a_document_cache_finds_the_inputs(new_graph, direct, pair):
    graph = new_graph({**one, "name": f"n{one['_id']}"} for one in friends(3000)).create(**{"from": "_id", "to": "f"})
    stages = [{"$match": {"name": Regex("n12.4$")}}, over(graph), {"$project": {"n": {"$size": "$found"}}}]
    graph.cache("name")
    assert len(same(graph, direct, stages, collection=graph.edges.name)) == 10
    assert pair.examined(lambda comment: graph.edges.aggregate(stages, comment=comment).to_list()) <= 11


def test_the_way_down_a_tree_is_served_until_it_proves_short(mongod, direct):
    with ThreadedProxy(mongod.uri, min_scan=2000) as proxy, proxy.client() as client:
        graph = WireGraph(client, ({"_id": n, "parent": (n - 1) // 4} for n in range(5000)))
        graph.edges.create_index("parent")
        graph.create(**{"from": "_id", "to": "parent"})
        up = lookup(graph, startWith="$parent", connectFromField="parent", connectToField="_id")
        down = lookup(graph, startWith="$_id", connectFromField="_id", connectToField="parent")

        def is_served(start, way):
            return explained(graph, [{"$match": {"_id": start}}, way], client)["hotfield"]["served"]

        try:
            assert not is_served(4000, up)
            for start in [1] * 10 + [4000] * 8:
                same(graph, direct, [{"$match": {"_id": start}}, down], collection=graph.edges.name)
            graph.edges.aggregate([{"$match": {"_id": 4000}}, down]).to_list()
            assert graph.status()["served"] == 18
        finally:
            graph.discard()
