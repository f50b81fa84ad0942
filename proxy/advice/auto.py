"""``--auto-cache``: caching the fields whose slow reads would gain most for their memory, and dropping unused ones.

These fields belong to this proxy alone, since another may see other reads. They are kept apart from the declared ones,
and give way to any declared cache. A field that is dropped *rests* before it can come back, for longer each time.
A graph counts as a field here.
"""

import asyncio
import contextlib
import datetime
import logging
import threading
import time
from collections import defaultdict, deque
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from pymongo.errors import PyMongoError

from ...cache.saved import Unusable, read_tree
from ..catalog.catalog import Catalog
from ..mirror.definitions import Namespace
from ..mirror.folder import Abandoned, stem_of
from ..reads.advice import Fading, Shape, Spent
from ..reads.executor import Executor
from ..upstream.deployment import summary
from ..waiting import cancel
from ..wire.errors import CommandError
from .cures import Survey
from .holdings import Holdings

CHECK_SECONDS = 1.0
SLOW_READS = 12  # Recent ones, that need a field. A load costs mongod about as much as three.
HOLD_SECONDS = 600  # A new field cannot be pushed out by a better one for so long.
REST_SECONDS, _LONGEST_REST_SECONDS = 600, 86_400
_HELPED_READS = SLOW_READS / 4  # For a field that they only sort, group or also filter by.
_LEAST_GAIN = 2
_BETTER = 2  # A field pushes out those that save less than half as much for each byte.
_LOAD_MARGIN = 1.25
# Of --max-memory, beyond the tenth that any load leaves: what a new field must leave free, and when one must go.
_ROOM_TO_ADD, _ROOM_TO_KEEP = 0.1, 0.03
_RECONSIDER_SECONDS = 30
_MOST_DECISIONS, _MOST_NOTES = 100, 10_000

log = logging.getLogger(__name__)

Field = tuple[Namespace, str]


@dataclass
class _Held:
    nbytes: int  # As it was estimated, and later measured.
    saved: Fading = field(default_factory=Fading)  # mongod's seconds.
    made_at: float = field(default_factory=time.monotonic)
    used_at: float | None = None

    @property
    def worth(self) -> float:
        return self.saved.value / max(self.nbytes, 1)


class _Wish(NamedTuple):
    namespace: Namespace
    fields: frozenset[str]


class AutoCacher:
    def __init__(self, caches: Holdings, catalog: Catalog, executor: Executor, idle_seconds: float) -> None:
        self.decisions: deque[dict[str, Any]] = deque(maxlen=_MOST_DECISIONS)
        self.stem = stem_of("auto")
        self._caches, self._catalog, self._executor, self._idle_seconds = caches, catalog, executor, idle_seconds
        self._room = catalog.resources.writers.room
        self._held: dict[Field, _Held] = {}
        self._rests: dict[Field, tuple[float, float]] = {}  # When it ends, and how long it was.
        self._declined: dict[_Wish, tuple[float, str]] = {}  # When it is considered again, and the kind of reason.
        self._saved: list[list[str]] | None = None
        self._room.make = self._make_room
        self._task = asyncio.create_task(self._run())

    async def close(self) -> None:
        cancel(self._task)
        await asyncio.wait([self._task])

    async def _run(self) -> None:
        while True:
            await asyncio.sleep(CHECK_SECONDS)
            try:
                self._review()
                if self._executor.is_serving and not self._catalog.problem and not self._catalog.loading():
                    await self._grant_best(self._executor.adviser.shapes())
            except Exception:
                log.exception("A fault in --auto-cache")

    # Adding fields.

    def _wishes(self, shapes: Mapping[Shape, Spent]) -> dict[_Wish, list[Shape]]:
        """Reads are counted by field, since one page sends many shapes."""
        reads, now = defaultdict[Field, float](float), time.monotonic()
        for shape, spent in shapes.items():
            for name in shape.needs.fields - self._caches.cached(shape.target):
                if self._rests.get((shape.target, name), (0, 0))[0] <= now:
                    reads[shape.target, name] += spent.recent.value
        wishes = defaultdict[_Wish, list[Shape]](list)
        for shape in shapes:
            cached = self._caches.cached(shape.target)
            counts = {name: reads[shape.target, name] for name in shape.needs.fields - cached}
            lacking = [counts[name] for name in shape.needs.least - cached]
            if counts and (min(lacking) if lacking else max(counts.values())) >= SLOW_READS:
                wish = _Wish(shape.target, frozenset(name for name in counts if counts[name] >= _HELPED_READS))
                if self._declined.get(wish, (0, ""))[0] <= now:
                    wishes[wish].append(shape)
        return wishes

    async def _grant_best(self, shapes: Mapping[Shape, Spent]) -> None:
        wishes, surveys = self._wishes(shapes), dict[Namespace, Survey]()
        for wish in list(wishes):
            try:
                if wish.namespace not in surveys:
                    surveys[wish.namespace] = await Survey.of(self._caches, wish.namespace, shapes)
            except (CommandError, PyMongoError) as error:
                self._decline(wish, "it cannot be cached", f": {summary(error)}")
                del wishes[wish]

        def seconds(wish: _Wish) -> float:
            """Of all the reads that it would help."""
            helped = (
                one
                for other in wishes
                if other.namespace == wish.namespace and other.fields <= wish.fields
                for one in wishes[other]
            )
            return sum(
                shapes[one].recent_seconds * (1 - 1 / surveys[wish.namespace].gain(one, shapes[one])) for one in helped
            )

        for wish in sorted(
            wishes, key=lambda one: -seconds(one) / max(surveys[one.namespace].bytes_for(one.fields), 1)
        ):
            if self._grant(wish, surveys[wish.namespace], {one: shapes[one] for one in wishes[wish]}, seconds(wish)):
                return

    def _grant(self, wish: _Wish, survey: Survey, shapes: Mapping[Shape, Spent], seconds: float) -> bool:
        namespace, fields = wish.namespace, wish.fields - self._caches.cached(wish.namespace)
        gain, min_scan = max(survey.gain(*one) for one in shapes.items()), self._executor.chooser.min_scan
        if min_scan and (gain < _LEAST_GAIN or max(map(survey.scan_cost, shapes)) < _LEAST_GAIN * min_scan):
            return self._decline(wish, "the collection is so small that something else makes these reads slow")
        nbytes, now = survey.bytes_for(fields), time.monotonic()
        worse = (
            key
            for key, held in self._held.items()
            if held.worth * _BETTER < seconds / max(nbytes, 1) and now >= held.made_at + HOLD_SECONDS
        )
        lacking = nbytes * _LOAD_MARGIN + _ROOM_TO_ADD * self._room.budget.limit - self._room.free
        if (pushed_out := self._least_worth(list(worse), lacking)) is None:
            return self._decline(wish, "--max-memory leaves no room", f" for about {nbytes:,} bytes")
        if pushed_out:  # Their memory is free by the next check.
            self._drop(pushed_out, f"fields of {str(namespace)!r} would gain more for their memory")
            return True
        try:
            self._caches.set_auto(namespace, [*self._caches.auto(namespace), *sorted(fields)])
        except CommandError as error:
            return self._decline(wish, "it cannot be cached", f": {error}")
        for name in fields:
            self._held[namespace, name] = _Held(survey.bytes_of(name))
            self._held[namespace, name].saved.add(seconds)
        count, spent = sum(one.count for one in shapes.values()), sum(one.seconds for one in shapes.values())
        why = f"{count:,} slow reads took {spent:.1f} s. About {nbytes:,} bytes may make them {gain:,.0f} times faster"
        self._record("create", namespace, fields, why)
        return True

    def _decline(self, wish: _Wish, why: str, detail: str = "") -> bool:
        if self._declined.pop(wish, (0, ""))[1] != why:
            self._record("skip", *wish, why + detail)
        self._declined[wish] = time.monotonic() + _RECONSIDER_SECONDS, why
        return False

    # Dropping them.

    def _review(self) -> None:
        now = time.monotonic()
        for namespace in {namespace for namespace, _ in self._held}:
            self._note_state(namespace)
        unused = [key for key, held in self._held.items() if now > (held.used_at or held.made_at) + self._idle_seconds]
        served = [key for key in unused if self._held[key].used_at]
        self._drop(served, f"no read has used it for {self._idle_seconds:,.0f} s", rests=False)
        self._drop(set(unused) - set(served), "it has served no read")
        if self._held and self._room.free < _ROOM_TO_KEEP * self._room.budget.limit:
            self._drop([min(self._held, key=lambda key: self._held[key].worth)], "the caches are close to --max-memory")
        _forget_oldest(self._rests)
        _forget_oldest(self._declined)

    def _note_state(self, namespace: Namespace) -> None:
        uses, keys = self._caches.take_uses(namespace), {name: (namespace, name) for name in self._names(namespace)}
        self._drop([keys.pop(name) for name in list(keys) if name not in uses], "a command dropped it")
        for name, key in keys.items():
            held, (nbytes, saved, _, _) = self._held[key], uses[name]
            held.nbytes = nbytes or held.nbytes
            if saved is not None:
                held.saved.add(saved / 1e6)
                held.used_at = time.monotonic()
        adopted = [keys.pop(name) for name in list(keys) if uses[name].is_declared]
        self._drop(adopted, "a declared cache holds it now", rests=False)
        self._drop([key for name, key in keys.items() if uses[name].is_too_large], "it does not fit in --max-memory")

    def _make_room(self, needs: int) -> bool:
        lacking = max(needs - self._room.free, 1)
        if self._least_worth(self._held, lacking) is None:
            return False
        keys = self._least_worth(self._held, lacking + needs * (_LOAD_MARGIN - 1)) or list(self._held)
        self._drop(keys, "a declared cache needs the memory")
        return True

    def _least_worth(self, among: Collection[Field], nbytes: float) -> list[Field] | None:
        """Enough of them to free so much, or None."""
        chosen = []
        for key in sorted(among, key=lambda key: self._held[key].worth):
            if nbytes > 0:
                chosen.append(key)
                nbytes -= self._held[key].nbytes
        return chosen if nbytes <= 0 else None

    def _drop(self, keys: Collection[Field], why: str, rests: bool = True) -> None:
        for key in keys:
            del self._held[key]
            if rests:
                seconds = min(2 * self._rests.pop(key, (0, REST_SECONDS / 2))[1], _LONGEST_REST_SECONDS)
                self._rests[key] = time.monotonic() + seconds, seconds
        for namespace in {namespace for namespace, _ in keys}:
            self._caches.set_auto(
                namespace, [name for name in self._caches.auto(namespace) if (namespace, name) not in keys]
            )
            self._record("drop", namespace, [name for its, name in keys if its == namespace], why)

    def _names(self, namespace: Namespace) -> list[str]:
        return [name for its, name in self._held if its == namespace]

    def _record(self, action: str, namespace: Namespace, fields: Collection[str], reason: str) -> None:
        decision = {"ns": str(namespace), "action": action, "fields": sorted(fields), "reason": reason}
        self.decisions.append({"time": datetime.datetime.now(datetime.UTC), **decision})
        log.info("--auto-cache: %s %r in %r, since %s", action, sorted(fields), str(namespace), reason)

    # The list of its fields in --state-dir.

    def restore(self) -> None:
        """Once the declared caches have started."""
        folder = self._catalog.folder
        if not folder or self in folder.users:
            return
        folder.users.add(self)
        listed = defaultdict[Namespace, list[str]](list)
        with contextlib.suppress(OSError, Unusable), folder.reading(f"{self.stem}.place") as file:
            for namespace, name in read_tree(file)["fields"] if folder.is_ours else ():
                listed[Namespace.parse(namespace)].append(name)
        for namespace, names in listed.items():
            with contextlib.suppress(CommandError):
                self._caches.set_auto(namespace, names)
                self._held |= {(namespace, name): _Held(0) for name in names}
                self._record("create", namespace, names, "it was cached when the proxy last ran")

    async def save(self, is_last: bool) -> None:
        folder, listed = self._catalog.folder, [[str(namespace), name] for namespace, name in self._held]
        if folder and listed != self._saved:
            with contextlib.suppress(OSError, Abandoned):  # The caches' own saves will say what is wrong.
                await folder.replace(f"{self.stem}.place", {"name": "auto", "fields": listed}, threading.Event())
                self._saved = listed

    def discard(self) -> None:
        self._saved = None


def _forget_oldest(notes: dict[Any, Any]) -> None:
    while len(notes) > _MOST_NOTES:
        del notes[next(iter(notes))]
