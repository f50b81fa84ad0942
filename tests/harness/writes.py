"""Every kind of write. Each gives some of ``old_documents()`` or a new one a value that NEW matches."""

import pytest
from bson import Regex
from pymongo import DeleteOne, InsertOne, ReplaceOne, UpdateMany, UpdateOne, WriteConcern
from pymongo.errors import BulkWriteError, WriteError

NEW = {"s": Regex("new")}


def fast(collection):
    return collection.with_options(write_concern=WriteConcern(w=1))


def old_documents():
    return ({"s": f"old {n}", "k": n, "spare": "new"} for n in range(200))


def hinted_update(collection):
    collection.create_index("spare")
    collection.update_one({"spare": Regex("^newx{0,1}")}, {"$set": {"s": "new"}}, hint="_id_")


def half_done_update(collection):
    """It fails at the fourth document, having changed three."""
    with pytest.raises(WriteError):
        collection.update_many({}, [{"$set": {"s": "new", "q": {"$divide": [1, {"$subtract": ["$k", 3]}]}}}])


def partly_failing_bulk(collection):
    requests = [InsertOne({"_id": 1}), InsertOne({"s": "new"}), UpdateOne({"k": 5}, {"$set": {"s": "new"}})]
    with pytest.raises(BulkWriteError):
        collection.bulk_write([*requests, DeleteOne({"_id": 6}), ReplaceOne({"_id": 7}, {"s": "new"})], ordered=False)


def in_transaction(collection):
    with collection.database.client.start_session() as session, session.start_transaction():
        collection.update_one({"_id": 1}, {"$set": {"s": "new"}}, session=session)
        assert len(list(collection.find(NEW, session=session))) == 1
        assert list(collection.find(NEW)) == []


def merge_on_first_get_more(collection):
    stages = [{"$limit": 2}, {"$set": {"s": "new"}}, {"$merge": collection.name}]
    with collection.database.client.start_session() as session:
        command = {
            "aggregate": collection.name,
            "pipeline": stages,
            "cursor": {"batchSize": 0},
            "writeConcern": {"w": 1},
        }
        if cursor := collection.database.command(command, session=session)["cursor"]["id"]:
            collection.database.command("getMore", cursor, collection=collection.name, session=session)


WRITES = {
    "insert": lambda c: c.insert_one({"s": "new"}),
    "insert with no _id": lambda c: c.database.command(
        "insert", c.name, documents=[{"s": "new"}], writeConcern={"w": 1}
    ),
    "large insert": lambda c: c.insert_many({"s": "new"} for _ in range(600)),
    "update by _id": lambda c: c.update_one({"_id": 3.0}, {"$set": {"s": "new"}}),
    "update by _id list": lambda c: c.update_many({"_id": {"$in": [3, 4]}}, {"$set": {"s": "new"}}),
    "update by filter": lambda c: c.update_many({"k": {"$lt": 9}}, {"$set": {"s": ["new"]}}),
    "pipeline update": lambda c: c.update_one({"k": 3}, [{"$set": {"s": "$spare"}}]),
    "rename of a field": lambda c: c.update_one({"k": 3}, {"$rename": {"spare": "s"}}),
    "replace": lambda c: c.replace_one({"k": 3}, {"s": "new"}),
    "upsert from the filter": lambda c: c.update_one({"s": "new"}, {"$inc": {"k": 1}}, upsert=True),
    "findAndModify": lambda c: c.find_one_and_update({"k": 3}, {"$set": {"s": "new"}}),
    "findAndModify upsert": lambda c: c.find_one_and_replace({"_id": "z"}, {"s": "new"}, upsert=True),
    "findAndModify, sorted": lambda c: c.find_one_and_update({}, {"$set": {"s": "new"}}, {"_id": 0}, [("k", -1)]),
    "findAndModify upsert by filter": lambda c: c.find_one_and_update({"k": -1}, {"$set": {"s": "new"}}, upsert=True),
    "update under a collation": lambda c: c.update_one(
        {"s": "OLD 3"}, {"$set": {"s": "new"}}, collation={"locale": "en", "strength": 1}
    ),
    "update with variables": lambda c: c.update_many(
        {"$expr": {"$lt": ["$k", "$$n"]}}, {"$set": {"s": "new"}}, let={"n": 4}
    ),
    "update at random": lambda c: c.update_many({"$expr": {"$lt": [{"$rand": {}}, 0.5]}}, {"$set": {"s": "new"}}),
    "update that fails midway": half_done_update,
    "statements that build on each other": lambda c: c.bulk_write(
        [UpdateOne({"k": 3}, {"$set": {"flag": 1}}), UpdateMany({"flag": 1}, {"$set": {"s": "new"}})]
    ),
    "bulk with a failure": partly_failing_bulk,
    "transaction": in_transaction,
    "$merge": lambda c: c.aggregate([{"$limit": 2}, {"$set": {"s": "new"}}, {"$merge": c.name}]),
    "$merge into the database named by nothing": lambda c: c.database.aggregate(
        [{"$documents": [{"s": "new"}]}, {"$merge": {"into": {"db": "", "coll": c.name}}}]
    ),
    "update with constants": lambda c: c.database.command(
        "update",
        c.name,
        updates=[{"q": {"$expr": {"$eq": ["$k", "$$v"]}}, "u": [{"$set": {"s": "new"}}], "c": {"v": 2}}],
        let={"v": 1},
    ),
    "update whose hint changes what it selects": hinted_update,
    "upsert with a w that rounds to 0": lambda c: c.database.command(
        "update",
        c.name,
        updates=[{"q": {"s": "new"}, "u": {"$set": {"k": 0}}, "upsert": True}],
        writeConcern={"w": 0.5},
    ),
    "$merge in a getMore": merge_on_first_get_more,
    "applyOps": lambda c: c.database.client.admin.command(
        "applyOps",
        [{"op": "i", "ns": c.full_name, "o": {"_id": "z", "s": "new"}}],
    ),
}
