"""What a cache is asked to hold, and how that is stored in mongod."""

import contextlib
import logging
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from enum import StrEnum
from typing import Any, NamedTuple, Self, TypeVar

from pymongo import WriteConcern
from pymongo.errors import ConnectionFailure, DuplicateKeyError, PyMongoError

from ...cache.documents.paths import Path
from ..upstream.deployment import Deployment, summary
from ..wire.errors import Code, CommandError

FORMAT = 1
MAX_FIELDS = 64
_UNWATCHABLE_DATABASES = ("admin", "config", "local")

log = logging.getLogger(__name__)
_Definition = TypeVar("_Definition")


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
PRIVILEGES = f"the role readAnyDatabase, and readWrite on the database {STORED_IN.database}"


@dataclass(frozen=True)
class Definition:
    namespace: Namespace
    fields: tuple[str, ...]
    consistency: Consistency = Consistency.SESSION
    ngrams: bool = True
    devices: tuple[str, ...] = ()  # Those that it is pinned to.

    @classmethod
    def checked(
        cls,
        namespace: Namespace,
        fields: Iterable[str],
        consistency: Consistency,
        ngrams: bool = True,
        devices: tuple[str, ...] = (),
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
        return cls(namespace.checked(), distinct, consistency, ngrams, devices)

    @classmethod
    def of(cls, namespace: Namespace, stored: Mapping[str, Any]) -> Self:
        fields, ngrams = names_in(stored, "fields", "msg"), bool(stored.get("ngrams", True))
        return cls.checked(namespace, fields, consistency_in(stored), ngrams, pins_in(stored))

    def options(self) -> dict[str, Any]:
        return {
            "fields": list(self.fields),
            "consistency": self.consistency.value,
            "ngrams": self.ngrams,
            **pins_of(self.devices),
        }


def names_in(options: Mapping[str, Any], option: str, example: str) -> tuple[str, ...]:
    """Each once. This and the next three raise CommandError."""
    names = options.get(option, [])
    if not isinstance(names, list) or not all(isinstance(name, str) for name in names):
        raise CommandError(Code.TypeMismatch, f'{option} must be an array of strings, such as ["{example}"]')
    return tuple(dict.fromkeys(names))


def pins_in(options: Mapping[str, Any]) -> tuple[str, ...]:
    return tuple(sorted(names_in(options, "devices", "cuda:0")))


def consistency_in(options: Mapping[str, Any]) -> Consistency:
    if (consistency := options.get("consistency", Consistency.SESSION)) not in list(Consistency):
        raise CommandError(Code.BadValue, f"consistency must be one of {', '.join(Consistency)}")
    return Consistency(consistency)


def check_apart(fields: Sequence[str], what: str) -> None:
    for name in fields:
        if any(other.startswith(f"{name}.") for other in fields):
            raise CommandError(Code.BadValue, f"Another {what} lies within {name!r}. Name only one of them")


def pins_of(devices: Sequence[str]) -> dict[str, Any]:
    return {"devices": list(devices)} if devices else {}


class StoredDefinitions:
    """One document for each cache of a kind. Those of a later format are left alone."""

    def __init__(self, deployment: Deployment, kind: str) -> None:
        self._kind = kind
        self._warned: set[str] = set()
        self._collection = deployment.client[STORED_IN.database].get_collection(
            STORED_IN.collection, write_concern=WriteConcern("majority", wtimeout=30_000)
        )

    async def read(
        self, decode: Callable[[Namespace, Mapping[str, Any]], _Definition], only: Namespace | None = None
    ) -> list[_Definition]:
        definitions = []
        async for stored in self._collection.find({"_id": f"{self._kind}:{only}"} if only else {"kind": self._kind}):
            try:
                if stored["format"] != FORMAT:
                    raise ValueError(
                        f"it has format {stored['format']!r}, and this release reads {FORMAT}. Upgrade Hotfield"
                    )
                if not isinstance(stored["ns"], str):
                    raise TypeError("ns must be a string")
                definitions.append(decode(Namespace.parse(stored["ns"]), stored))
            except (CommandError, KeyError, TypeError, ValueError) as error:
                self.warn_of(stored["_id"], error)
        return definitions

    def warn_of(self, name: object, error: Exception) -> None:
        """Once, though it is read again and again."""
        if (warning := f"{name!r}: {error}") not in self._warned:
            self._warned.add(warning)
            log.warning("Skipping the definition %r in %s: %s", name, STORED_IN, error)

    async def reserve(self, namespace: Namespace, options: Mapping[str, Any]) -> bool:
        """Store a new definition. False if the name has one, which another proxy may have stored just now."""
        try:
            await self._collection.insert_one(self._key(namespace) | self._stored(namespace, options))
        except DuplicateKeyError:
            return False
        return True

    async def save(self, namespace: Namespace, options: Mapping[str, Any]) -> None:
        stored = self._stored(namespace, options)
        try:
            await self._collection.replace_one(self._key(namespace), stored, upsert=True)
        except DuplicateKeyError as error:
            message = f"A later release has defined a cache of {stored['ns']!r}. Upgrade Hotfield"
            raise CommandError(Code.IllegalOperation, message) from error

    async def delete(self, namespace: Namespace) -> bool:
        return (await self._collection.delete_one(self._key(namespace))).deleted_count > 0

    def _stored(self, namespace: Namespace, options: Mapping[str, Any]) -> dict[str, Any]:
        return {"kind": self._kind, "format": FORMAT, "ns": str(namespace), **options}

    def _key(self, namespace: Namespace) -> dict[str, Any]:
        return {"_id": f"{self._kind}:{namespace}", "format": FORMAT}


@contextlib.contextmanager
def upstream_errors() -> Iterator[None]:
    """Turn the failures of the proxy's own client into errors for the one that asked."""
    try:
        yield
    except ConnectionFailure as error:
        raise CommandError(
            Code.HostUnreachable, f"The proxy cannot reach mongod ({summary(error)}). Try again"
        ) from error
    except PyMongoError as error:
        message = f"mongod refused the proxy ({summary(error)}). The user in --upstream needs {PRIVILEGES}"
        raise CommandError(Code.OperationFailed, message) from error
