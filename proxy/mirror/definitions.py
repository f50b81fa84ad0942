"""What a cache is asked to hold."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from enum import StrEnum
from typing import Any, NamedTuple, Self

from ...cache.documents.paths import Path
from ..wire.errors import Code, CommandError

MAX_FIELDS = 64
_UNWATCHABLE_DATABASES = ("admin", "config", "local")


class Consistency(StrEnum):
    SESSION = "session"
    STRICT = "strict"
    EVENTUAL = "eventual"


class Namespace(NamedTuple):
    database: str
    collection: str

    @classmethod
    def parse(cls, text: str) -> Self:
        database, _, collection = text.partition(".")
        return cls(database, collection)

    def checked(self) -> Self:
        """Raises CommandError unless a cache can be kept of this name."""
        database, collection = self
        if not database or not collection:
            raise CommandError(Code.InvalidNamespace, f"{str(self)!r} lacks a part. Name a database and a collection")
        if set(database) & set('/\\. "$\0') or set(collection) & set("$\0") or len(str(self).encode()) > 255:
            raise CommandError(Code.InvalidNamespace, f"{str(self)!r} is not a valid collection name")
        if database in _UNWATCHABLE_DATABASES or collection.startswith("system."):
            raise CommandError(
                Code.InvalidNamespace, f"{str(self)!r} is internal to mongod. Cache your own collections"
            )
        return self

    def __str__(self) -> str:
        return f"{self.database}.{self.collection}"


STORED_IN = Namespace("hotfield", "definitions")


@dataclass(frozen=True)
class Definition:
    namespace: Namespace
    fields: tuple[str, ...]
    consistency: Consistency = Consistency.SESSION
    ngrams: bool = True
    devices: tuple[str, ...] = ()  # Those that it is pinned to.

    @classmethod
    def checked(
        cls,
        namespace: Namespace,
        fields: Iterable[str],
        consistency: Consistency,
        ngrams: bool = True,
        devices: tuple[str, ...] = (),
    ) -> Self:
        """Raises CommandError."""
        distinct = tuple(dict.fromkeys(fields))
        if not 1 <= len(distinct) <= MAX_FIELDS:
            raise CommandError(Code.BadValue, f"A cache holds 1 to {MAX_FIELDS} fields, not {len(distinct)}")
        try:
            for field in distinct:
                Path.parse(field)
        except ValueError as error:
            raise CommandError(Code.BadValue, str(error)) from error
        return cls(namespace.checked(), distinct, consistency, ngrams, devices)

    @classmethod
    def of(cls, namespace: Namespace, stored: Mapping[str, Any]) -> Self:
        fields, ngrams = names_in(stored, "fields", "msg"), bool(stored.get("ngrams", True))
        return cls.checked(namespace, fields, consistency_in(stored), ngrams, pins_in(stored))

    def options(self) -> dict[str, Any]:
        return {
            "fields": list(self.fields),
            "consistency": self.consistency.value,
            "ngrams": self.ngrams,
            **pins_of(self.devices),
        }


def names_in(options: Mapping[str, Any], option: str, example: str) -> tuple[str, ...]:
    """Each once. This and the next three raise CommandError."""
    names = options.get(option, [])
    if not isinstance(names, list) or not all(isinstance(name, str) for name in names):
        raise CommandError(Code.TypeMismatch, f'{option} must be an array of strings, such as ["{example}"]')
    return tuple(dict.fromkeys(names))


def pins_in(options: Mapping[str, Any]) -> tuple[str, ...]:
    return tuple(sorted(names_in(options, "devices", "cuda:0")))


def consistency_in(options: Mapping[str, Any]) -> Consistency:
    if (consistency := options.get("consistency", Consistency.SESSION)) not in list(Consistency):
        raise CommandError(Code.BadValue, f"consistency must be one of {', '.join(Consistency)}")
    return Consistency(consistency)


def check_apart(fields: Sequence[str], what: str) -> None:
    for name in fields:
        if any(other.startswith(f"{name}.") for other in fields):
            raise CommandError(Code.BadValue, f"Another {what} lies within {name!r}. Name only one of them")


def pins_of(devices: Sequence[str]) -> dict[str, Any]:
    return {"devices": list(devices)} if devices else {}
