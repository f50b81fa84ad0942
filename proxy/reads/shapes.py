"""What follows from a read apart from its filter. An application sends few such shapes, so each is worked out once."""

import functools
import re
import time
from typing import NamedTuple

from ...cache.forward import Forward, Reason
from ...cache.rawbson import kinds
from ...cache.rawbson.elements import elements_of, framed, spans
from .covered import PAGING, Count, Page, covered
from .query import COMMANDS, Query

_FILTER_SECOND = re.compile(rb".{4}\x02find\x00.{4}[^\x00]*\x00\x03filter\x00", re.DOTALL)
# Options that change from one read to the next, in the forms that mongod surely accepts.
_PASSING = re.compile(
    rb"\x03lsid\x00\x1e\x00{3}\x05id\x00\x10\x00{3}\x04.{16}\x00|\x02comment\x00.*\x00"
    rb"|\x03\$clusterTime\x00X\x00{3}\x11clusterTime\x00.{4}(?P<seconds>.{4})"
    rb"\x03signature\x003\x00{3}\x05hash\x00\x14\x00{4}.{20}\x12keyId\x00.{8}\x00\x00",
    re.DOTALL,
)
_CLOCK_DRIFT_SECONDS = 86_400
_CHECKED_HERE = frozenset({b"find", b"$db", b"projection", b"sort", b"maxTimeMS", *PAGING})
_MODES = ("primary", "primaryPreferred", "secondary", "secondaryPreferred", "nearest")
_ACCEPTED = frozenset(
    [
        *(elements_of({"$readPreference": {"mode": mode}})[0] for mode in _MODES),
        *(elements_of({"readConcern": level})[0] for level in ({}, {"level": "local"}, {"level": "majority"})),
        *elements_of({"apiVersion": "1", "apiStrict": True, "apiDeprecationErrors": True}),
        *elements_of({"apiStrict": False, "apiDeprecationErrors": False}),
    ]
)


class Shape(NamedTuple):
    query: Query  # It may lack the filter, and so cannot be run.
    own: Count | Page | None  # How the cache could answer by itself.
    is_valid: bool = False  # mongod surely accepts it.


def shape_of(command: bytes, cached: frozenset[bytes]) -> tuple[Shape, bytes]:
    """A short command's shape, and its filter. Raises Forward or MalformedBson."""
    if usual := _FILTER_SECOND.match(command):
        start = usual.end()
        end = start + int.from_bytes(command[start : start + 4], "little")
        if start + 5 <= end < len(command) and (shape := _shape_around(command[4:start], command[end:-1], cached)):
            return shape, command[start:end]
    return _split(command, cached)


@functools.lru_cache(maxsize=1024)
def _shape_around(before: bytes, after: bytes, cached: frozenset[bytes]) -> Shape | None:
    """Until the session or the cluster time changes, this spares even a walk over the options."""
    command = framed(before + framed(b"") + after)
    return (
        _split(command, cached)[0] if [start for _, _, start, _ in spans(command)[1:2]] == [4 + len(before)] else None
    )


def _split(command: bytes, cached: frozenset[bytes]) -> tuple[Shape, bytes]:
    (name, _, _, end), *options = spans(command)
    kept, filter_, taken = [command[4:end]], None, {name}
    for option, at, start, end in options:
        if option in taken:
            raise Forward(Reason.OPTION, "the command has an option twice")
        if option == COMMANDS[name].filter and command[at] == kinds.DOCUMENT and name != b"aggregate":
            filter_ = command[start:end]
        elif not _is_passing(command[at:end]):
            kept.append(command[at:end])
        taken.add(option)
    shape = _shape(framed(b"".join(kept)), cached)
    return shape, filter_ or shape.query.filter


def _is_passing(option: bytes) -> bool:
    found = _PASSING.fullmatch(option)
    return found is not None and int.from_bytes(found["seconds"] or b"", "little") < time.time() + _CLOCK_DRIFT_SECONDS


@functools.lru_cache(maxsize=1024)
def _shape(command: bytes, cached: frozenset[bytes]) -> Shape:
    query = Query(command)
    own, options = covered(query, cached), query.options
    known = all(name in _CHECKED_HERE or option in _ACCEPTED for name, option in options.items())
    versioned = b"apiVersion" in options or not (b"apiStrict" in options or b"apiDeprecationErrors" in options)
    return Shape(query, own, isinstance(own, Page) and known and versioned and len(options) == len(spans(command)))
