"""``$graphLookup`` over a cached graph gives mongod's documents."""

import functools
import random

import pytest
from bson import DBRef, Decimal128, Int64, Regex
from pymongo.errors import OperationFailure

from harness.graphs import WireGraph, random_edge
from harness.lookups import Lookups
from harness.oracle import RAW, raw
from harness.proxy import ThreadedProxy
from harness.walks import explained, lookup, same
from hotfield.cache.graphs import link_search
from hotfield.proxy.graphs import walkers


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


def test_a_small_graph_is_left_to_mongod(graph, mongod):
    with ThreadedProxy(mongod.uri, min_scan=2000) as proxy, proxy.client() as client:
        client.test.command("graphCreate", graph.name, **graph.options)
        explained = client.test.command(
            "explain", {"aggregate": graph.people.name, "pipeline": [lookup(graph)], "cursor": {}}
        )
    assert explained["hotfield"]["reason"] == "mongodIsFaster"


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
    graph.cache("w")
    same(graph, direct, [lookup(graph, depthField="_id"), {"$project": {"found._id": 1, "found.w": 1}}])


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


def test_after_a_page_a_field_that_is_set_again_keeps_its_place(new_graph, direct):
    graph = new_graph({"_id": n, "x": 5, "s": -n} for n in range(100))
    graph.cache("s")
    page = [{"$sort": {"s": 1}}, {"$limit": 1}]
    stages = [*page, lookup(graph), {"$project": {"x.y": 1, "s": 1}}, {"$set": {"x": 1}}]
    assert explained(graph, stages)["hotfield"]["plan"] == "page"
    (served,) = graph.edges.aggregate(stages)
    assert served == direct.test[graph.edges.name].aggregate(stages).next()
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
        ([{"$set": {"y": "$y", "z": "$x"}}, {"$set": {"y": "$s"}}], True),
        ([{"$unwind": {"path": "$found", "includeArrayIndex": "y"}}, {"$project": {"y": 1, "s": 1}}], True),
        ([{"$unwind": {"path": "$s", "includeArrayIndex": "x"}}, {"$project": {"x": 1, "s": 1}}], False),
        ([{"$unset": "x"}, {"$unwind": {"path": "$s", "includeArrayIndex": "x"}}], False),
        ([{"$project": {"x.y": 1, "s": 1}}, {"$set": {"x": 1}}], False),
        ([{"$project": {"found.a": 1, "_id": 0}}, {"$set": {"found.c": 1, "_id": 1}}], True),
    ],
)
def test_a_replaced_field_stands_where_this_mongod_puts_it(new_graph, direct, later, served):
    graph = new_graph([{"a": 1, "b": 2}], [{"_id": 0, "x": 5, "s": 1}]).create()
    same(graph, direct, [lookup(graph), *later], served=served)


def test_inputs_that_a_document_cache_finds_come_in_mongods_order(new_graph, direct, pair):
    """Only the first input that follows a null finds the document whose array lacks the field."""
    inputs = [{"_id": n, "name": "start", "s": None} for n in (9, 8)]
    others = [{"p": {"id": n}} for n in range(1000)]
    graph = new_graph([*inputs, {"_id": 1, "p": {"id": None}}, {"_id": 2, "p": [{"id": 5}, {}]}, *others])
    graph.edges.create_index("p.id")
    graph.cache("name")
    stages = [{"$match": {"name": Regex("tar")}}, lookup(graph, connectToField="p.id")]
    ours, theirs = (
        {one["_id"]: len(one["found"]) for one in edges.aggregate(stages)}
        for edges in (graph.edges, direct.test[graph.edges.name])
    )
    assert ours == theirs
    assert theirs[9] > theirs[8]
    assert pair.examined(lambda comment: graph.edges.aggregate(stages, comment=comment).to_list()) < 20
