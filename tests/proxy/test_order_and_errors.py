"""Reads whose answer depends on how mongod would run them. Each may be served or forwarded."""

import random

import pytest
from bson import MinKey, Regex
from pymongo import WriteConcern
from pymongo.errors import OperationFailure

from harness.answers import Oracle, answer
from harness.mongod import major_version, stalled_stream
from harness.oracle import UNDEFINED, raw
from hotfield.cache.documents.forms import UNKNOWN
from hotfield.proxy.plans import ranking

RED = {"name": Regex("red")}
MATCH, FIVE, IDS = {"$match": RED}, {"$limit": 5}, {"$project": {"_id": 1}}
FIELDS = ("name", "a", "b", "c", "tags", "address.city", "address.zip")


def documents():
    """Stored in another order than that of their _ids."""
    rng, ids = random.Random(1), list(range(60))
    rng.shuffle(ids)
    return [
        {"_id": id_, "name": "red x" if n % 3 else "blue", "a": n % 2, "b": rng.randrange(4), "c": rng.randrange(1000)}
        | {"address": {"city": "x", "zip": n % 2}, "tags": ["p", "q", "r"][: 1 + n % 3], "s": str(n)}
        for n, id_ in enumerate(ids)
    ]


def loaded(pair, *keys, **options):
    if keys:
        pair.direct.create_index(list(keys), **options)
    pair.load(documents(), *FIELDS).await_exact(RED)
    return pair


def same_find(pair, filter_, **options):
    return pair.agree(lambda c: [d["_id"] for d in c.find(filter_, **options)], served=None)


def same_pipeline(pair, *stages, **options):
    return pair.agree(lambda c: c.aggregate(list(stages), **options).to_list(), served=None)


def test_an_error_in_one_branch_of_an_or_is_not_lost(pair):
    pair.load([{"a": 1, "b": 1, "s": 5}, *({"a": n % 2, "b": n % 3, "s": "x"} for n in range(30))], "a", "b", "s")
    pair.await_exact({"a": 1})
    fallible = {"b": 1, "$expr": {"$regexMatch": {"input": "$s", "regex": "x"}}}
    query = {"$or": [{"$expr": {"$eq": ["$a", 1]}}, fallible]}
    pair.agree(lambda c: c.database.command("count", c.name, query=query)["n"], served=None)


def test_a_page_is_in_order_though_a_sort_value_has_just_changed(pair, direct):
    first, *_, last = loaded(pair).direct.find(RED).sort("c").limit(5)
    with stalled_stream(direct):
        unwaited = pair.direct.with_options(write_concern=WriteConcern(w=1))
        unwaited.update_one({"_id": first["_id"]}, {"$set": {"c": last["c"]}})
        values = [d["c"] for d in pair.proxied.aggregate([MATCH, {"$sort": {"c": 1}}, FIVE])]
    assert values == sorted(values)


@pytest.mark.parametrize(
    "group",
    [
        {"_id": "$a", "one": {"$first": "$_id"}},
        {"_id": "$a", "all": {"$push": "$_id"}},
    ],
    ids=["first", "push"],
)
@pytest.mark.parametrize("sort", [[], [{"$sort": {"a": 1}}]], ids=["unsorted", "sorted by an index"])
def test_an_accumulator_sees_documents_in_mongods_order(pair, sort, group):
    same_pipeline(loaded(pair, "a", "b"), MATCH, *sort, {"$group": group}, {"$sort": {"_id": 1}})


def test_ties_of_an_index_on_two_fields_of_one_subdocument(pair):
    loaded(pair, "address.city", "address.zip", "b")
    same_find(pair, {**RED, "address.city": "x", "address.zip": 1}, sort=[("b", 1)], limit=5)


def test_ties_of_an_index_after_a_range_of_one_value(pair):
    same_find(loaded(pair, "a", "b"), {**RED, "a": {"$gte": 1, "$lte": 1}}, sort=[("b", 1)], limit=5)


@pytest.mark.parametrize(
    "test",
    [
        {"z": {"$exists": False}},
        {"z": {"$not": {"$exists": True}}},
        {"z": None},
        {"z": {"$type": "null"}},
        {"z": {"$in": [1, 1.0]}},
        {"z": {"$in": [1, 2], "$lt": 2}},
        {"$or": [{"z": 1}, {"z": 1}]},
    ],
    ids=repr,
)
def test_ties_of_an_index_whose_bounds_come_down_to_one_value(pair, test):
    pair.direct.create_index(["z", "b"])
    some = [{}, {"z": None}, {"z": 1}, {"z": 2}]
    pair.load([one | some[n % 4] for n, one in enumerate(documents())], "name", "z", "b").await_exact(RED)
    for sort in ([("z", -1)], [("z", -1), ("b", 1)], [("z", 1), ("b", -1)], [("b", -1)]):
        page = {"find": pair.name, "filter": RED | test, "sort": dict(sort), "limit": 3}
        found, expected = (answer(side.database, page) for side in (pair.proxied, pair.direct))
        assert not Oracle(pair.direct.database, page).objection(found, expected), sort


@pytest.mark.parametrize(
    "test",
    [
        {"$eq": ["$a", "$$wanted"]},
        {"$lt": ["$a", "$$NOW"]},
        {"$eq": ["$$ROOT.a", 1]},
        {"$eq": ["$$CURRENT.a", 1]},
        {"$eq": ["$a", {"$ifNull": [None, 1]}]},
    ],
    ids=repr,
)
def test_a_page_of_an_expr_that_mongod_folds_and_takes_to_an_index(pair, test):
    same_find(loaded(pair, "a", "b"), {**RED, "$expr": test}, let={"wanted": 1}, limit=5)


@pytest.mark.parametrize(
    ("stage", "field"),
    [
        ({"$addFields": {"z": "$a"}}, "z"),
        ({"$project": {"z": "$a"}}, "z"),
        ({"$project": {"address": {"zip": 0}}}, "a"),
        ({"$unionWith": "nothing"}, "a"),
        ({"$redact": "$$KEEP"}, "a"),
        (
            {
                "$graphLookup": {"from": "nothing", "startWith": "$a", "as": "found"}
                | {"connectFromField": "a", "connectToField": "a"}
            },
            "a",
        ),
    ],
    ids=["renaming addFields", "renaming project", "nested exclusion", "unionWith", "redact", "graphLookup"],
)
def test_a_page_after_a_later_match_that_mongod_takes_to_an_index(pair, stage, field):
    same_pipeline(loaded(pair, "a", "b"), MATCH, stage, {"$match": {field: 1}}, FIVE, IDS)


def test_a_page_of_a_graph_walk_with_a_later_match(new_graph, direct):
    graph = new_graph([{"_id": 0, "a": 1, "b": 2}], documents())
    graph.people.create_index(["a", "b"])
    graph.create()
    walk = {"from": graph.edges.name, "startWith": "$a", "connectFromField": "b", "connectToField": "a", "as": "found"}
    stages = [{"$graphLookup": walk}, {"$match": {"a": 1}}, FIVE, IDS]
    assert graph.people.aggregate(stages).to_list() == direct.test[graph.people.name].aggregate(stages).to_list()


def test_ties_of_a_sort_that_mongod_moves_ahead_of_an_unwind(pair):
    same_pipeline(loaded(pair, "a", "b"), MATCH, {"$unwind": "$tags"}, {"$sort": {"a": 1, "b": 1}}, FIVE, IDS)


def test_ties_of_an_index_whose_collation_differs_in_a_later_option(pair):
    loaded(pair, "a", "s", collation={"locale": "en", "numericOrdering": True})
    same_find(pair, RED, sort=[("a", 1)], collation={"locale": "en"}, limit=5)


def test_a_let_that_rebinds_current(pair):
    same_pipeline(loaded(pair), MATCH, {"$sortByCount": "$name"}, let={"CURRENT": {"name": "blue"}})


def test_a_lookup_runs_on_only_the_documents_that_are_needed(pair):
    database, view = loaded(pair).direct.database, f"{pair.name}_view"
    database.create_collection(view, viewOn=pair.name, pipeline=[{"$set": {"n": {"$toInt": "$name"}}}])
    lookup = {"$lookup": {"from": view, "localField": "_id", "foreignField": "_id", "as": "found"}}
    try:
        with pytest.raises(OperationFailure, match="Failed to parse number"):
            pair.direct.aggregate([MATCH, lookup, {"$count": "n"}])
        assert pair.proxied.aggregate([MATCH, lookup, {"$count": "n"}]).to_list() == [{"n": 40}]
    finally:
        database.drop_collection(view)


def test_a_hint_must_have_the_very_numbers_of_its_index(pair):
    same_find(loaded(pair, ("a", 2)), RED, hint=[("a", 1)], limit=3)


def test_a_sort_by_too_long_a_path_fails_before_a_count(pair):
    same_pipeline(loaded(pair), MATCH, {"$sort": {".".join("a" * 250): 1}}, {"$count": "n"})


@pytest.mark.parametrize("unconvertible", [[], [{"_id": 99, "name": "red", "b": 0, "c": [1]}]])
def test_a_conversion_before_a_sort_fails_on_a_document_that_is_not_on_the_page(pair, unconvertible):
    pair.load([*documents(), *unconvertible], *FIELDS).await_exact(RED)
    stages = [{"$set": {"id": {"$toString": "$c"}}}, MATCH, {"$sort": {"b": -1, "_id": 1}}, FIVE]
    assert isinstance(same_pipeline(pair, *stages), str if unconvertible else list)
    explained = pair.proxied.database.command(
        "explain", {"aggregate": pair.name, "pipeline": stages, "cursor": {}}, verbosity="queryPlanner"
    )
    assert explained["hotfield"]["plan"] == ("fetch" if unconvertible else "page")


@pytest.mark.parametrize("filter_", [{"a": {"$lte": None}}, {"$expr": {"$lte": ["$a", 1]}}], ids=repr)
def test_a_sparse_index_that_hides_missing_fields_from_mongod(pair, filter_):
    pair.direct.create_index("a", sparse=True)
    pair.load([{"a": None}, {"a": 1}, {}], "a")
    assert pair.agree(lambda c: c.count_documents(filter_), served=False) < 3 or major_version() > 6


@pytest.mark.skipif(major_version() > 6, reason="later servers move the $match first")
def test_a_sort_fails_before_a_match_that_mongod_leaves_behind_it(pair):
    pair.load([{"a": [1], "b": [2], "tags": []}, {"a": 1, "b": 2, "tags": ["p"]}], "a", "b", "tags")
    assert "parallel arrays" in same_pipeline(pair, {"$sort": {"a": 1, "b": 1}}, {"$match": {"tags": {"$size": 1}}})


def test_ties_in_a_range_that_holds_only_the_least_value(pair):
    pair.direct.create_index("a")
    pair.load(({**document, "a": document["a"] > 0} for document in documents()), *FIELDS).await_exact(RED)
    same_find(pair, {**RED, "a": {"$lte": False}}, sort=[("a", -1)], limit=5)


def test_a_stage_fails_before_a_match_of_nothing(pair):
    same_pipeline(loaded(pair), {"$set": {"upper": {"$toUpper": "$tags"}}}, {"$match": {"a": {"$all": []}}})


def test_a_collated_index_orders_the_documents_that_lack_its_field(pair):
    loaded(pair, "email", collation={"locale": "cs"})
    pair.cache("email")
    for skip in range(0, 12, 2):
        same_find(pair, {"email": {"$exists": False}, **RED}, sort=[("email", 1)], skip=skip, limit=2)


def test_a_facet_sorts_by_a_path_through_an_array_of_scalars_and_documents(pair):
    pair.load([{"_id": n, "name": "red", "m": [{"a": n}, "x"] if n % 2 else {"a": n}} for n in range(40)], "name")
    pair.await_exact(RED)
    same_pipeline(pair, MATCH, {"$facet": {"rows": [{"$sort": {"m.a": 1, "_id": -1}}, FIVE, IDS]}})


def test_a_sparse_index_sorts_arrays_in_its_own_way(pair):
    items = [[{"qty": 1}, {"sku": "z"}, {}], [{"sku": None}], [{"sku": "a"}], [{"qty": 1}, {"sku": 0}]]
    pair.direct.create_index("items.sku", sparse=True)
    pair.load([{"_id": n, "name": "red", "items": one} for n, one in enumerate(items)], "name").await_exact(RED)
    same_find(pair, {"items.sku": {"$exists": True}, **RED}, sort=[("items.sku", 1)])


def test_a_collated_sort_through_an_array_is_left_its_index(pair):
    """MongoDB 8.0 can crash when it sorts these in memory for a $group."""
    pair.direct.database.command("create", pair.name, collation={"locale": "cs"})
    pair.direct.create_index("items.sku")
    items = ([{"sku": f"a long name {n}"}, {"sku": f"another {n % 7}"}] for n in range(60))
    pair.load([{"_id": n, "name": "red", "items": one} for n, one in enumerate(items)], "name").await_exact(RED)
    stages = [{"$sort": {"items.sku": 1}}, MATCH, {"$group": {"_id": None, "n": {"$sum": "$_id"}}}]
    pair.agree(lambda c: c.aggregate(stages).to_list(), served=False)


def test_a_page_under_a_nor_follows_the_index_that_mongod_may_use(pair):
    same_find(loaded(pair, "c"), {"$nor": [{"name": "blue"}, {"c": {"$lte": 100}}], "a": 1}, limit=5)


@pytest.mark.parametrize("test", ["$lt", "$lte", "$gt", "$gte"])
def test_a_missing_field_and_min_key_compare_as_this_mongod_has_it(pair, test):
    pair.load([{"a": 1}, {"a": 2, "b": None}, {"a": 3, "b": MinKey()}, {"a": 4, "b": 5}], "a", "b")
    pair.await_exact({"a": 1})
    match = {"$match": {"$expr": {test: ["$b", MinKey()]}}}
    same_pipeline(pair, match, {"$group": {"_id": "$a", "n": {"$sum": 1}}}, {"$sort": {"_id": 1}})


def test_a_page_whose_values_move_after_it_is_ordered(pair, monkeypatch):
    loaded(pair)
    lost, real = [], ranking.cells_of

    def after_a_split(*given):
        lost.append(cells := real(*given))
        cells.table[:] = UNKNOWN, 0, 0
        return cells

    monkeypatch.setattr(ranking, "cells_of", after_a_split)
    same_find(pair, RED, sort=[("c", 1), ("_id", 1)], skip=30, limit=2)
    same_pipeline(pair, MATCH, {"$sort": {"c": 1, "_id": 1}}, {"$limit": 2})
    assert lost


def test_a_count_of_groups_after_an_or_is_the_number_of_groups(pair):
    loaded(pair, "name", collation={"locale": "cs"})
    either = {"$match": {"$or": [{"a": {"$mod": [2, 1]}, **RED}, {"name": Regex("blue")}]}}
    groups = [either, {"$group": {"_id": "$b", "count": {"$sum": 1}}}]
    listed = pair.direct.aggregate(groups).to_list()
    assert pair.proxied.aggregate([*groups, {"$count": "n"}]).to_list() == [{"n": len(listed)}] == [{"n": 4}]


@pytest.mark.parametrize("cached", [("name", "a", "b"), ("name",)])
def test_groups_of_a_page_that_holds_undefined(pair, cached):
    values = [None, UNDEFINED, 1]
    pair.load([raw(("_id", n), ("name", "red"), ("a", values[n % 3]), ("b", True)) for n in range(90)], *cached)
    pair.await_exact(RED)
    group = {"$group": {"_id": {"a": "$a", "b": "$b"}, "n": {"$sum": 1}}}
    counts = [{"$project": {"_id": 0}}, {"$sort": {"n": 1}}]
    same_pipeline(pair, MATCH, {"$sort": {"name": 1, "_id": 1}}, {"$limit": 10}, group, *counts)


def test_a_pipeline_that_mongod_fails_to_optimize_gets_that_error_or_its_answer(pair):
    stages = [
        {"$sort": {"c": 1, "_id": 1}},
        {"$match": {"b": {"$lt": 3}, "$nor": [{"tags": {"$elemMatch": {"$all": ["p", "q"]}}}]}},
        FIVE,
    ]
    command = {"aggregate": loaded(pair).name, "pipeline": stages, "cursor": {}}
    found, expected = (answer(side.database, command) for side in (pair.proxied, pair.direct))
    assert expected.code or major_version() > 6
    assert not Oracle(pair.direct.database, command).objection(found, expected)
