"""The mirror that a collection's document cache, key-value cache and graphs share, so that no field is stored twice.

Each has a *subscription*, which asks for some parts of the one store. When those change, the mirror drops or fills
just the parts that differ, and the rest serve throughout. A part that cannot be loaded is *refused* for a while.
"""

import asyncio
import contextlib
import logging
import re
import time
from collections.abc import Callable, Collection, Mapping

from pymongo.errors import PyMongoError

from ...cache.documents.partition import BucketLimits
from ...cache.documents.parts import Follower, Part
from ...cache.documents.store import DocumentStore, NewFollowers
from ...cache.forward import Forward, Reason
from ...cache.placement import Placement
from ...cache.saved import Tree
from ...kernels.memory import OverBudget
from ..upstream.deployment import Deployment
from ..waiting import stop_if_cancelled
from . import room
from .definitions import Definition
from .mirror import Mirror, Origin, Store, Writers
from .refusals import Refusals
from .source import Source, id_groups
from .subscription import Subscription
from .tally import Tally

_RECORD_IDS_RETRY_SECONDS = 600

log = logging.getLogger(__name__)


class DocumentMirror(Mirror):
    """Its ``definition`` is that of its first subscription."""

    store: DocumentStore | None

    def __init__(
        self,
        definition: Definition,
        deployment: Deployment,
        origin: Origin,
        writers: Writers,
        placement: Placement,
        limits: BucketLimits,
    ) -> None:
        super().__init__(definition, Source(deployment, definition), origin, writers, f"rows:{definition.namespace}")
        self.subscriptions: list[Subscription] = []  # The declared document cache leads, and key-value caches are last.
        self.refusals = Refusals(writers.room, self.source)
        self.held = frozenset[Part]()  # These two follow the store's, but change only on the event loop.
        self.followers: Mapping[Part, Follower] = {}
        self.fields = frozenset[bytes]()  # Of the document cache.
        self.mention = re.compile(b"")
        self.tally = Tally()
        self.uses: dict[bytes, float] | None = None  # For --auto-cache: the microseconds that each field has saved.
        self._placement, self._limits = placement, limits
        self._placed: tuple[bool, frozenset[str]] | None = None  # The store's n-gram filter and pins.
        self._record_ids_at = 0.0  # The earliest time for a scan that only brings them.
        self._restored = frozenset[Part]()
        self._has_work = asyncio.Event()

    def ready_store(self) -> DocumentStore:
        """For a read of the document cache. Raises Forward."""
        if self.store is None or self.fields.isdisjoint(self.held):
            raise Forward(Reason.NOT_READY, f"the cache is {self.subscriptions[0].state if self.fields else 'dropped'}")
        return self.store

    @property
    def is_placed(self) -> bool:
        """Whether the buckets have the n-gram filter and the devices that the definition names."""
        return self._placed == (self.definition.ngrams, frozenset(self.definition.devices))

    @property
    def has_unwanted(self) -> bool:
        return bool(self.store and self.held - self._kept(self.followers))

    def subscribe(self, subscriptions: Collection[Subscription]) -> None:
        """In place of those that it had."""
        before, asked = self._wanted(), {part for one in self.subscriptions for part in one.parts}
        self.subscriptions = sorted(
            subscriptions, key=lambda one: (bool(one.new_follower), one.is_auto, not one.columns)
        )
        self.definition = self.subscriptions[0].definition
        self.needs_every_deletion = any(one.new_follower for one in subscriptions)
        self.fields = frozenset(name.encode() for one in subscriptions if not one.new_follower for name in one.columns)
        self.tally = self.tally if self.fields else Tally()
        # Found in any find or count that the cache could help with, and in few others.
        names = b"|".join(map(re.escape, self.fields))
        self.mention = re.compile(rb"[\x01-\x13](?:%b|\$elemMatch|\$expr|skip)[\x00.]" % names)
        for subscription in subscriptions:
            subscription.mirror = self
        self.refusals.forget(asked.difference(*(one.parts for one in subscriptions)))
        if self.has_unwanted or (not self.store and before - self._wanted()):
            self.saved.discard()
        for subscription in subscriptions if self.store else ():
            subscription.note_parts(self.held, self._restored)
        if self._wanted() - before:
            self.try_again()
        self._has_work.set()
        self.changed.send()

    def retry(self, subscription: Subscription) -> None:
        """If it is suspended, or its definition has changed."""
        self.refusals.lift(subscription.parts)
        self.definition = self.subscriptions[0].definition
        self._has_work.set()
        self.try_again()

    def shortage(self, subscription: Subscription) -> str:
        return self.refusals.shortage(
            subscription.parts - self.held if self.store else subscription.parts, bool(self.store)
        )

    # What is wanted.

    def _wanted(self) -> set[Part]:
        """A follower needs all its columns, and a document cache takes those that it can have."""
        usable = (one for one in self.subscriptions if not one.new_follower or one.parts.isdisjoint(self.refusals))
        return {part for one in usable for part in one.parts} - self.refusals.keys() - self.refusals.lost

    def _kept(self, followers: Mapping[Part, Follower]) -> set[Part]:
        wanted = self._wanted()
        return wanted.union(*(follower.reads for key, follower in followers.items() if key in wanted))

    def _to_build(self) -> tuple[list[str], NewFollowers]:
        wanted = self._wanted()
        columns = dict.fromkeys(name for one in self.subscriptions for name in one.columns if name.encode() in wanted)
        followers: NewFollowers = {
            one: one.new_follower for one in self.subscriptions if one.new_follower and one.parts <= wanted
        }
        return list(columns), followers

    def _follow_parts(self, store: DocumentStore) -> None:
        """Have the source read what the store's parts need. Whole documents must be kept as they are."""
        keys = {key for group in store.groups for key in group.followers}
        followed = [one.definition.fields for one in self.subscriptions if one in keys]
        fields = [*map(bytes.decode, store.paths), *(name for names in followed for name in names)]
        self.source.select(tuple(dict.fromkeys(fields)) or ("_id",) if all(followed) else ())
        store.has_record_ids &= self.source.with_record_ids

    @property
    def _lacks_record_ids(self) -> bool:
        is_due = self.fields and self.source.with_record_ids and time.monotonic() >= self._record_ids_at
        return bool(is_due and self.store and not self.store.has_record_ids)

    # Loading.

    async def _new_store(self) -> DocumentStore:
        columns, followers = self._to_build()
        store = self._empty_store(columns, has_record_ids=True)
        store.followers.update({key: new_follower(store) for key, new_follower in followers.items()})
        self._follow_parts(store)
        self.refusals.note_attempt(store.held.names())
        self._placed = store.ngrams, store.placement.pins
        await self.write(store.reserve, self.expected)
        return store

    async def _restore(self, saved: Tree, is_same_member: bool) -> DocumentStore:
        store = self._empty_store([], is_same_member)
        if not await self.write(store.restore, saved, *self._to_build()):
            self.saved.outdate()
        self._follow_parts(store)
        self._restored, self._placed = store.held.names(), (store.ngrams, store.placement.pins)
        return store

    def _empty_store(self, columns: list[str], has_record_ids: bool) -> DocumentStore:
        self._restored, self.held, self.followers = frozenset(), frozenset(), {}
        for one in self.subscriptions:
            one.note_parts(self.held, self._restored)
        placement = self._placement.pinned(self.definition.devices)
        return DocumentStore(columns, placement, self._limits, self.definition.ngrams, has_record_ids)

    async def _check_room(self, store: Store) -> None:
        """Let go of what is no longer wanted, and then of the largest new parts until the rest fit."""
        assert isinstance(store, DocumentStore)
        self._note_lost(store)
        if not self._wanted() and not store.coming:
            raise OverBudget
        if any(group.names() - self._wanted() for group in store.groups):
            await self._let_go(store, store.keep_only, self._wanted())
        group = store.coming or store.held
        while self._writers.room.free < 0 and (sizes := group.sizes()):
            second_copies = sizes.keys() & store.followers.keys() if store.coming else None
            await self._let_go(store, store.lose, group, max(second_copies or sizes, key=sizes.__getitem__))

    async def _let_go(self, store: DocumentStore, drop: Callable[..., None], *arguments: object) -> None:
        held = store.held.names()
        await self.write(drop, *arguments)
        if store.snapshot.documents and store.held.names() != held:  # The snapshot still has their memory.
            await self.write(store.publish)
        self._note_published(store)

    def _note_published(self, store: Store) -> None:
        assert isinstance(store, DocumentStore)
        self._note_lost(store)
        if store is not self.store:
            return
        if self.needs_every_deletion and not self.origin.sees_every_write:
            self.has_leftovers |= store.may_have_missed_deletions
        if (held := store.held.names()) != self.held and self.held:
            (self.saved.discard if self.held - held else self.saved.outdate)()
        self.held, self.followers, self._restored = held, store.followers, self._restored & held
        for one in self.subscriptions:
            one.note_parts(held, self._restored)
        if self.refusals.lost or store.needs_compaction():
            self._has_work.set()
        self.changed.send()

    def _note_lost(self, store: DocumentStore) -> None:
        self.refusals.lost, store.lost = self.refusals.lost | store.lost, set()

    # Changing the parts of a store that is serving.

    async def _maintain(self, store: Store) -> None:
        assert isinstance(store, DocumentStore)
        if self.is_restored:
            await self._in_steps(store.unmapping())
            self.saved.note_unmapped()
        while True:
            self._has_work.clear()
            await self._refuse_lost()
            self.refusals.lift_lapsed()
            if not self._wanted():
                raise OverBudget
            if self.has_unwanted:
                await self._shed(store)
            if self._wanted() - self.held or self._lacks_record_ids:
                await self._fill(store)
            elif not self.is_placed:
                await self._move(store)
            elif store.needs_compaction():
                await self._in_steps(store.compaction(), lambda: self._wanted() <= self.held and not self.has_unwanted)
            else:
                with contextlib.suppress(TimeoutError):
                    async with asyncio.timeout(room.POLL_SECONDS if self.refusals else None):
                        await self._has_work.wait()

    async def _shed(self, store: DocumentStore) -> None:
        async with self.between_changes():
            store.coming = None
            await self.write(store.keep_only, self._wanted())
            await self.write(store.publish)
            self._follow_parts(store)  # Only now may a write to a dropped field go unnoted.
            self._note_published(store)

    async def _move(self, store: DocumentStore) -> None:
        self._placed = None
        await self._in_steps(store.moving(self.definition.ngrams, self._placement.pinned(self.definition.devices)))
        self._placed = store.ngrams, store.placement.pins
        self.saved.outdate()
        self.changed.send()

    async def _fill(self, store: DocumentStore) -> None:
        """Add the parts that it lacks, from one scan of the collection."""
        started, lacking = time.monotonic(), self._wanted() - self.held
        self.refusals.note_attempt(lacking)
        async with self.between_changes():
            await self.write(store.begin_filling, *self._to_build())
            self._follow_parts(store)
            if coming := store.coming:
                coming.has_record_ids &= self.source.with_record_ids
                if coming.has_record_ids:
                    self.source.forget_reads()
                    self._record_ids_at = time.monotonic() + _RECORD_IDS_RETRY_SECONDS
        try:
            if await self._scan(store):
                await self._in_steps(store.finishing())
                async with self.between_changes():
                    await self._check_room(store)
                    await self.write(store.end_filling)
                    await self.write(store.publish)
                    self._note_published(store)
                self.saved.outdate()
                self._record_ids_at = 0 if store.has_record_ids else self._record_ids_at
        except (PyMongoError, TimeoutError) as error:
            stop_if_cancelled()
            self.refusals.refuse_failed(lacking, problem := self._explain(error))
            log.warning("New fields of %r could not be loaded, and will be tried again: %s", self.name, problem)
        await self._shed(store)
        if lacking & self.held:
            log.info("Cache %r has its new fields, in %.1f s", self.name, time.monotonic() - started)

    async def _scan(self, store: DocumentStore) -> bool:
        """False if no part is left to fill."""
        await self.origin.follow(self)  # A write from before may have been thought to spare the cached fields.
        self.loaded, self.expected = 0, store.documents
        async with contextlib.aclosing(self._everything()) as batches:
            async for batch in batches:
                async with self.between_changes():
                    self.loaded += await self.write(store.fill, batch)
                    await self._check_room(store)
                if not (store.coming and (store.coming.names() or store.coming.has_record_ids)):
                    return False
        await self.origin.follow(self)  # A row that was given a value from after its own time has now been replaced.
        async with self.between_changes():
            unfilled = await self.write(store.unfilled)
        for ids in id_groups(unfilled):
            async with self.between_changes():
                await self.write(store.replace, ids, await self._read_back(ids, None))
                await self.write(store.publish)
        return True

    # Refusing parts.

    async def _await_room(self) -> None:
        if (wanted := self._wanted()) and not self.refusals.lost:  # It was the rows, or the last part.
            await self.refusals.lose_largest(wanted, self.subscriptions)
        await self._refuse_lost()
        if not self._wanted():
            self._suspend(self.shortage(self.subscriptions[0]), over_budget=True)
        while not self._wanted():
            await asyncio.sleep(room.POLL_SECONDS)
            self.refusals.lift_lapsed()
        self.problem = None

    async def _refuse_lost(self) -> None:
        refused = await self.refusals.refuse_lost(self.subscriptions, bool(self.store)) if self.refusals.lost else set()
        for one in self.subscriptions if self._wanted() else ():
            if one.parts & refused:
                log.warning("A cache of %r is suspended, and the others go on: %s", self.name, one.problem)
        self.changed.send()
