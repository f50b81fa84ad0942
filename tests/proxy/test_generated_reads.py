"""A short seeded run of the differential test. ``harness.differential`` says how to make a long one, and to replay."""

import pytest

from harness.answers import Oracle, answer
from harness.differential import Run

PLANS = {"forward", "fetch", "count", "page", "covered", "groups", "facets", "lookup"}


def test_generated_reads_get_mongods_answers(direct, proxied, faults):
    run = Run(direct, proxied, faults, explain_every=3)
    for number in range(8):
        list(run.round(20, number, steps=200))
    assert not run.differences, "\n\n".join([run.summary(), *run.differences[:5]])
    assert run.served > run.reads / 2, run.summary()
    assert set(run.plans) >= PLANS, run.summary()
    assert run.writes
    assert run.errors


@pytest.fixture(scope="module")
def ties(direct):
    """Stored against ``_id`` order. ``indexed`` and ``plain`` have the same ties, and ``one`` is 1 or 1.0."""
    collection = direct.test.oracle_ties
    collection.insert_many(
        {"_id": n, "indexed": n % 2, "plain": n % 2, "one": [1, 1.0][n % 2]} for n in range(20)[::-1]
    )
    collection.create_index("indexed")
    yield collection
    collection.drop()


BY_ID = {"hint": "_id_"}
GROUP = {"$group": {"_id": "$one", "count": {"$sum": 1}}}
COUNTS = {"$group": {"_id": "$_id", "count": {"$sum": 1}}}
LAST_IDS, LAST_ROWS = ([{"$sort": {field: -1}}, {"$limit": 3}] for field in ("_id", "plain"))
FACET = {"$facet": {"rows": [{"$sort": {"plain": 1}}, {"$limit": 3}], "total": [{"$count": "n"}]}}


@pytest.mark.parametrize(
    ("read", "change", "allowed"),
    [
        ({}, BY_ID, True),
        ({"limit": 3}, BY_ID, False),
        ({"sort": {"plain": 1}, "skip": 8, "limit": 4}, {"sort": {"plain": 1, "_id": 1}}, True),
        ({"sort": {"plain": 1}, "skip": 8, "limit": 4}, {"skip": 7}, False),
        ({"sort": {"plain": 1}, "limit": 4, "filter": {"_id": {"$gt": 9}}}, {"filter": {"_id": {"$lt": 9}}}, False),
        ({"sort": {"indexed": 1}, "limit": 4}, {"sort": {"indexed": 1, "_id": 1}}, False),
        ({"sort": {"plain": 1}}, {"sort": {"plain": -1}}, False),
        ({"projection": {"x": {"$literal": 1}}}, {"projection": {"x": {"$literal": 1.0}}}, False),
        ({"filter": {"$expr": {"$regexMatch": {"input": "$one", "regex": "a"}}}}, {"filter": {"one": "a"}}, False),
        ({"pipeline": [GROUP]}, BY_ID, True),
        ({"pipeline": [GROUP]}, {"pipeline": [{"$group": {"_id": "$one", "count": {"$sum": 1.0}}}]}, False),
        ({"pipeline": [FACET]}, {"pipeline": [{"$sort": {"_id": 1}}, FACET]}, True),
        ({"pipeline": [FACET]}, {"pipeline": [{"$facet": FACET["$facet"] | {"rows": LAST_ROWS}}]}, False),
        ({"pipeline": [{"$sortByCount": "$_id"}, {"$limit": 3}]}, {"pipeline": [COUNTS, *LAST_IDS]}, True),
        ({"pipeline": [COUNTS, {"$sort": {"_id": 1}}, {"$limit": 3}]}, {"pipeline": [COUNTS, *LAST_IDS]}, False),
        ({"pipeline": [FACET]}, {"pipeline": [{"$skip": 1}, FACET]}, False),
    ],
    ids=repr,
)
def test_the_oracle_allows_only_what_mongod_leaves_open(ties, read, change, allowed):
    command = ({"aggregate": ties.name, "cursor": {}} if "pipeline" in read else {"find": ties.name}) | read
    found, expected = answer(ties.database, command | change), answer(ties.database, command)
    assert found != expected
    assert (Oracle(ties.database, command).objection(found, expected) is None) == allowed
