"""Later stages that only keep, drop or copy top-level fields. For a few documents, that is not worth asking mongod."""

from collections.abc import Sequence
from typing import NamedTuple, Self

from ...cache.documents.rows import ID
from ...cache.rawbson import kinds
from ...cache.rawbson.elements import Element, document_of, elements
from ...cache.rawbson.typed import TypedValues
from ..reads.stages import flag_of, is_path

_MOST_COPIES = 8


class Copying(NamedTuple):
    """One stage."""

    names: frozenset[bytes]  # Those that it drops, or with ``keeps_names`` the only ones that it keeps.
    keeps_names: bool
    copies: dict[bytes, bytes]  # For each field that it sets, its source.

    @classmethod
    def of(cls, stage: Element) -> Self | None:
        """None unless mongod surely accepts it."""
        parts = stage.children()
        if stage.name == b"$unset" and stage.kind != kinds.DOCUMENT:
            names = [part.string() or b"" for part in parts or [stage]]
            return cls(frozenset(names), False, {}) if _are_fields(names) else None
        if stage.kind != kinds.DOCUMENT or not _are_fields([part.name for part in parts]):
            return None
        copies = {part.name: text[1:] for part in parts if (text := part.string() or b"")[:1] == b"$"}
        if ID in copies or not all(_are_fields([source]) for source in copies.values()):
            return None
        if stage.name in (b"$set", b"$addFields") and len(copies) == len(parts):
            return cls(frozenset(), False, copies)
        flags = {part.name: flag_of(part) for part in parts if part.kind == kinds.BOOLEAN or part.number() in (0, 1)}
        if stage.name != b"$project" or len(flags) + len(copies) < len(parts):
            return None
        ways = {flag for name, flag in flags.items() if name != ID or len(parts) == 1} | {True for _ in copies}
        if len(ways) > 1:
            return None
        (keeps_names,) = ways
        names = [name for name, flag in ({ID: True} | flags).items() if flag == keeps_names]
        return cls(frozenset(names), bool(keeps_names), copies)


def copyings_in(stages: Sequence[Element]) -> list[Copying] | None:
    """None if some stage does more."""
    found = [one for stage in stages if (one := Copying.of(stage))]
    return found if len(found) == len(stages) and sum(len(one.copies) for one in found) <= _MOST_COPIES else None


def applied(copyings: Sequence[Copying], documents: TypedValues) -> TypedValues | None:
    """None if only mongod knows where some field would stand."""
    results = [_applied(copyings, document[1:]) for document in documents.listed()]
    return TypedValues.of([b"%c%b" % (kinds.DOCUMENT, one) for one in results if one]) if all(results) else None


def _applied(copyings: Sequence[Copying], document: bytes) -> bytes | None:
    parts = list(elements(document))
    held = {part.name: part for part in parts}
    seen = set(held)
    if len(held) < len(parts) or any(name.startswith(b"$") for name in held):
        return None
    for names, keeps_names, copies in copyings:
        if not held.keys() >= set(copies.values()):  # mongod keeps a place for the copy of a missing field.
            return None
        added = {
            name: held[source]._replace(name=name) for name, source in copies.items() if keeps_names or name != source
        }
        if not seen.isdisjoint(added):
            return None
        held = {name: part for name, part in held.items() if (name in names) == keeps_names} | added
        seen.update(added)
    return document_of(held.values())


def _are_fields(names: Sequence[bytes]) -> bool:
    """Whether they are some top-level fields, each named once."""
    return 0 < len(names) == len(set(names)) and all(b"." not in name and is_path(name) for name in names)
