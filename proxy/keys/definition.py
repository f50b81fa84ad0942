"""What a key-value cache holds, and the form in which that is stored."""

import dataclasses
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

from ..mirror.definitions import (
    MAX_FIELDS,
    Consistency,
    Definition,
    Namespace,
    check_apart,
    consistency_in,
    names_in,
    pins_in,
    pins_of,
)
from ..wire.errors import Code, CommandError

OPTIONS = ("key", "values", "consistency", "devices")


@dataclass(frozen=True)
class KeyDefinition:
    namespace: Namespace
    key: str
    values: tuple[str, ...]  # With none, whole documents.
    consistency: Consistency
    devices: tuple[str, ...]

    @classmethod
    def of(cls, namespace: Namespace, options: Mapping[str, Any]) -> Self:
        """From the options of ``kvCreate``, which are also what is stored. Raises CommandError."""
        key, values = options.get("key"), names_in(options, "values", "amount")
        if not isinstance(key, str):
            raise CommandError(Code.TypeMismatch, 'kvCreate needs the field that holds the key, such as key: "txid"')
        if "values" in options and not values:
            raise CommandError(Code.BadValue, "values is empty. Leave it out for whole documents")
        if len({key, *values}) > MAX_FIELDS:
            raise CommandError(Code.BadValue, f"key and values may name {MAX_FIELDS} fields between them")
        check_apart(values, "value")
        made = cls(namespace, key, values, consistency_in(options), pins_in(options))
        made.mirrored()
        if any(part.isdigit() for part in key.split(".")):
            raise CommandError(Code.BadValue, "key cannot have a numeric part, since it indexes no array")
        return made

    def options(self) -> dict[str, Any]:
        values = {"values": list(self.values)} if self.values else {}
        return {"key": self.key, **values, "consistency": self.consistency.value, **pins_of(self.devices)}

    def mirrored(self) -> Definition:
        named = Definition.checked(self.namespace, [self.key, *self.values], self.consistency, False, self.devices)
        return named if self.values else dataclasses.replace(named, fields=())
