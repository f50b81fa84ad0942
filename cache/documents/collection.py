"""What planning must know about a collection, besides its values."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Self


@dataclass(frozen=True)
class CollectionInfo:
    collated: bool = False  # Strings that differ may be equal.
    capped: bool = False  # Unsorted results must come in the order of insertion.
    index_leaders: frozenset[bytes] = frozenset()
    index_fields: frozenset[bytes] = frozenset()
    id_leads_another: bool = False  # Some compound index starts with _id.
    wildcards: tuple[bytes, ...] = ()  # The starts of the paths that wildcard indexes cover.
    expires: bool = False  # It has a TTL index.
    collection_id: bytes | None = None

    @classmethod
    def of(cls, collection: Mapping[str, Any], indexes: Sequence[Mapping[str, Any]]) -> Self:
        """From mongod's ``listCollections`` and ``listIndexes`` entries."""
        options = collection.get("options", {})
        keys = [[name.encode() for name in index["key"]] for index in indexes if not index.get("hidden")]
        names = frozenset(name for key in keys for name in key)
        return cls(
            collated=options.get("collation", {}).get("locale", "simple") != "simple",
            capped=bool(options.get("capped")),
            index_leaders=frozenset(key[0] for key in keys),
            index_fields=names,
            id_leads_another=any(key[0] == b"_id" and len(key) > 1 for key in keys),
            wildcards=tuple(name.removesuffix(b"$**") for name in names if name.endswith(b"$**")),
            expires=any("expireAfterSeconds" in index for index in indexes),
            collection_id=collection.get("info", {}).get("uuid"),
        )

    def leads_an_index(self, field: bytes) -> bool:
        return field in self.index_leaders or (field + b".").startswith(self.wildcards)

    def in_an_index(self, field: bytes) -> bool:
        return field in self.index_fields or self.leads_an_index(field)
