"""One collection seen both ways, with mongod as the oracle."""

import uuid

import bson
from bson.codec_options import CodecOptions
from bson.raw_bson import RawBSONDocument
from pymongo.errors import OperationFailure

from hotfield.cache.rawbson.elements import Element, document_of, elements_of

from .waiting import eventually

RAW = CodecOptions(document_class=RawBSONDocument)


def raw(*pairs):
    """A document that a dict cannot express: repeated names, or a value given as (type byte, bytes)."""
    parts = []
    for name, value in pairs:
        kind, encoded = value if isinstance(value, tuple) else elements_of({"v": value})[0][::2]
        parts.append(Element(kind, name.encode(), encoded))
    return RawBSONDocument(document_of(parts))


def raw_string(content, kind=0x02):
    return kind, (len(content) + 1).to_bytes(4, "little") + content + b"\0"


def symbol(text):
    return raw_string(text.encode(), 0x0E)


UNDEFINED = (0x06, b"")


def outcome(collection, filter_, ordered=False, **options):
    """A find's documents as bytes, or its error."""
    try:
        found = [bytes(d.raw) for d in collection.with_options(RAW).find(filter_, **options)]
    except OperationFailure as error:
        return error.code, error.details["errmsg"]
    return found if ordered else sorted(found)


class Pair:
    def __init__(self, direct_client, proxied_client, database="test"):
        self.name = f"c{uuid.uuid4().hex[:12]}"
        self.direct = direct_client[database][self.name]
        self.proxied = proxied_client[database][self.name]

    def load(self, documents, *fields, **options):
        """Insert, numbering any dicts that have no _id, and then cache."""
        documents = [{"_id": n, **d} if isinstance(d, dict) else d for n, d in enumerate(documents)]
        if documents:
            self.direct.insert_many(documents)
        self.cache(*fields, **options)
        return self

    def cache(self, *fields, **options):
        return self.proxied.database.command("cacheCreate", self.name, fields=list(fields), **options)

    def status(self):
        caches = self.proxied.database.command("cacheStatus")["caches"]
        return next((cache for cache in caches if cache["ns"] == self.proxied.full_name), None)

    def explain(self, filter_, **options):
        return self.proxied.database.command("explain", {"find": self.name, "filter": filter_, **options})

    def report(self, filter_, **options):
        return self.explain(filter_, **options)["hotfield"]

    def await_serving(self, filter_):
        eventually(lambda: self.report(filter_)["served"], 40)

    def same(self, filter_, served=None, **options):
        """Assert that both ways agree, and if asked that the cache did or did not answer. Returns the outcome."""
        before = self.status()["served"] if served is not None else 0
        found = outcome(self.proxied, filter_, **options)
        expected = outcome(self.direct, filter_, **options)
        assert found == expected, (filter_, options, _readable(found), _readable(expected))
        if served is not None:
            assert self.status()["served"] - before == served, (filter_, options, self.status())
        return found

    def ids(self, filter_, served=True):
        return sorted(RawBSONDocument(document)["_id"] for document in self.same(filter_, served))

    def examined(self, run):
        """How many documents mongod says that it read for the finds that ``run(comment)`` sends."""
        database, comment = self.direct.database, uuid.uuid4().hex
        database.command("profile", 2)
        try:
            run(comment)
        finally:
            database.command("profile", 0)
        entries = list(database.system.profile.find({"command.comment": comment}))
        assert entries
        return sum(entry["docsExamined"] for entry in entries)

    def agree(self, read, served=True):
        """Assert that ``read(collection)`` has one result or error both ways, and return that."""

        def result(collection):
            try:
                return read(collection)
            except OperationFailure as error:
                return error.details["errmsg"]

        before = self.status()["served"]
        expected = result(self.direct)
        assert result(self.proxied) == expected
        assert served is None or self.status()["served"] - before == served
        return expected

    def await_exact(self, filter_):
        """Until a count needs no fetch: the stream has then passed the load and every write."""
        count = {"count": self.name, "query": filter_}

        def is_exact():
            explained = self.proxied.database.command("explain", count)
            return explained["hotfield"].get("covered") and not explained["executionStats"]["totalKeysExamined"]

        eventually(is_exact)

    def discard(self):
        if self.status():
            self.proxied.database.command("cacheDrop", self.name)
        self.direct.drop()


def _readable(result):
    if isinstance(result, tuple):
        return result
    return [bson.decode(document, CodecOptions(unicode_decode_error_handler="replace")) for document in result[:20]]
