"""What a cache is asked to hold, and how that is stored in mongod."""

import logging
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from enum import StrEnum
from typing import Any, NamedTuple, Self

from pymongo import WriteConcern
from pymongo.errors import DuplicateKeyError

from ...cache.documents.paths import Path
from ..upstream.deployment import Deployment
from ..wire.errors import Code, CommandError

FORMAT = 1
MAX_FIELDS = 64
_KIND = "documents"
_UNWATCHABLE_DATABASES = ("admin", "config", "local")

log = logging.getLogger(__name__)


class Consistency(StrEnum):
    SESSION = "session"
    STRICT = "strict"
    EVENTUAL = "eventual"


class Namespace(NamedTuple):
    database: str
    collection: str

    @classmethod
    def parse(cls, text: str) -> Self:
        database, _, collection = text.partition(".")
        return cls(database, collection)

    def checked(self) -> Self:
        """Raises CommandError unless a cache can be kept of this name."""
        database, collection = self
        if not database or not collection:
            raise CommandError(Code.InvalidNamespace, f"{str(self)!r} lacks a part. Name a database and a collection")
        if set(database) & set('/\\. "$\0') or set(collection) & set("$\0") or len(str(self).encode()) > 255:
            raise CommandError(Code.InvalidNamespace, f"{str(self)!r} is not a valid collection name")
        if database in _UNWATCHABLE_DATABASES or collection.startswith("system."):
            raise CommandError(
                Code.InvalidNamespace, f"{str(self)!r} is internal to mongod. Cache your own collections"
            )
        return self

    def __str__(self) -> str:
        return f"{self.database}.{self.collection}"


STORED_IN = Namespace("hotfield", "definitions")


@dataclass(frozen=True)
class Definition:
    namespace: Namespace
    fields: tuple[str, ...]
    consistency: Consistency = Consistency.SESSION
    ngrams: bool = True

    @classmethod
    def checked(
        cls, namespace: Namespace, fields: Iterable[str], consistency: Consistency, ngrams: bool = True
    ) -> Self:
        """Raises CommandError."""
        distinct = tuple(dict.fromkeys(fields))
        if not 1 <= len(distinct) <= MAX_FIELDS:
            raise CommandError(Code.BadValue, f"A cache holds 1 to {MAX_FIELDS} fields, not {len(distinct)}")
        try:
            for field in distinct:
                Path.parse(field)
        except ValueError as error:
            raise CommandError(Code.BadValue, str(error)) from error
        return cls(namespace.checked(), distinct, consistency, ngrams)


class StoredDefinitions:
    """One document for each cache. Those of another kind or a later format are left alone."""

    def __init__(self, deployment: Deployment) -> None:
        self._collection = deployment.client[STORED_IN.database].get_collection(
            STORED_IN.collection, write_concern=WriteConcern("majority", wtimeout=30_000)
        )

    async def read(self) -> list[Definition]:
        definitions = []
        async for stored in self._collection.find({"kind": _KIND}):
            try:
                definitions.append(_decoded(stored))
            except (CommandError, KeyError, TypeError, ValueError) as error:
                log.warning("Skipping the definition %r in %s: %s", stored["_id"], STORED_IN, error)
        return definitions

    async def save(self, definition: Definition) -> None:
        stored = {
            "kind": _KIND,
            "format": FORMAT,
            "ns": str(definition.namespace),
            "fields": list(definition.fields),
            "consistency": definition.consistency.value,
            "ngrams": definition.ngrams,
        }
        try:
            await self._collection.replace_one(_key(definition.namespace), stored, upsert=True)
        except DuplicateKeyError as error:
            message = f"A later release has defined a cache of {stored['ns']!r}. Upgrade Hotfield"
            raise CommandError(Code.IllegalOperation, message) from error

    async def delete(self, namespace: Namespace) -> bool:
        return (await self._collection.delete_one(_key(namespace))).deleted_count > 0


def _key(namespace: Namespace) -> dict[str, Any]:
    return {"_id": f"{_KIND}:{namespace}", "format": FORMAT}


def _decoded(stored: Mapping[str, Any]) -> Definition:
    if stored["format"] != FORMAT:
        raise ValueError(f"it has format {stored['format']!r}, and this release reads {FORMAT}. Upgrade Hotfield")
    namespace, fields = stored["ns"], stored["fields"]
    if not isinstance(fields, list) or not all(isinstance(text, str) for text in (namespace, *fields)):
        raise TypeError("ns must be a string, and fields a list of strings")
    consistency, ngrams = Consistency(stored["consistency"]), bool(stored.get("ngrams", True))
    return Definition.checked(Namespace.parse(namespace), fields, consistency, ngrams)
