"""The one parser of ``find``, ``count``, ``distinct`` and ``aggregate``. It knows nothing of any cache.

An application sends few shapes of command, so all that does not follow from the filter is worked out once for each.
"""

import functools
import re
import time
from collections.abc import Mapping
from typing import NamedTuple

import bson
from bson.errors import BSONError

from ...cache.documents.collation import Collation
from ...cache.forward import Forward, Reason
from ...cache.queries.groups import Spread
from ...cache.rawbson import kinds
from ...cache.rawbson.elements import Element, elements, elements_of, framed, spans
from ..commands.batches import FIRST_BATCH_DOCUMENTS
from ..mirror.source import all_of
from .grouping import Facet, Grouping, facets_of, grouping_of
from .pipeline import MAX_WINDOW, Pipeline, normalized
from .stages import MAX_SPECIFICATION_BYTES, sort_keys, stages_in, whole_number

SHORT_BYTES = 4096  # A longer command is planned off the event loop.
PAGING = (b"skip", b"limit", b"batchSize", b"singleBatch")
EMPTY = framed(b"")


class _Command(NamedTuple):
    filter: bytes  # The option that holds it.
    options: frozenset[bytes]  # Those that a plan can honour.


# Among the options left out: min, max and returnKey depend on the index; a tailable cursor would never
# see new documents; a transaction has writes that no feed reports.
_GENERIC = frozenset(
    {b"comment", b"maxTimeMS", b"readConcern", b"lsid", b"$db", b"$clusterTime", b"$readPreference", b"collation"}
    | {b"apiVersion", b"apiStrict", b"apiDeprecationErrors"}
)
COMMANDS = {
    b"find": _Command(
        b"filter",
        _GENERIC
        | {b"projection", b"sort", *PAGING, b"let", b"hint"}
        | {b"noCursorTimeout", b"allowDiskUse", b"allowPartialResults", b"showRecordId"},
    ),
    b"count": _Command(b"query", _GENERIC | {b"skip", b"limit", b"hint"}),
    b"distinct": _Command(b"query", _GENERIC | {b"key"}),
    b"aggregate": _Command(
        b"pipeline", _GENERIC | {b"cursor", b"allowDiskUse", b"let", b"bypassDocumentValidation", b"hint"}
    ),
}
# Options of find, each in the form that turns it off.
_OFF = frozenset(
    elements_of(dict.fromkeys(["returnKey", "tailable", "awaitData"], False))
    + elements_of({name: {} for name in ("hint", "min", "max", "collation")})
)
_READ_CONCERNS = frozenset({b"local", b"available", b"majority"})
_MOST_STAGES = 200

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


class Request(NamedTuple):
    command: bytes
    filter: bytes  # The pipeline's filters together.
    name: bytes
    options: Mapping[bytes, Element]  # It may lack the filter, and those that change from one read to the next.
    stages: tuple[Element, ...]  # As written.
    pipeline: Pipeline
    grouping: Grouping | None
    facets: tuple[Facet, ...]
    collation: Collation | None  # If the options have one.
    first_batch: int  # Negative if mongod might refuse the options that set it.
    after_cluster_time: int
    time_limit: float | None  # In seconds.
    is_valid: bool  # mongod surely accepts its options, if it accepts the projection.

    @property
    def may_read_majority(self) -> bool:
        """With no level, the deployment's default applies."""
        parts = self.options[b"readConcern"].children() if b"readConcern" in self.options else []
        return not any(part.name == b"level" and part.string() != b"majority" for part in parts)

    @property
    def is_single_batch(self) -> bool:
        return b"singleBatch" in self.options and any(self.options[b"singleBatch"].value)

    @property
    def leaves_no_cursor(self) -> bool:
        """Whether it is a find that mongod surely ends with its first reply, however large the documents are."""
        return self.name == b"find" and (self.is_single_batch or self.pipeline.limit == 1 < self.first_batch)


def parse(command: bytes) -> Request:
    """``command`` starts with one of COMMANDS. Raises Forward or MalformedBson."""
    if len(command) <= SHORT_BYTES and (usual := _FILTER_SECOND.match(command)):
        start = usual.end()
        end = start + int.from_bytes(command[start : start + 4], "little")
        if start + 5 <= end < len(command) and (shape := _shape_around(command[4:start], command[end:-1])):
            return Request(command, command[start:end], *shape[2:])
    return _split(command)


@functools.lru_cache(maxsize=1024)
def _shape_around(before: bytes, after: bytes) -> Request | None:
    """Until the session or the cluster time changes, this spares even a walk over the options."""
    command = framed(before + EMPTY + after)
    return _split(command) if [start for _, _, start, _ in spans(command)[1:2]] == [4 + len(before)] else None


def _split(command: bytes) -> Request:
    (name, _, _, end), *options = spans(command)
    kept, filter_, taken = [command[4:end]], None, {name}
    for option, at, start, end in options:
        if option in taken:
            raise _refusal("an option twice")
        if option == COMMANDS[name].filter and command[at] == kinds.DOCUMENT and name != b"aggregate":
            filter_ = command[start:end]
        elif not _is_passing(command[at:end]):
            kept.append(command[at:end])
        taken.add(option)
    rest = framed(b"".join(kept))
    shape = _known_shape(rest) if len(rest) <= SHORT_BYTES and name != b"aggregate" else _shape(rest)
    return Request(command, filter_ or shape.filter, *shape[2:])


def _is_passing(option: bytes) -> bool:
    found = _PASSING.fullmatch(option)
    return found is not None and int.from_bytes(found["seconds"] or b"", "little") < time.time() + _CLOCK_DRIFT_SECONDS


def _shape(command: bytes) -> Request:
    first, *given = elements(command)
    name, options = first.name, {first.name: first}
    for option in given:
        if name == b"find" and option in _OFF:
            continue
        if option.name not in COMMANDS[name].options and (option.name, name) != (b"pipeline", b"aggregate"):
            raise _refusal(f"the option {option.name[:40].decode(errors='replace')!r} in a form that is not served")
        options[option.name] = option
    if b"$meta\0" in command:
        raise _refusal("$meta, which can show the index that was used")
    if b"let" in options and b"CURRENT\0" in options[b"let"].value:
        raise _refusal("a let that changes what a field's name means")
    stages = _stages(options) if name == b"aggregate" else ()
    pipeline = normalized(stages) if name == b"aggregate" else _as_pipeline(name, options)
    filters, first_batch = pipeline.filters, _first_batch(options)
    is_known = all(one.name in _CHECKED_HERE or one in _ACCEPTED for one in given) and first_batch >= 0
    is_versioned = b"apiVersion" in options or not (b"apiStrict" in options or b"apiDeprecationErrors" in options)
    return Request(
        command=command,
        filter=all_of(filters) if len(filters) > 1 else filters[0] if filters else EMPTY,
        name=name,
        options=options,
        stages=stages,
        pipeline=pipeline,
        grouping=_grouping(name, options, pipeline),
        facets=facets_of(pipeline),
        collation=_collation(options.get(b"collation")),
        first_batch=first_batch,
        after_cluster_time=_after_cluster_time(options.get(b"readConcern")),
        time_limit=_time_limit(options.get(b"maxTimeMS")),
        is_valid=name == b"find" and is_known and is_versioned,
    )


_known_shape = functools.lru_cache(maxsize=1024)(_shape)


def _refusal(what: str) -> Forward:
    return Forward(Reason.OPTION, f"the command has {what}")


def _stages(options: Mapping[bytes, Element]) -> tuple[Element, ...]:
    stages = stages_in(options[b"pipeline"]) if b"pipeline" in options else None
    if not stages or len(stages) > _MOST_STAGES:
        raise Forward(Reason.NO_CACHED_CLAUSE, f"the pipeline is not a list of 1 to {_MOST_STAGES} stages")
    return stages


def _as_pipeline(name: bytes, options: Mapping[bytes, Element]) -> Pipeline:
    sort = sort_keys(options[b"sort"]) if b"sort" in options else ()
    if sort is None:
        raise _refusal("a sort that is very long, or is by $natural or anything else but fields")
    limit = options.get(b"limit")
    if name == b"count" and limit and (number := limit.number() or 0) < 0:
        (limit,) = elements_of({"limit": float(-number)})
    window = [whole_number(option, most=MAX_WINDOW) for option in (options.get(b"skip"), limit)]
    if min(window) < 0:
        raise _refusal("a skip or limit that is not a whole number in range")
    return Pipeline(sort=sort, skip=window[0], limit=window[1])


def _grouping(name: bytes, options: Mapping[bytes, Element], pipeline: Pipeline) -> Grouping | None:
    if name == b"distinct":
        return Grouping(((b"key" in options and options[b"key"].string()) or b"",), Spread.DISTINCT)
    return Grouping() if name == b"count" else grouping_of(pipeline)


def _first_batch(options: Mapping[bytes, Element]) -> int:
    if cursor := options.get(b"cursor"):
        options = {part.name: part for part in cursor.children()}
        if cursor.kind != kinds.DOCUMENT or options.keys() - {b"batchSize"}:
            return -1
    if b"singleBatch" in options and options[b"singleBatch"].kind != kinds.BOOLEAN:
        return -1
    return whole_number(options.get(b"batchSize"), FIRST_BATCH_DOCUMENTS)


def _collation(option: Element | None) -> Collation | None:
    try:
        if option and (option.kind != kinds.DOCUMENT or not len(EMPTY) < len(option.value) <= MAX_SPECIFICATION_BYTES):
            raise ValueError
        return Collation.of(bson.decode(option.value)) if option else None
    except (ValueError, BSONError) as error:
        raise _refusal("an unusual collation") from error


def _time_limit(option: Element | None) -> float | None:
    if (millis := whole_number(option)) < 0:
        raise _refusal("a maxTimeMS that is not a whole number in range")
    return millis / 1000 or None


def _after_cluster_time(concern: Element | None) -> int:
    after = 0
    if concern and concern.kind != kinds.DOCUMENT:
        raise _refusal("a readConcern that is not a document")
    for part in concern.children() if concern else ():
        if part.name == b"afterClusterTime":
            after = max(after, part.timestamp() or 0)
        elif part.name != b"level" or part.string() not in _READ_CONCERNS:
            raise _refusal("a read concern other than local, available or majority")
    return after
