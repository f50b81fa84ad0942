"""Seeded random writes and reads by concurrent clients, checked against a model and against mongod.

Clients share a collection, and so its buckets, but each owns its documents. A client therefore knows what
each of its finds must return whatever the others do. Every write can be repeated safely, so after a failure a
client repeats it until it is acknowledged.
"""

import random
import re
import time

from pymongo import DeleteOne, ReplaceOne, UpdateOne, WriteConcern
from pymongo.errors import ConnectionFailure, OperationFailure, WriteConcernError

WORDS = [f"{a}{b}{c}" for a in "bdk" for b in ("a", "é", "oo") for c in "lns"]
_RETRY_SECONDS = 120
# Elections and shutdowns.
_TRANSIENT_CODES = {43, 89, 91, 175, 189, 237, 262, 10107, 11600, 11601, 11602, 13435, 13436}


def persistently(attempt):
    deadline = time.monotonic() + _RETRY_SECONDS
    while True:
        try:
            return attempt()
        except (ConnectionFailure, OperationFailure) as error:
            transient = isinstance(error, ConnectionFailure | WriteConcernError) or error.code in _TRANSIENT_CODES
            if not transient or time.monotonic() > deadline:
                raise
            time.sleep(0.05)


class Client:
    """``operations`` counts finds, and each statement of a write, as mongod's own counters do."""

    def __init__(self, seed, proxied, direct, concern, documents=150, batch=8):
        self.operations = 0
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

    def _text(self):
        texts = [f"{self._owner}: {' '.join(self._rng.choices(WORDS, k=2))}" for _ in range(2)]
        return texts if self._rng.random() < 0.2 else texts[0]

    def _document(self, id_):
        return {"s": self._text(), "owner": self._owner, "key": id_, "version": self._version}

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
                persistently(lambda alike=alike: self._proxied.bulk_write(alike, ordered=False))
        self.operations += len(requests)

    def _write_by_filter(self):
        ids, text = self._some_ids(4), self._text()
        if self._rng.random() < 0.3:
            persistently(lambda: self._proxied.delete_many({"key": {"$in": ids}}))
            self._model = {id_: value for id_, value in self._model.items() if id_ not in ids}
        else:
            change = {"$set": {"s": text, "version": self._version}}
            persistently(
                lambda: self._proxied.update_many({"key": {"$in": ids}, "version": {"$lt": self._version}}, change)
            )
            self._model.update((id_, text) for id_ in ids if id_ in self._model)
        self.operations += 1

    def _find_and_modify(self):
        (id_,), text = self._some_ids(1), self._text()
        persistently(lambda: self._proxied.find_one_and_update({"key": id_}, {"$set": {"s": text}}))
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
        found = persistently(lambda: self._proxied.find({"s": condition}).sort("_id").to_list())
        values = {id_: [value] if isinstance(value, str) else value for id_, value in self._model.items()}
        expected = sorted(id_ for id_, texts in values.items() if any(re.search(pattern, text) for text in texts))
        assert [document["_id"] for document in found] == expected, condition
        if self._rng.random() < 0.3:
            assert persistently(lambda: self._proxied.count_documents({"s": condition})) == len(found), condition
            listed = persistently(lambda: self._proxied.find({"s": condition}, {"s": 1}).sort("_id").to_list())
            assert listed == [{"_id": document["_id"], "s": document["s"]} for document in found], condition
            self.operations += 2
        if self._rng.random() < 0.2:
            assert found == persistently(lambda: self._direct.find({"s": condition}).sort("_id").to_list())
        self.operations += 1
