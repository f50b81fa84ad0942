"""Seeded random writes and reads by concurrent clients, checked against a model and against mongod.

Clients share a collection, and so its buckets, but each owns its documents. A client therefore knows what
each of its finds must return whatever the others do. Every write can be repeated safely, so after a failure a
client repeats it until it is acknowledged.
"""

import random
import re
import time
from collections import Counter

from pymongo import DeleteOne, ReadPreference, ReplaceOne, UpdateOne, WriteConcern
from pymongo.errors import ConnectionFailure, OperationFailure, WriteConcernError

WORDS = [f"{a}{b}{c}" for a in "bdk" for b in ("a", "é", "oo") for c in "lns"]
_RETRY_SECONDS = 120
_SUSPENDED = 96  # OperationFailed.
# Elections and shutdowns. A restarted member gives 211 (KeyNotFound) until it can read the cluster time's keys.
_TRANSIENT_CODES = {43, 89, 91, 175, 189, 211, 237, 262, 10107, 11600, 11601, 11602, 13435, 13436}


def persistently(attempt, on_error=None):
    deadline = time.monotonic() + _RETRY_SECONDS
    while True:
        try:
            return attempt()
        except (ConnectionFailure, OperationFailure) as error:
            transient = isinstance(error, ConnectionFailure | WriteConcernError) or error.code in _TRANSIENT_CODES
            if not transient or time.monotonic() > deadline:
                raise
            if on_error:
                on_error(error)
            time.sleep(0.05)


class Client:
    """``operations`` counts finds, and each statement of a write, as mongod's own counters do."""

    def __init__(self, seed, proxied, direct, concern, documents=150, batch=8):
        self.operations = 0
        self.errors = []  # Those met through the proxy, each with the time at which its operation began and ended.
        self._rng = random.Random(seed)
        self._owner = f"client{seed}"
        self._proxied = proxied.with_options(write_concern=WriteConcern(concern))
        self._direct = direct
        self._size, self._batch = documents, batch
        self._model = {}
        self._version = 0

    def step(self):
        self._version += 1
        self._rng.choice([self._write_by_id] * 3 + [self._write_by_filter, self._find_and_modify])()
        self._check_a_find()

    def check_everything(self):
        """No acknowledged write was lost."""
        stored = persistently(lambda: self._direct.find({"owner": self._owner}).to_list())
        assert {document["_id"]: document["s"] for document in stored} == self._model

    def _try(self, attempt):
        started = time.monotonic()
        return persistently(attempt, lambda error: self.errors.append((started, time.monotonic(), error)))

    def _text(self):
        texts = [f"{self._owner}: {' '.join(self._rng.choices(WORDS, k=2))}" for _ in range(2)]
        return texts if self._rng.random() < 0.2 else texts[0]

    def _document(self, id_):
        return {"s": self._text(), "owner": self._owner, "key": id_, "next": self._next(id_), "version": self._version}

    def _next(self, id_):
        return f"{self._owner}/{(3 * int(id_.partition('/')[2]) + 1) % self._size}"

    def _some_ids(self, count):
        return [f"{self._owner}/{n}" for n in self._rng.sample(range(self._size), count)]

    def _write_by_id(self):
        requests = []
        for id_ in self._some_ids(self._rng.randint(1, self._batch)):
            document = self._document(id_)
            if self._rng.random() < 0.15:
                requests.append(DeleteOne({"_id": id_}))
                self._model.pop(id_, None)
                continue
            replace = self._rng.random() < 0.5
            requests.append(
                ReplaceOne({"_id": id_}, document, upsert=True)
                if replace
                else UpdateOne({"_id": id_}, {"$set": document}, upsert=True)
            )
            self._model[id_] = document["s"]
        # Apart, because PyMongo drops a bulk write's later commands when it retries before having sent the first.
        for deletes in (False, True):
            if alike := [request for request in requests if isinstance(request, DeleteOne) == deletes]:
                self._try(lambda alike=alike: self._proxied.bulk_write(alike, ordered=False))
        self.operations += len(requests)

    def _write_by_filter(self):
        ids, text = self._some_ids(4), self._text()
        if self._rng.random() < 0.3:
            self._try(lambda: self._proxied.delete_many({"key": {"$in": ids}}))
            self._model = {id_: value for id_, value in self._model.items() if id_ not in ids}
        else:
            change = {"$set": {"s": text, "version": self._version}}
            self._try(
                lambda: self._proxied.update_many({"key": {"$in": ids}, "version": {"$lt": self._version}}, change)
            )
            self._model.update((id_, text) for id_ in ids if id_ in self._model)
        self.operations += 1

    def _find_and_modify(self):
        (id_,), text = self._some_ids(1), self._text()
        self._try(lambda: self._proxied.find_one_and_update({"key": id_}, {"$set": {"s": text}}))
        if id_ in self._model:
            self._model[id_] = text
        self.operations += 1

    def _check_a_find(self):
        first, second = self._rng.choices(WORDS, k=2)
        pattern = self._rng.choice(
            [
                rf"^{self._owner}: {first}",
                rf"(?i){self._owner.upper()}:.* {first}$",
                rf"{self._owner}: ({first}|{second}) ",
            ]
        )
        condition = {"$regex": pattern}
        if self._rng.random() < 0.25:
            condition = {"$in": [f"{self._owner}: {first} {word}" for word in WORDS]}
            pattern = f"^{self._owner}: {first} "
        found = self._try(lambda: self._proxied.find({"s": condition}).sort("_id").to_list())
        values = {id_: [value] if isinstance(value, str) else value for id_, value in self._model.items()}
        expected = sorted(id_ for id_, texts in values.items() if any(re.search(pattern, text) for text in texts))
        assert [document["_id"] for document in found] == expected, condition
        if self._rng.random() < 0.3:
            assert self._try(lambda: self._proxied.count_documents({"s": condition})) == len(found), condition
            listed = self._try(lambda: self._proxied.find({"s": condition}, {"s": 1}).sort("_id").to_list())
            assert listed == [{"_id": document["_id"], "s": document["s"]} for document in found], condition
            self.operations += 2
        if self._rng.random() < 0.2:
            assert found == persistently(lambda: self._direct.find({"s": condition}).sort("_id").to_list())
        self.operations += 1
        return {"s": condition}, found


class BroadClient(Client):
    """It reads in every other way too. The collection needs the caches that ``create_caches`` makes."""

    @staticmethod
    def create_caches(collection):
        name, command = collection.name, collection.database.command
        command("cacheCreate", name, fields=["s", "version", "owner"])
        command("kvCreate", name, key="key", values=["s"])
        command({"graphCreate": "steps", "edges": name, "from": "key", "to": "next"})

    def _check_a_find(self):
        checks = [self._page, self._facets, self._distinct, self._secondary, self._keys, self._walk, self._graph_lookup]
        filter_, found = super()._check_a_find()
        for check in self._rng.sample(checks, 2):
            check(filter_, found)
            self.operations += 1

    def _page(self, filter_, found):
        page = self._try(lambda: self._proxied.find(filter_).sort([("version", -1), "_id"]).skip(2).limit(5).to_list())
        assert page == sorted(found, key=lambda document: -document["version"])[2:7], filter_

    def _facets(self, filter_, found):
        facets = {
            "rows": [{"$sort": {"_id": -1}}, {"$limit": 3}],
            "total": [{"$count": "n"}],
            "versions": [{"$sortByCount": "$version"}],
        }
        (result,) = self._try(lambda: self._proxied.aggregate([{"$match": filter_}, {"$facet": facets}]).to_list())
        assert (result["rows"], sum(one["n"] for one in result["total"])) == (found[::-1][:3], len(found)), filter_
        groups = {group["_id"]: group["count"] for group in result["versions"]}
        assert groups == Counter(document["version"] for document in found), filter_

    def _distinct(self, filter_, found):
        versions = self._try(lambda: self._proxied.distinct("version", filter_))
        assert sorted(versions) == sorted({document["version"] for document in found}), filter_

    def _secondary(self, filter_, found):
        """In a causal session, so that the answer is certain."""
        there = self._proxied.with_options(read_preference=ReadPreference.SECONDARY_PREFERRED)

        def read():
            with self._proxied.database.client.start_session() as session:
                self._proxied.find_one({"_id": ""}, session=session)
                return there.find(filter_, session=session).sort("_id").to_list()

        assert self._try(read) == found, filter_

    def _keys(self, *_):
        ids = self._some_ids(20)
        if reply := self._ask({"kvGet": self._proxied.name, "keys": ids}):
            assert reply["values"] == [{"s": self._model[id_]} if id_ in self._model else None for id_ in ids]

    def _walk(self, *_):
        start = self._rng.choice(list(self._model) or [None])
        if start and (reply := self._ask({"graphBfs": "steps", "source": start, "maxDepth": 4})):
            reached = {start, *map(self._next, self._edges_from(start, 4))}
            assert {row["vertex"] for row in reply["cursor"]["firstBatch"]} == reached

    def _graph_lookup(self, *_):
        (start,) = self._some_ids(1)
        stage = {"from": self._proxied.name, "connectFromField": "next", "connectToField": "key", "as": "edges"}
        pipeline = [{"$match": {"_id": start}}, {"$graphLookup": {**stage, "startWith": "$key", "maxDepth": 3}}]
        found = [
            {edge["_id"] for edge in one["edges"]}
            for one in self._try(lambda: self._proxied.aggregate(pipeline).to_list())
        ]
        assert found == [self._edges_from(start, 4)] * (start in self._model)

    def _edges_from(self, id_, hops):
        return {id_} | self._edges_from(self._next(id_), hops - 1) if hops and id_ in self._model else set()

    def _ask(self, command):
        """A command that mongod could not answer. It waits for its cache, and gives None if that is suspended."""

        def attempt():
            try:
                return self._proxied.database.command({**command, "maxTimeMS": 60_000})
            except OperationFailure as error:
                if error.code != _SUSPENDED:
                    raise
                self.errors.append((time.monotonic(), time.monotonic(), error))

        return self._try(attempt)
