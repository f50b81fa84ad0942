"""``$graphLookup`` over a cached graph gives mongod's documents."""

import asyncio
import functools
import random
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import bson
import pytest
from bson import DBRef, Decimal128, Int64, Regex
from pymongo.errors import ExecutionTimeout, OperationFailure

from harness.graphs import WireGraph, random_edge
from harness.lookups import Lookups
from harness.oracle import RAW, raw
from harness.proxy import ThreadedProxy
from harness.waiting import eventually
from hotfield.cache.graphs import link_search
from hotfield.proxy.graphs import stage, walkers
from hotfield.proxy.graphs.walk import Walk


@pytest.fixture(scope="module")
def graph(proxied):
    rng = random.Random(0)
    edges = [random_edge(rng, n, 80) for n in range(200)]
    starts = [3, 70.0, Int64(9), [1, 60, 1], [], None, "nobody", [None, 4]]
    made = WireGraph(
        proxied, edges, [{"_id": n, "found": 1, "s": start} for n, start in enumerate(starts)] + [{"_id": 50}]
    )
    yield made.create()
    made.discard()


def lookup(graph, **options):
    spec = {"from": graph.edges.name, "startWith": "$s", "connectFromField": "b", "connectToField": "a", "as": "found"}
    return {"$graphLookup": spec | options}


def same(graph, direct, stages, served=True, collection=None, **options):
    """mongod promises no order within the result, so that is sorted."""

    def run(database):
        try:
            found = database[collection or graph.people.name].aggregate(stages, **options).to_list()
        except OperationFailure as error:
            return error.details["errmsg"]
        return [
            bson.encode(
                {
                    k: sorted(map(bson.encode, v)) if k in ("found", "new") and isinstance(v, list) else v
                    for k, v in d.items()
                }
            )
            for d in found
        ]

    before, expected = graph.status()["served"], run(direct.test)
    assert run(graph.database) == expected
    assert graph.status()["served"] - before == served, graph.status()["forwardedBy"]
    return expected


@pytest.mark.parametrize(
    "options",
    [
        *[{}, {"maxDepth": 0}, {"maxDepth": 2.0, "as": "new"}, {"depthField": "d"}, {"depthField": "w", "maxDepth": 1}],
        *[
            {"connectFromField": "a", "connectToField": "b", "depthField": "d"},
            {"startWith": 1},
            {"restrictSearchWithMatch": {"w": {"$gt": 1}}, "depthField": "d"},
            {"startWith": {"$add": ["$_id", 1]}},
        ],
    ],
    ids=repr,
)
def test_the_same_documents(graph, direct, options):
    assert len(same(graph, direct, [lookup(graph, **options)], batchSize=2)) == 9


def test_stages_before_and_after(graph, direct):
    some, size, new = {"$match": {"_id": {"$in": [0, 3]}}}, {"$size": "$found"}, lookup(graph, **{"as": "new"})
    for stages in (
        [
            some,
            {"$sort": {"_id": -1}},
            lookup(graph),
            {"$unwind": "$found"},
            {"$group": {"_id": "$found.b"}},
            {"$sort": {"_id": 1}},
        ],
        [lookup(graph, maxDepth=2), {"$project": {"n": size, "s": 1, "t": "$s"}}, {"$sort": {"n": 1, "_id": 1}}],
        [some, new, {"$project": {"n": {"$size": "$new"}, "new": 1}}],
        [some, lookup(graph), {"$project": {"n": size, "all": {"$size": "$$ROOT.found"}}}],
        [some, new, {"$project": {"n": {"$size": "$new"}, "new.x": "$s"}}],
        [some, new, {"$project": {"new.n": {"$size": "$new"}}}],
        [
            some,
            lookup(graph, maxDepth=0, startWith=70, **{"as": "_id"}),
            {"$project": {"n": {"$size": "$_id"}}},
            {"$project": {"k": {"$size": "$_id"}, "_id": 0}},
        ],
        [{"$match": {"_id": "none"}}, lookup(graph)],
        *([some, new, {"$project": {name: Decimal128(flag)}}] for name in ("new", "s") for flag in "01"),
    ):
        same(graph, direct, stages)
    for shown in ({"n": size, "found": 1}, {"n": size, "found.x": "$s"}, {"found.n": size}):  # An input has that field.
        same(graph, direct, [some, lookup(graph), {"$project": shown}], served=False)
    same(
        graph,
        direct,
        [{"$match": {"_id": 5}}, lookup(graph, startWith="$$first")],
        collection=graph.edges.name,
        let={"first": 2},
    )


def test_a_count_reads_no_edge(graph):
    command = {
        "aggregate": graph.people.name,
        "pipeline": [lookup(graph), {"$project": {"n": {"$size": "$found"}}}],
        "cursor": {},
    }
    explained = graph.database.command("explain", command)
    assert explained["hotfield"]["served"]
    assert "$graphLookup" not in str(explained["stages"])


@pytest.mark.parametrize(
    "options",
    [
        *[
            {"restrictSearchWithMatch": {"$where": "true"}},
            {"depthField": "b"},
            {"connectToField": "w"},
            {"as": "x.y", "maxDepth": 0, "startWith": 999},
            {"maxDepth": -1},
        ],
        *[
            {"startWith": {"$literal": [[1]]}},
            {"startWith": Regex("1")},
            {"startWith": {"$divide": [1, 0]}},
            {"bogus": 1},
            {"depthField": ""},
        ],
    ],
    ids=repr,
)
def test_what_is_not_certain_is_forwarded(graph, direct, options):
    same(graph, direct, [lookup(graph, **options)], served=False)


def test_other_pipelines_are_forwarded(graph, direct):
    same(
        graph,
        direct,
        [lookup(graph, startWith="$a", maxDepth=0), {"$unwind": "$found"}, {"$limit": 0}],
        served=False,
        collection=graph.edges.name,
    )
    same(graph, direct, [lookup(graph)], served=False, collation={"locale": "en"})
    same(graph, direct, [lookup(graph), {"$nonsense": 1}], served=False)
    for value, options in (("$$NOW", {}), ("$$v", {"let": {"v": {"$rand": {}}}})):
        stages = [{"$set": {"t": value}}, lookup(graph), {"$project": {"is_same": {"$eq": ["$t", value]}}}]
        same(graph, direct, stages, served=False, **options)


def test_a_hierarchy_with_a_root_under_writes(new_graph, direct, pair):
    staff = [{"_id": "root"}, *({"_id": f"e{n}", "boss": f"e{n // 3}" if n > 2 else "root"} for n in range(1, 40))]
    graph = new_graph(staff).create(**{"from": "_id", "to": "boss"})
    up = lookup(graph, startWith="$boss", connectFromField="boss", connectToField="_id", depthField="d")
    down = lookup(graph, startWith="$_id", connectFromField="_id", connectToField="boss")
    counted, staff = {"$project": {"n": {"$size": "$found"}}}, {"collection": graph.edges.name}
    same(graph, direct, [up], **staff)
    graph.edges.update_one({"_id": "e4"}, {"$set": {"boss": "e39"}})
    same(graph, direct, [up, counted], **staff)
    same(graph, direct, [down, counted], **staff)
    same(graph, direct, [down | {"$graphLookup": down["$graphLookup"] | {"startWith": None}}], **staff)
    pair.direct.database.create_collection(pair.name, collation={"locale": "en", "strength": 1}).insert_one(
        {"boss": "E9"}
    )
    same(graph, direct, [up], served=False, collection=pair.name)
    graph.edges.update_one({"_id": "e5"}, {"$set": {"boss": ["e1", "e2"]}})
    same(graph, direct, [up], **staff)
    graph.edges.update_one({"_id": "e5"}, {"$push": {"boss": {"a": "document"}}})
    same(graph, direct, [up], served=False, **staff)


def test_a_long_query_on_the_graph_holds_up_no_pipeline(new_graph, direct, real_deadlines):
    graph = new_graph(({"a": a, "b": b} for a in range(14) for b in range(14)), [{"s": 0}]).create()
    endless = {"source": 0, "target": 1, "mode": "all", "maxDepth": 30, "output": "stats", "maxTimeMS": 2500}
    with ThreadPoolExecutor(1) as thread:
        running = thread.submit(graph.refusal, "graphPath", **endless)
        time.sleep(0.3)
        graph.edges.insert_one({"a": 0, "b": 99})
        same(graph, direct, [lookup(graph)], served=False)
        assert "time limit" in running.result()


def test_a_small_graph_is_left_to_mongod(graph, mongod):
    with ThreadedProxy(mongod.uri, min_scan=2000) as proxy, proxy.client() as client:
        client.test.command("graphCreate", graph.name, **graph.options)
        explained = client.test.command(
            "explain", {"aggregate": graph.people.name, "pipeline": [lookup(graph)], "cursor": {}}
        )
    assert explained["hotfield"]["reason"] == "mongodIsFaster"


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


def friends(count):
    return [{"_id": n, "f": [(3 * n + 1) % count, n // 2], "age": n % 9, "bio": "x" * 50} for n in range(count)]


def over(graph, **options):
    return lookup(
        graph, **{"startWith": "$f", "connectFromField": "f", "connectToField": "_id", "maxDepth": 2} | options
    )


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


def test_generated_lookups_get_mongods_answers(direct, proxied):
    run = Lookups(direct, proxied)
    for number in range(12):
        run.round(f"test:{number}", steps=50)
    assert not run.differences, "\n\n".join([run.summary(), *run.differences[:3]])
    assert run.served > run.reads / 2, run.summary()


def test_a_search_goes_on_from_wherever_it_paused(direct, proxied, monkeypatch):
    monkeypatch.setattr(walkers, "work_to_start", lambda *_: walkers.BRIEF_EDGES - 20)
    monkeypatch.setattr(link_search, "_WORK_BETWEEN_CHECKS", 7)
    run = Lookups(direct, proxied)
    for number in range(3):
        run.round(f"paused:{number}", steps=30)
    assert not run.differences, "\n\n".join(run.differences[:3])
    assert run.served > run.reads / 2, run.summary()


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


def test_the_reply_names_the_pipelines_own_collection(graph, direct):
    command = {"aggregate": graph.people.name, "pipeline": [lookup(graph)], "cursor": {"batchSize": 0}}
    ours, theirs = (database.command(command) for database in (graph.database, direct.test))
    assert (list(ours), list(ours["cursor"])) == (list(theirs), list(theirs["cursor"]))
    assert ours["cursor"]["ns"] == theirs["cursor"]["ns"]
    assert ours["cursor"]["id"]


def test_an_empty_result_has_no_cursor(graph):
    pipeline = [{"$match": {"_id": -1}}, lookup(graph)]
    reply = graph.database.command("aggregate", graph.people.name, pipeline=pipeline, cursor={"batchSize": 0})
    assert (reply["cursor"]["id"], reply["cursor"]["firstBatch"]) == (0, [])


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


def test_a_field_that_is_replaced_and_stands_twice_is_left_to_mongod(new_graph, direct):
    graph = new_graph([{"a": 0, "b": 1}]).create()
    graph.people.insert_one(raw(("_id", 1), ("s", 0), ("twice", 1), ("twice", 2)))
    graph.edges.insert_one(raw(("_id", 1), ("a", 5), ("b", 6), ("d", 1), ("d", 2)))
    for options in ({"as": "twice"}, {"startWith": 5, "depthField": "d"}):
        ours, theirs = (
            [bytes(one.raw) for one in people.with_options(RAW).aggregate([lookup(graph, **options), {"$unset": "z"}])]
            for people in (graph.people, direct.test[graph.people.name])
        )
        assert ours == theirs
    assert graph.status()["forwardedBy"] == {"operator": 2}


def test_a_repeated_restriction_sees_each_write(proxied, direct):
    graph = WireGraph(
        proxied, [{"_id": n, "a": n, "b": n + 1, "w": 5} for n in range(9)], [{"_id": 0, "s": 0}]
    ).create()
    proxied.test.command("cacheCreate", graph.edges.name, fields=["w"])

    def reached(least):
        stages = [
            lookup(graph, restrictSearchWithMatch={"w": {"$gte": least}}),
            {"$project": {"n": {"$size": "$found"}}},
        ]
        return bson.decode(same(graph, direct, stages)[0])["n"]

    assert [reached(5), reached(5), reached(6), reached(5)] == [9, 9, 0, 9]
    graph.edges.update_one({"_id": 4}, {"$set": {"w": 1}})
    assert [reached(5), reached(5), reached(1)] == [4, 4, 9]
    proxied.test.command("cacheDrop", graph.edges.name)
    graph.discard()


def explained(graph, stages, client=None):
    command = {"aggregate": graph.edges.name, "pipeline": stages, "cursor": {}}
    return (client.test if client else graph.database).command("explain", command)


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
    graph.database.command("cacheCreate", graph.edges.name, fields=["name"])
    try:
        assert len(same(graph, direct, stages, collection=graph.edges.name)) == 10
        assert pair.examined(lambda comment: graph.edges.aggregate(stages, comment=comment).to_list()) <= 11
    finally:
        graph.database.command("cacheDrop", graph.edges.name)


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


def test_a_document_that_is_too_large_gets_mongods_error(new_graph, direct):
    graph = new_graph(({"a": n, "b": n + 1, "text": "x" * 1_000_000} for n in range(18)), [{"s": 0}]).create()
    with pytest.raises(OperationFailure, match=r"(?i)size"):
        graph.people.aggregate([lookup(graph)]).to_list()
    assert len(same(graph, direct, [lookup(graph, maxDepth=14)])[0]) > 15_000_000


def test_a_condition_on_the_input_guards_one_on_the_result(new_graph, direct):
    graph = new_graph([{"a": 1, "b": 2}], ({"_id": n, "s": 1, "z": int(n != 150)} for n in range(200))).create()
    ratio = {"$expr": {"$gt": [{"$divide": [{"$size": "$found"}, "$z"]}, 0]}}
    assert len(same(graph, direct, [lookup(graph), {"$match": ratio | {"z": {"$ne": 0}}}])) == 199
    assert len(same(graph, direct, [lookup(graph), {"$match": ratio}, {"$match": {"z": {"$ne": 0}}}])) == 199


def test_a_nested_projection_is_no_expression(new_graph, direct):
    graph = new_graph([{"a": 1, "b": 2}], [{"s": 1, "owner": DBRef("people", 2)}]).create()
    deep = functools.reduce(lambda inner, _: {"q": inner}, range(60), 0)
    for projection in ({"owner": {"$id": 0}}, {"owner": {"$ref": 1, "$id": 1}}, {"found": {"$id": 0}}, deep):
        same(graph, direct, [lookup(graph), {"$project": projection}])


def test_a_depth_in_place_of_the_id_comes_first(new_graph, direct):
    graph = new_graph([{"a": 1, "b": [2, 3], "w": 6}], [{"s": 1}]).create()
    graph.database.command("cacheCreate", graph.edges.name, fields=["w"])
    same(graph, direct, [lookup(graph, depthField="_id"), {"$project": {"found._id": 1, "found.w": 1}}])
    graph.database.command("cacheDrop", graph.edges.name)


def test_an_input_that_is_dropped_raises_no_error(new_graph):
    graph = new_graph([{"a": 1, "b": 2}], [{"_id": 0}, {"_id": 1}]).create()
    stages = [lookup(graph, startWith={"$divide": [1, "$_id"]}), {"$sort": {"_id": -1}}, {"$limit": 1}]
    assert [(one["_id"], len(one["found"])) for one in graph.people.aggregate(stages)] == [(1, 1)]


def test_a_field_that_is_removed_and_set_again_comes_last(new_graph, direct):
    graph = new_graph([{"a": 1, "b": 2}], [{"_id": 0, "found": 5, "s": 1}]).create()
    stages = [{"$unset": "found"}, lookup(graph)]
    (served,) = graph.people.aggregate(stages)
    assert served == direct.test[graph.people.name].aggregate(stages).next()
    assert list(served) == ["_id", "s", "found"]


def test_a_field_that_an_earlier_stage_overwrites_keeps_its_place(new_graph, direct):
    graph = new_graph([{"a": 1, "b": 2}], [{"_id": 0, "x": 5, "s": 1}]).create()
    stages = [{"$set": {"x": 6}}, lookup(graph), {"$project": {"x": 1, "s": 1}}]
    (served,) = graph.people.aggregate(stages)
    assert served == direct.test[graph.people.name].aggregate(stages).next()
    assert list(served) == ["_id", "x", "s"]


@pytest.mark.parametrize(
    ("later", "served"),
    [
        ([{"$set": {"x": {"$add": ["$x", 1]}}}, {"$project": {"x": 1, "s": 1}}], True),
        ([{"$set": {"y": 1}}, {"$project": {"y": 1, "s": 1}}], True),
        ([{"$set": {"x": 1}}], True),
        ([{"$set": {"x": 1}}, {"$project": {"x": 1, "s": 1}}], False),
        ([{"$unset": "x"}, {"$set": {"x": 1}}], False),
        ([{"$project": {"x": 0}}, {"$set": {"x.y": 1}}], False),
        ([{"$unset": "found.a"}, {"$set": {"found.c": 1, "xx": 1}}], True),
    ],
)
def test_a_replaced_field_stands_where_this_mongod_puts_it(new_graph, direct, later, served):
    graph = new_graph([{"a": 1, "b": 2}], [{"_id": 0, "x": 5, "s": 1}]).create()
    same(graph, direct, [lookup(graph), *later], served=served)
