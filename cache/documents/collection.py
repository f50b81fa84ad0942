"""What planning must know about a collection, besides its values."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

from .collation import Collation

WILDCARD = b"$**"


class Index(NamedTuple):
    name: bytes
    keys: tuple[tuple[bytes, int], ...]  # Each field's direction, or 0 for any other kind of key.
    collation: Collation | None = None
    is_complete: bool = True  # It is neither sparse nor partial.
    is_unique: bool = False

    @classmethod
    def of(cls, entry: Mapping[str, Any]) -> Self:
        keys = tuple((name.encode(), _direction(way)) for name, way in entry["key"].items())
        is_partial = entry.get("sparse") or "partialFilterExpression" in entry or keys[0][0].endswith(WILDCARD)
        is_unique = bool(entry.get("unique")) or entry["name"] == "_id_"
        return cls(entry["name"].encode(), keys, Collation.of(entry.get("collation")), not is_partial, is_unique)

    def covers(self, field: bytes) -> bool:
        return any(
            (field + b".").startswith(name.removesuffix(WILDCARD)) if name.endswith(WILDCARD) else name == field
            for name, _ in self.keys
        )


def _direction(way: object) -> int:
    return 1 if way == 1 else -1 if way == -1 else 0


@dataclass(frozen=True, eq=False)
class CollectionInfo:
    collation: Collation | None = None  # Its default.
    capped: bool = False  # Unsorted results must come in the order of insertion.
    indexes: tuple[Index, ...] = ()  # Those that are not hidden.
    expires: bool = False  # It has a TTL index.
    collection_id: bytes | None = None

    @classmethod
    def of(cls, collection: Mapping[str, Any], indexes: Sequence[Mapping[str, Any]]) -> Self:
        """From mongod's ``listCollections`` and ``listIndexes`` entries."""
        options = collection.get("options", {})
        return cls(
            collation=Collation.of(options.get("collation")),
            capped=bool(options.get("capped")),
            indexes=tuple(Index.of(index) for index in indexes if not index.get("hidden")),
            expires=any("expireAfterSeconds" in index for index in indexes),
            collection_id=collection.get("info", {}).get("uuid"),
        )

    def leads_an_index_within(self, names: Iterable[bytes]) -> bool:
        """Whether an index starts with one of these top-level fields, or with a field inside one."""
        leaders = {index.keys[0][0].partition(b".")[0] for index in self.indexes}
        return any(name in leaders or WILDCARD in leaders for name in names)

    def leads_an_index(self, field: bytes) -> bool:
        return any(index._replace(keys=index.keys[:1]).covers(field) for index in self.indexes)
