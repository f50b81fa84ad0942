"""The shapes of slow forwarded reads that mongod allowed. No query value is kept."""

import json
import time
from collections.abc import Set
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Protocol

from ...cache.forward import Forward, Reason
from ...cache.rawbson import kinds
from ...cache.rawbson.elements import Element, elements
from ..mirror.definitions import Namespace
from ..wire import compression
from ..wire.errors import Code, CommandError
from ..wire.frames import HEADER, ProtocolError
from ..wire.messages import Message
from .needs import Needs
from .request import Request, parse

SLOW_SECONDS = 0.05
HALF_LIFE_SECONDS = 600  # Of what counts as recent.
_MAX_SHAPES = 200  # Then the one that has cost least of late makes way.
_MAX_COMMAND_BYTES = 16 * 1024
_MAX_SHAPE_CHARS = 1000
_CURABLE = frozenset(
    {
        Reason.NO_CACHE,
        Reason.NO_CACHED_CLAUSE,
        Reason.NOT_READY,
        Reason.INDEXED,
        Reason.QUICK,
        Reason.TOO_MANY_CANDIDATES,
    }
)


class Fading:
    """A sum in which old terms count less."""

    def __init__(self) -> None:
        self._sum, self._at = 0.0, time.monotonic()

    @property
    def value(self) -> float:
        return float(self._sum * 0.5 ** ((time.monotonic() - self._at) / HALF_LIFE_SECONDS))

    def add(self, term: float) -> None:
        self._sum, self._at = self.value + term, time.monotonic()


class Shape(NamedTuple):
    namespace: Namespace
    command: str
    filter: str
    reason: Reason
    needs: Needs
    lacked: frozenset[str]  # Those of its fields that no cache was serving.

    @property
    def target(self) -> Namespace:
        """The collection to cache."""
        return self.needs.target(self.namespace)

    def is_cured_by(self, served: Set[str]) -> bool:
        """If it is still slow, it comes back as another shape."""
        awaited = self.lacked & self.needs.least or self.lacked
        return bool(awaited) and awaited <= served


@dataclass
class Spent:
    count: int = 0
    seconds: float = 0
    recent: Fading = field(default_factory=Fading)  # Reads.

    @property
    def recent_seconds(self) -> float:
        return self.recent.value * self.seconds / self.count


class Caches(Protocol):
    def needs_of(self, request: Request, namespace: Namespace, reason: Reason) -> Needs: ...

    def served(self, namespace: Namespace) -> Set[str]: ...

    def fix(self, namespace: Namespace, needs: Needs) -> dict[str, Any] | None: ...


class Adviser:
    caches: Caches  # It is set before any client is served.

    def __init__(self) -> None:
        self._shapes: dict[Shape, Spent] = {}

    def shapes(self) -> dict[Shape, Spent]:
        """Those that no cache has cured since, costliest first."""
        served = {namespace: self.caches.served(namespace) for namespace in {one.target for one in self._shapes}}
        left = (pair for pair in self._shapes.items() if not pair[0].is_cured_by(served[pair[0].target]))
        self._shapes = dict(sorted(left, key=lambda pair: -pair[1].seconds))
        return dict(self._shapes)

    def fix(self, request: Message, command: bytes, reason: Reason) -> dict[str, Any] | None:
        """For a read that is explained."""
        try:
            read = parse(command)
            namespace = _namespace(request, read.options[read.name].string())
        except (Forward, CommandError, ValueError):
            return None
        return self.caches.fix(namespace, self.caches.needs_of(read, namespace, reason)) if reason in _CURABLE else None

    def note(self, request: Message, reason: Reason, seconds: float, reply_end: bytes) -> None:
        if seconds < SLOW_SECONDS or len(request.frame) > _MAX_COMMAND_BYTES:
            return
        try:
            if not _was_allowed(reply_end):
                return
            (name, collection), read = request.command(), parse(request.body)
            namespace = _namespace(request, collection)
            filter_ = json.dumps(_filter_shape(read.filter))[:_MAX_SHAPE_CHARS]
        except (Forward, CommandError, ProtocolError, ValueError, RecursionError):
            return
        needs = self.caches.needs_of(read, namespace, reason) if reason in _CURABLE else Needs()
        shape = Shape(
            namespace, name.decode(), filter_, reason, needs, needs.fields - self.caches.served(needs.target(namespace))
        )
        if shape not in self._shapes and len(self._shapes) >= _MAX_SHAPES:
            del self._shapes[min(self._shapes, key=lambda known: self._shapes[known].recent_seconds)]
        spent = self._shapes.setdefault(shape, Spent())
        spent.count, spent.seconds = spent.count + 1, spent.seconds + seconds
        spent.recent.add(1)


def _namespace(request: Message, collection: bytes | None) -> Namespace:
    return Namespace((request.database() or b"").decode(), (collection or b"").decode()).checked()


def _was_allowed(reply_end: bytes) -> bool:
    """It is the whole reply, unless that was longer than any refusal of so short a command."""
    if len(reply_end) < HEADER.size or HEADER.unpack_from(reply_end)[0] != len(reply_end):
        return True
    if HEADER.unpack_from(reply_end)[3] == compression.OP_COMPRESSED:
        if not compression.is_small(reply_end):
            return True
        reply_end = compression.inflated(reply_end)
    reply = Message(reply_end, reply_end)
    return reply.number(b"ok") == 1 or reply.number(b"code") == Code.MaxTimeMSExpired


def _filter_shape(filter_: bytes) -> dict[str, Any]:
    return {element.name.decode(errors="replace"): _value_shape(element) for element in elements(filter_)}


def _value_shape(element: Element) -> Any:
    """A document that is compared whole is a value, and so are its names."""
    if element.name in (b"$and", b"$or", b"$nor"):
        return [_filter_shape(operand.value) for operand in element.children() if operand.kind == kinds.DOCUMENT]
    is_field = not element.name.startswith(b"$")
    children = element.children() if is_field and element.kind == kinds.DOCUMENT else []
    has_operators = children and all(child.name.startswith(b"$") for child in children)
    if has_operators or (element.name in (b"$elemMatch", b"$not") and element.kind == kinds.DOCUMENT):
        return _filter_shape(element.value)
    return {"$regex": "?"} if is_field and element.kind == kinds.REGEX else "?"
