"""A find command: whether it survives the rewrite to a fetch by ``_id``, and that rewrite."""

import math

from ...cache.documents.traits import Traits
from ...cache.forward import Forward, Reason
from ...cache.rawbson import kinds
from ...cache.rawbson.elements import Element, document_of, elements, elements_of, fields
from ..mirror.source import restricted

MAX_CANDIDATES = 200_000
MAX_ID_BYTES = 8 << 20
_ALWAYS_FEW_ENOUGH = 1000
_FETCH_COST = 12  # mongod fetches one document by _id in the time that it scans this many.

# Options that mean the same after the rewrite. Among the others: hint, min, max and returnKey depend on the
# index; a tailable cursor would never see new documents; a transaction has writes that no feed reports.
_HARMLESS = frozenset(
    {b"find", b"filter", b"projection", b"sort", b"skip", b"limit", b"batchSize", b"singleBatch", b"comment"}
    | {b"maxTimeMS", b"noCursorTimeout", b"allowDiskUse", b"allowPartialResults", b"showRecordId", b"let"}
    | {b"readConcern", b"lsid", b"$db", b"$clusterTime", b"$readPreference"}
    | {b"apiVersion", b"apiStrict", b"apiDeprecationErrors"}
)
_HARMLESS_IF_OFF = frozenset({b"returnKey", b"tailable", b"awaitData", b"hint", b"min", b"max", b"collation"})
_OFF = {(kinds.BOOLEAN, b"\0"), (kinds.DOCUMENT, document_of([]))}
_READ_CONCERNS = frozenset({b"local", b"available", b"majority"})
_HINT = elements_of({"hint": {"_id": 1}})


def _refusal(what: str) -> Forward:
    return Forward(Reason.OPTION, f"the find has {what}")


class Query:
    def __init__(self, command: bytes) -> None:
        """Raises Forward."""
        self._options: dict[bytes, Element] = {}
        for option in elements(command):
            if option.name in self._options:
                raise _refusal("an option twice")
            if option.name in _HARMLESS:
                self._options[option.name] = option
            elif option.name not in _HARMLESS_IF_OFF or (option.kind, option.value) not in _OFF:
                raise _refusal(f"the option {option.name[:40].decode(errors='replace')!r}")
        self.filter = self._document(b"filter")
        self._sort = list(fields(self._document(b"sort"))) if b"sort" in self._options else []
        if b"$natural" in self._sort:
            raise _refusal("a $natural sort")
        self.after_cluster_time = self._read_concern() if b"readConcern" in self._options else 0

    def check_order(self, traits: Traits) -> None:
        if traits.capped and not self._sort:
            raise Forward(Reason.COLLECTION, "a capped collection promises the order of insertion")

    def candidate_limit(self, documents: int, traits: Traits) -> int:
        """Beyond this many candidates, mongod is faster on its own."""
        limit = documents // _FETCH_COST
        wanted = self._count(b"limit") and self._count(b"limit") + self._count(b"skip")
        if wanted and (not self._sort or traits.leads_an_index(self._sort[0])):
            # mongod stops early: with m matches it reads about documents * wanted / m.
            limit = min(limit, math.isqrt(documents * wanted))
        return min(max(limit, _ALWAYS_FEW_ENOUGH), MAX_CANDIDATES)

    def restricted_to(self, ids: bytes) -> bytes:
        """The same find over only the documents in a BSON array of ``_id``s."""
        filter_ = Element(kinds.DOCUMENT, b"filter", restricted(self.filter, ids))
        return document_of([*{**self._options, b"filter": filter_}.values(), *_HINT])

    def _document(self, name: bytes) -> bytes:
        option = self._options.get(name)
        if option and option.kind != kinds.DOCUMENT:
            raise _refusal(f"a {name.decode()} that is not a document")
        return option.value if option else document_of([])

    def _count(self, name: bytes) -> int:
        number = self._options[name].number() if name in self._options else None
        return int(number) if number and 0 < number < 2**63 else 0

    def _read_concern(self) -> int:
        after = 0
        for part in elements(self._document(b"readConcern")):
            if part.name == b"afterClusterTime":
                after = max(after, part.timestamp() or 0)
            elif part.name != b"level" or part.string() not in _READ_CONCERNS:
                raise _refusal("a read concern other than local, available or majority")
        return after
