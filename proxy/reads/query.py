"""A read command: whether it survives the rewrite to a fetch by ``_id``, and that rewrite."""

import itertools
from collections.abc import Container, Iterable
from typing import NamedTuple

from ...cache.documents.collection import CollectionInfo
from ...cache.documents.plan import check_unindexed
from ...cache.forward import Forward, Reason
from ...cache.rawbson import kinds
from ...cache.rawbson.elements import Element, array_of, document_of, elements, elements_of, fields
from ..mirror.source import all_of, restricted

MAX_SPECIFICATION_BYTES = 8192  # Of a sort or a projection, which is read on the event loop.


class _Command(NamedTuple):
    filter: bytes  # The option that holds it.
    options: frozenset[bytes]  # Those that mean the same after the rewrite.


# Among the options left out: hint, min, max and returnKey depend on the index; a tailable cursor would never
# see new documents; a transaction has writes that no feed reports.
_GENERIC = frozenset(
    {b"comment", b"maxTimeMS", b"readConcern", b"lsid", b"$db", b"$clusterTime", b"$readPreference"}
    | {b"apiVersion", b"apiStrict", b"apiDeprecationErrors"}
)
COMMANDS = {
    b"find": _Command(
        b"filter",
        _GENERIC
        | {b"projection", b"sort", b"skip", b"limit", b"batchSize", b"singleBatch", b"let"}
        | {b"noCursorTimeout", b"allowDiskUse", b"allowPartialResults", b"showRecordId"},
    ),
    b"count": _Command(b"query", _GENERIC | {b"skip", b"limit"}),
    b"distinct": _Command(b"query", _GENERIC | {b"key"}),
    b"aggregate": _Command(b"pipeline", _GENERIC | {b"cursor", b"allowDiskUse", b"let", b"bypassDocumentValidation"}),
}
# Options of find, each in the form that turns it off.
_OFF = frozenset(
    elements_of(dict.fromkeys(["returnKey", "tailable", "awaitData"], False))
    + elements_of({name: {} for name in ("hint", "min", "max", "collation")})
)
_READ_CONCERNS = frozenset({b"local", b"available", b"majority"})
_STREAMING_STAGES = frozenset({b"$match", b"$project", b"$addFields", b"$set", b"$unset", b"$lookup", b"$unwind"})
(_HINT,) = elements_of({"hint": {"_id": 1}})


def _refusal(what: str) -> Forward:
    return Forward(Reason.OPTION, f"the command has {what}")


def _count(option: Element | None) -> int:
    number = option.number() if option else None
    return int(abs(number)) if number and abs(number) < 2**63 else 0


def _document(option: Element | None) -> bytes:
    if option and option.kind != kinds.DOCUMENT:
        raise _refusal(f"a {option.name.decode()} that is not a document")
    return option.value if option else document_of([])


def _sort_keys(option: Element | None) -> list[bytes]:
    if option and len(option.value) > MAX_SPECIFICATION_BYTES:
        raise _refusal("a very long sort")
    return list(fields(_document(option)))


class Query:
    def __init__(self, command: bytes) -> None:
        """``command`` starts with one of COMMANDS. Raises Forward."""
        first, *rest = elements(command)
        self.name = first.name
        self._command = COMMANDS[self.name]
        self.options = {self.name: first}
        for option in rest:
            if option.name in self.options:
                raise _refusal("an option twice")
            if option.name in self._command.options or option.name == self._command.filter:
                self.options[option.name] = option
            elif self.name != b"find" or option not in _OFF:
                raise _refusal(f"the option {option.name[:40].decode(errors='replace')!r}")
        self._later_filters: list[bytes] = []
        self.later_stages: list[Element] = []
        if self.name == b"aggregate":
            self._read_pipeline()
        else:
            self.filter = _document(self.options.get(self._command.filter))
            self.sort = _sort_keys(self.options.get(b"sort"))
            limit = _count(self.options.get(b"limit"))
            # mongod may stop after this many matches, unless it is 0.
            self.wanted = limit and limit + _count(self.options.get(b"skip"))
        if b"$meta\0" in command:
            raise _refusal("$meta, which can show the index that was used")
        if b"$natural" in self.sort:
            raise _refusal("a $natural sort")
        self.after_cluster_time = self._read_concern()
        self.time_limit = self._time_limit()

    def _read_pipeline(self) -> None:
        """Take the leading ``$match`` stages as the filter, and a sort and limit that mongod could stop early by."""
        pipeline = self.options.get(b"pipeline")
        self._stages = pipeline.children() if pipeline and pipeline.kind == kinds.ARRAY else []
        parts = [stage.children() if stage.kind == kinds.DOCUMENT else [] for stage in self._stages]
        if not parts or any(len(part) != 1 for part in parts) or parts[0][0].name != b"$match":
            raise Forward(Reason.NO_CACHED_CLAUSE, "the pipeline does not start with $match")
        stages = [part[0] for part in parts]
        matches = []
        while stages and stages[0].name == b"$match":
            matches.append(_document(stages.pop(0)))
        self.filter = matches[0] if len(matches) == 1 else all_of(matches)
        self.later_stages = list(stages)
        self.sort = _sort_keys(stages.pop(0)) if stages and stages[0].name == b"$sort" else []
        movable = itertools.takewhile(lambda stage: stage.name in _STREAMING_STAGES or stage.name == b"$sort", stages)
        self._later_filters = [_document(stage) for stage in movable if stage.name == b"$match"]
        self.wanted = skipped = 0
        for stage in stages:
            if stage.name == b"$skip":
                skipped += _count(stage)
            elif stage.name not in _STREAMING_STAGES:
                self.wanted = skipped + _count(stage) if stage.name == b"$limit" else 0
                break

    def check_against(self, info: CollectionInfo) -> None:
        """Raises Forward if the rewrite would change the answer on this collection."""
        if self.name == b"distinct" and info.id_leads_another:
            raise Forward(Reason.INDEXED, "distinct takes no hint, and mongod might fetch by another index than _id's")
        for filter_ in self._later_filters:
            check_unindexed(filter_, info)
        if info.capped and not self.sort and self.name in (b"find", b"aggregate"):
            raise Forward(Reason.COLLECTION, "a capped collection promises the order of insertion")

    @property
    def can_stream(self) -> bool:
        """Whether its answer is just those of several fetches, one after another."""
        whole = (b"skip", b"limit", b"singleBatch", b"noCursorTimeout", b"let")
        return self.name == b"find" and not self.sort and not any(name in self.options for name in whole)

    def restricted_to(
        self, ids: bytes, seconds_spent: float, without: Container[bytes] = (), adding: Iterable[Element] = ()
    ) -> bytes:
        """The same command over only the documents in a BSON array of ``_id``s, in the time that is left.

        It is ``without`` the options of those names, and the stages.
        """
        options = {name: option for name, option in self.options.items() if name not in without}
        options.update((option.name, option) for option in adding)
        name = self._command.filter
        if self.name == b"aggregate":
            first, *rest = (stage for stage in self._stages if stage.children()[0].name[1:] not in without)
            (match,) = first.children()
            stage = document_of([match._replace(value=restricted(match.value, ids))])
            options[name] = Element(kinds.ARRAY, name, array_of([first._replace(value=stage), *rest]))
        else:
            options[name] = Element(kinds.DOCUMENT, name, restricted(self.filter, ids))
        if self.name != b"distinct":  # It takes a hint only from MongoDB 7.1. The planner finds the index unaided.
            options[b"hint"] = _HINT
        options.update((option.name, option) for option in self.time_left(seconds_spent))
        return document_of(options.values())

    def time_left(self, seconds_spent: float) -> list[Element]:
        """The ``maxTimeMS`` for a command that carries on from this one, if it needs any."""
        if not self.time_limit:
            return []
        return elements_of({"maxTimeMS": max(1, int((self.time_limit - seconds_spent) * 1000))})

    def _time_limit(self) -> float | None:
        """In seconds."""
        given = self.options[b"maxTimeMS"].number() if b"maxTimeMS" in self.options else 0
        if given is None or not 0 <= given < 2**31 or given != int(given):
            raise _refusal("a maxTimeMS that is not a whole number in range")
        return given / 1000 or None

    def _read_concern(self) -> int:
        after = 0
        for part in elements(_document(self.options.get(b"readConcern"))):
            if part.name == b"afterClusterTime":
                after = max(after, part.timestamp() or 0)
            elif part.name != b"level" or part.string() not in _READ_CONCERNS:
                raise _refusal("a read concern other than local, available or majority")
        return after
