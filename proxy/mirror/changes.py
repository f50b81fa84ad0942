"""What a feed tells a mirror: which documents changed, and how far it has come. Times are cluster times."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from bson import Timestamp


def cluster_time(stamp: Timestamp) -> int:
    return stamp.time << 32 | stamp.inc


@dataclass
class Changes:
    ids: set[bytes] = field(default_factory=set)
    altered: bool = False  # The collection's options or indexes.
    replaced: bool = False  # The whole collection.
    time: Timestamp | None = None  # On a replica set, that of the last one.
    is_late: bool = False  # mongod has been written to for seconds since.

    def absorb(self, other: "Changes") -> None:
        self.ids |= other.ids
        self.altered |= other.altered
        self.time, self.is_late = other.time or self.time, other.is_late


class Place(NamedTuple):
    """Where a saved cache stands in its deployment's history."""

    applied: int  # It has every change up to this time.
    witness: Mapping[str, Any]  # By which a later start can tell that the history is still the same.


class Resumed(NamedTuple):
    ids: set[bytes]  # Of the documents that have changed since a place.
    is_same_member: bool  # Otherwise mongod's record ids are others now.
