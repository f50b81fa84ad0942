"""The definitions of caches, as they are stored in mongod."""

import contextlib
import logging
from collections.abc import Callable, Iterator, Mapping
from typing import Any, TypeVar
from weakref import WeakKeyDictionary

from pymongo import WriteConcern
from pymongo.asynchronous.collection import AsyncCollection
from pymongo.errors import (
    ConnectionFailure,
    DuplicateKeyError,
    NotPrimaryError,
    OperationFailure,
    PyMongoError,
    WTimeoutError,
)

from ..upstream.cursor import raw_cursor
from ..upstream.deployment import Deployment, is_forbidden, is_refused_login, summary
from ..wire.errors import Code, CommandError
from .definitions import STORED_IN, Namespace

FORMAT = 1
PRIVILEGES = f"the role read on each cached database, and readWrite on {STORED_IN.database} to store definitions"
_MAJORITY_WAIT_MS = 5000
_WARNED = WeakKeyDictionary[Deployment, set[str]]()

log = logging.getLogger(__name__)
_Definition = TypeVar("_Definition")


class StoredDefinitions:
    """One document for each cache of a kind. Those of a later format are left alone.

    A definition that the proxy may not store is kept in memory instead, and lasts as long as the process.
    """

    def __init__(self, deployment: Deployment, kind: str) -> None:
        self._deployment, self._kind = deployment, kind
        self._warned = _WARNED.setdefault(deployment, set())
        self._known: dict[Any, Mapping[str, Any]] = {}  # As they were last read or written, by _id.
        self._unstored: dict[Any, Mapping[str, Any]] = {}

    async def read(
        self, decode: Callable[[Namespace, Mapping[str, Any]], _Definition], only: Namespace | None = None
    ) -> list[_Definition]:
        wanted = only and self._id(only)
        try:
            found = (
                await _collection(self._deployment).find({"_id": wanted} if only else {"kind": self._kind}).to_list()
            )
        except OperationFailure as error:
            if not is_forbidden(error):
                raise
            self._warn_once(f"Cannot read {STORED_IN} ({summary(error)}). The user in --upstream needs {PRIVILEGES}")
        else:
            self._known = {id_: one for id_, one in self._known.items() if only and id_ != wanted}
            self._known |= {str(one["_id"]): one for one in found}
        definitions = []
        for id_, stored in (self._known | self._unstored).items():
            try:
                if only and id_ != wanted:
                    continue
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
        self._warn_once(f"Skipping the definition {name!r} in {STORED_IN}: {error}")

    def is_stored(self, namespace: Namespace) -> bool:
        return self._id(namespace) not in self._unstored

    async def reserve(self, namespace: Namespace, options: Mapping[str, Any]) -> bool:
        """Store a new definition. False if the name has one, which another proxy may have stored just now."""
        try:
            with self._storing(namespace, options) as stored:
                await _collection(self._deployment).insert_one(stored)
        except DuplicateKeyError:
            return False
        return True

    async def save(self, namespace: Namespace, options: Mapping[str, Any]) -> None:
        try:
            with self._storing(namespace, options) as stored:
                await _collection(self._deployment).replace_one(self._key(namespace), stored, upsert=True)
        except DuplicateKeyError as error:
            message = f"A later release has defined a cache of {str(namespace)!r}. Upgrade Hotfield"
            raise CommandError(Code.IllegalOperation, message) from error

    async def delete(self, namespace: Namespace) -> bool:
        was_unstored = self._unstored.pop(self._id(namespace), None) is not None
        try:
            was_stored = (await _collection(self._deployment).delete_one(self._key(namespace))).deleted_count > 0
        except WTimeoutError:
            was_stored = self._id(namespace) in self._known
        except (OperationFailure, NotPrimaryError) as error:
            if self._id(namespace) in self._known or not self._may_not_write(error):
                raise
            was_stored = False
        self._known.pop(self._id(namespace), None)
        return was_stored or was_unstored

    @contextlib.contextmanager
    def _storing(self, namespace: Namespace, options: Mapping[str, Any]) -> Iterator[dict[str, Any]]:
        id_ = self._id(namespace)
        stored = {"_id": id_, "kind": self._kind, "format": FORMAT, "ns": str(namespace), **options}
        try:
            with contextlib.suppress(WTimeoutError):  # The primary has it, and the others will when they catch up.
                yield stored
        except (OperationFailure, NotPrimaryError) as error:
            if not self._may_not_write(error):
                raise
            self._unstored[id_] = stored
            self._warn_once(f"The cache of {str(namespace)!r} ends with this process: it may not write to {STORED_IN}")
        else:
            self._known[id_] = stored
            self._unstored.pop(id_, None)

    def _may_not_write(self, error: PyMongoError) -> bool:
        return is_forbidden(error) or (isinstance(error, NotPrimaryError) and self._deployment.is_direct)

    def _warn_once(self, warning: str) -> None:
        """The definitions are read again and again."""
        if warning not in self._warned:
            self._warned.add(warning)
            log.warning("%s", warning)

    def _id(self, namespace: Namespace) -> str:
        return f"{self._kind}:{namespace}"

    def _key(self, namespace: Namespace) -> dict[str, Any]:
        return {"_id": self._id(namespace), "format": FORMAT}


async def all_stored(deployment: Deployment) -> list[bytes]:
    """Of every kind, undecoded: one command tells whether any has changed."""
    async with raw_cursor(deployment, STORED_IN.database) as cursor:
        return await cursor.all({"find": STORED_IN.collection, "batchSize": 100_000})


def _collection(deployment: Deployment) -> AsyncCollection[dict[str, Any]]:
    concern = WriteConcern("majority", wtimeout=_MAJORITY_WAIT_MS)
    return deployment.client[STORED_IN.database].get_collection(STORED_IN.collection, write_concern=concern)


@contextlib.contextmanager
def upstream_errors() -> Iterator[None]:
    """Turn the failures of the proxy's own client into errors for the one that asked."""
    try:
        yield
    except PyMongoError as error:
        if isinstance(error, ConnectionFailure) and not is_refused_login(error):
            raise CommandError(
                Code.HostUnreachable, f"The proxy cannot reach mongod ({summary(error)}). Try again"
            ) from error
        message = f"mongod refused the proxy ({summary(error)}). The user in --upstream needs {PRIVILEGES}"
        raise CommandError(Code.OperationFailed, message) from error
