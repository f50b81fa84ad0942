"""One mirror's saved state: a *cache file* with its store, and a *place file* that says how old that is.

The place file names the cache file, lists the documents that have changed since that was written, and gives the time
up to which the list is whole. It is small, so it is written often, and replacing it is what makes a save count.
"""

import asyncio
import contextlib
import logging
import math
import threading
import time
from collections.abc import Awaitable, Callable, Collection
from typing import TYPE_CHECKING, TypeVar

from pymongo.errors import ConnectionFailure, OperationFailure, PyMongoError

from ...cache.saved import Lease, Tree, Unusable, read_tree
from ...kernels.memory import OverBudget
from ..upstream.deployment import summary
from ..waiting import stop_if_cancelled
from .changes import Place
from .folder import Abandoned, StateFolder, new_name, stem_of

if TYPE_CHECKING:
    from .mirror import Mirror

PLACE_SECONDS = 30.0
REWRITE_SECONDS = 30.0  # The least between two cache files,
_REWRITE_REST = 10  # and so many times as long as the last one took.
_STALE = 1 / 1000  # A new cache file is due when this share of the documents has changed.
_MOST_LISTED = 50_000
_TURN_SECONDS = 5  # A change that mongod left half made can last for ever, and other caches must be saved.
_SEARCH_SECONDS = 1  # For those that still read an earlier snapshot.
# Catching up costs about ten times as much for each document as a load does.
_MOST_CHANGED_SHARE, _FEW_CHANGES = 1 / 10, 20_000

log = logging.getLogger(__name__)
_Store = TypeVar("_Store")


class SavedState:
    """With no folder, it does nothing."""

    def __init__(self, mirror: "Mirror", folder: StateFolder | None, name: str) -> None:
        self.stem, self._name = stem_of(name), name
        self._mirror, self._folder = mirror, folder
        self._file: str | None = None  # The cache file that the store was read from or written to.
        self._changed: set[bytes] | None = None  # Since that was written. None if they are not known.
        self._changed_meanwhile: set[bytes] | None = None  # Since the one that is being written was begun.
        self._has_record_ids = False  # Those in the cache file are the primary's.
        self._is_outdated = False
        self._stop = threading.Event()  # For the save that is under way.
        self._place_at = self._rewrite_at = 0.0
        self._lease: Lease | None = None  # On the cache file, while the store may have parts of it mapped.
        self.notes: dict[str, bool] = {}  # Its owner's, which are kept in the place file.
        self._failure: str | None = None
        if folder:
            folder.users.add(self)

    def earlier_notes(self) -> Tree:
        """Those in the place file, before the store is restored."""
        with contextlib.suppress(OSError, Unusable):
            if self._folder and self._folder.is_ours:
                with self._folder.reading(self._place_file) as file:
                    return dict(read_tree(file)["notes"])
        return {}

    async def opened(self) -> None:
        if self._folder:
            await self._folder.is_open.wait()

    def note(self, ids: Collection[bytes]) -> None:
        """These documents are about to change in the store."""
        self._changed, self._changed_meanwhile = _with(self._changed, ids), _with(self._changed_meanwhile, ids)

    def outdate(self) -> None:
        """The store has other parts than the cache file, which is still right."""
        self._is_outdated, self._rewrite_at = True, 0

    def note_unmapped(self) -> None:
        if lease := self._lease:
            self._lease = None
            asyncio.get_running_loop().call_later(_SEARCH_SECONDS, lease.release)

    def detach(self) -> None:
        """The store has gone, or is no longer what the files hold. They stay."""
        self._stop.set()
        self._lease = None  # It now ends with the last array that is mapped.
        self._stop, self._file, self._changed, self._rewrite_at = threading.Event(), None, None, 0

    def discard(self) -> None:
        self.detach()
        if self._folder:
            self._folder.remove(self.stem)

    def drop(self) -> None:
        self.discard()
        if self._folder:
            self._folder.users.discard(self)

    async def restore(self, build: Callable[[Tree, bool], Awaitable[_Store]]) -> tuple[_Store, set[bytes]] | None:
        """The store, and the documents that have changed since. Raises ConnectionFailure."""
        folder, stop = self._folder, self._stop
        if not (folder and folder.is_ours and (folder.path / self._place_file).exists()):
            return None
        try:
            return await self._read(folder, build, stop)
        except ConnectionFailure:
            raise
        except (Unusable, OSError, OperationFailure, OverBudget) as error:
            log.warning("Loading %r, since its saved state cannot be used: %s", self._mirror.name, _cause(error))
        except Exception:
            log.exception("Loading %r, after a fault in restoring its saved state", self._mirror.name)
        stop_if_cancelled()
        self.discard()
        return None

    async def _read(
        self, folder: StateFolder, build: Callable[[Tree, bool], Awaitable[_Store]], stop: threading.Event
    ) -> tuple[_Store, set[bytes]]:
        mirror = self._mirror
        with folder.reading(self._place_file) as file:
            saved = await asyncio.to_thread(read_tree, file)
        if saved["name"] != self._name:
            raise Unusable("it is that of another cache")
        most = max(int(mirror.expected * _MOST_CHANGED_SHARE), _FEW_CHANGES)
        resumed = await mirror.origin.resume(mirror, Place(saved["applied"], saved["witness"]), most)
        if saved["collection"] != _collection_id(mirror):
            raise Unusable("the collection has been dropped or made again")
        with folder.reading(saved["file"]) as file:
            self._lease = Lease.of(file)
            tree = await asyncio.to_thread(read_tree, file, self._lease)
            if tree["file"] != saved["file"]:
                raise Unusable("its two files do not belong together")
            self._is_outdated, self._has_record_ids = False, resumed.is_same_member and saved["hasRecordIds"]
            store = await build(tree, self._has_record_ids)
        if not stop.is_set():
            self._file, self._changed = saved["file"], set()
            folder.remove(self.stem, keeping=(self._place_file, saved["file"]))
        return store, resumed.ids.union(saved["changed"])

    async def save(self, is_last: bool) -> None:
        folder, store, now = self._folder, self._mirror.store, math.inf if is_last else time.monotonic()
        if not (folder and store and self._mirror.origin.sees_every_write) or self._mirror.origin.problem:
            return
        is_stale = self._changed is None or self._is_outdated or len(self._changed) > _STALE * store.documents
        if self._changed is not None and now >= self._place_at:
            await self._attempt(self._write_place(folder, self._stop))
        if is_stale and now >= self._rewrite_at:
            started, stop = time.monotonic(), self._stop
            self._rewrite_at = math.inf
            await self._attempt(self._rewrite(folder, stop))
            if self._rewrite_at == math.inf:
                self._rewrite_at = time.monotonic() + max(REWRITE_SECONDS, _REWRITE_REST * (time.monotonic() - started))

    async def _attempt(self, saving: Awaitable[None]) -> None:
        try:
            with contextlib.suppress(Abandoned):
                await saving
                self._failure = None
        except (OSError, PyMongoError, TimeoutError, OverBudget) as error:
            if (failure := _cause(error)) != self._failure:
                log.warning("Cache %r goes on serving, but could not be saved: %s", self._mirror.name, failure)
            self._failure = failure
            if isinstance(error, OSError) and self._file and self._changed is None:
                self.discard()  # It is too old to be worth the room that the next may need.
        except Exception:
            log.exception("A fault in saving cache %r", self._mirror.name)

    async def _rewrite(self, folder: StateFolder, stop: threading.Event) -> None:
        mirror, name = self._mirror, new_name(self.stem, "cache")
        async with asyncio.timeout(_TURN_SECONDS), mirror.between_changes():
            if stop.is_set() or not mirror.store:
                raise Abandoned
            was_outdated, self._is_outdated, self._changed_meanwhile = self._is_outdated, False, set()
            applied, has_record_ids = mirror.origin.applied(mirror), mirror.source.has_records_of_primary()
            save = await mirror.write(mirror.store.saver)
        try:
            await folder.write(name, lambda write: save(lambda tree, rests: write({**tree, "file": name}, rests)), stop)
            await self._commit(folder, name, has_record_ids, applied, [], stop)
            self._file, self._changed, was_outdated = name, self._changed_meanwhile, False
        finally:
            self._is_outdated, self._changed_meanwhile = self._is_outdated or was_outdated, None
            folder.remove(name if name != self._file else self.stem, keeping=(self._place_file, self._file or ""))

    async def _write_place(self, folder: StateFolder, stop: threading.Event) -> None:
        self._place_at = time.monotonic() + PLACE_SECONDS
        async with asyncio.timeout(_TURN_SECONDS), self._mirror.between_changes():
            if stop.is_set() or not self._file or self._changed is None:
                raise Abandoned
            applied, changed = self._mirror.origin.applied(self._mirror), list(self._changed)
        await self._commit(folder, self._file, self._has_record_ids, applied, changed, stop)

    async def _commit(
        self,
        folder: StateFolder,
        file: str,
        has_record_ids: bool,
        applied: int,
        changed: list[bytes],
        stop: threading.Event,
    ) -> None:
        mirror = self._mirror
        if stop.is_set():
            raise Abandoned
        place = await mirror.origin.place(mirror, applied)
        has_record_ids &= mirror.source.has_records_of_primary()
        tree = {
            "name": self._name,
            "file": file,
            "collection": _collection_id(mirror),
            "changed": changed,
            "notes": self.notes,
        }
        await folder.replace(self._place_file, {**tree, **place._asdict(), "hasRecordIds": has_record_ids}, stop)
        self._has_record_ids = has_record_ids

    @property
    def _place_file(self) -> str:
        return f"{self.stem}.place"


def _with(changed: set[bytes] | None, ids: Collection[bytes]) -> set[bytes] | None:
    if changed is None or len(changed) + len(ids) > _MOST_LISTED:
        return None
    changed.update(ids)
    return changed


def _collection_id(mirror: "Mirror") -> str | None:
    return bytes(mirror.info.collection_id or b"").hex() if mirror.info else None


def _cause(error: Exception) -> str:
    if isinstance(error, TimeoutError):
        return "mongod is slow to answer"
    if isinstance(error, OverBudget):
        error.__traceback__ = None
        return "--max-memory leaves no room for that"
    return error.strerror if isinstance(error, OSError) and error.strerror else summary(error)
