"""Reading the arguments of the proxy's own commands, with errors that say what to write instead."""

import difflib
import math
from collections.abc import Callable, Container, Sequence
from enum import StrEnum
from typing import Any, TypeVar

import bson
from bson.errors import BSONError

from ...cache.rawbson.elements import Element, document_of
from ...cache.rawbson.kinds import MalformedBson
from ..mirror.definitions import Namespace
from ..wire.errors import Code, CommandError
from ..wire.messages import Message

_MAX_COMMAND_BYTES = 64 * 1024
_ENDLESS = 2**62 - 1  # Larger counts mean the same, and could overflow in a kernel.
_GENERIC = frozenset(
    {"lsid", "maxTimeMS", "comment", "readConcern", "writeConcern", "txnNumber"}
    | {"apiVersion", "apiStrict", "apiDeprecationErrors"}
)

_Choice = TypeVar("_Choice", bound=StrEnum)


class Arguments:
    """Every method raises CommandError."""

    def __init__(self, request: Message, options: Sequence[str], raw: Container[str] = ()) -> None:
        """The ``raw`` options stay BSON, and may be as long as a command can."""
        try:
            self._elements = {name.decode(): element for name, element in request.fields.items()}
            decoded = document_of(element for name, element in self._elements.items() if name not in raw)
            if len(decoded) > _MAX_COMMAND_BYTES or request.sequences:
                raise CommandError(
                    Code.BadValue, f"Send this command as one document of under {_MAX_COMMAND_BYTES:,} bytes"
                )
            self.values: dict[str, Any] = bson.decode(decoded)
        except (BSONError, MalformedBson, UnicodeDecodeError, RecursionError) as error:
            raise CommandError(Code.BadValue, f"The command is not valid BSON: {error}") from error
        self.name, *given = self._elements
        if "autocommit" in given:
            raise CommandError(Code.OperationNotSupportedInTransaction, f"Run {self.name} outside the transaction")
        for option in given:
            if option not in options and option not in _GENERIC and not option.startswith("$"):
                close = difflib.get_close_matches(option, options, n=1)
                advice = f"Did you mean {close[0]!r}?" if close else f"It takes {', '.join(options) or 'none'}."
                raise CommandError(Code.IDLUnknownField, f"{self.name} has no option {option!r}. {advice}")

    def namespace(self) -> Namespace:
        """The command's collection: in its database, or written ``db.name`` when that is ``admin``."""
        name, database = self.values[self.name], self.values.get("$db")
        if not isinstance(name, str) or not isinstance(database, str):
            raise CommandError(Code.TypeMismatch, f'{self.name} takes a collection name: {{{self.name}: "logs"}}')
        if database == "admin" and "." not in name:
            raise CommandError(Code.InvalidNamespace, f"On admin, write {name!r} with its database, as db.name")
        return (Namespace.parse(name) if database == "admin" else Namespace(database, name)).checked()

    def text(self, what: str) -> str:
        """The command's own value."""
        value = self.values[self.name]
        if not isinstance(value, str):
            raise CommandError(Code.TypeMismatch, f"{self.name} takes {what}")
        return value

    def strings(self, option: str) -> list[str]:
        value = self.values.get(option)
        if not isinstance(value, list) or not all(isinstance(item, str) for item in value):
            raise CommandError(Code.TypeMismatch, f'{self.name} needs {option} as an array of strings, such as ["msg"]')
        return value

    def has(self, option: str) -> bool:
        return option in self._elements

    def element(self, option: str, what: str, kind: int | None = None) -> Element:
        """A raw option that must be there."""
        if option not in self._elements or kind not in (None, self._elements[option].kind):
            raise CommandError(Code.TypeMismatch, f"{self.name} needs {option} as {what}")
        return self._elements[option]

    def whole(self, option: str, default: int = 0) -> int:
        return _whole(option, self.values[option]) if option in self.values else default

    def real(self, option: str, default: float, allowed: Callable[[float], bool], what: str) -> float:
        value = _plain(self.values.get(option, default))
        if isinstance(value, bool) or not isinstance(value, int | float) or not allowed(value):
            raise CommandError(Code.BadValue, f"{option} must be a number {what}")
        return float(value)

    def batch_size(self, default: int) -> int:
        """Given as for ``find``, or as for ``aggregate``."""
        cursor = self.values.get("cursor", {})
        if not isinstance(cursor, dict) or cursor.keys() - {"batchSize"}:
            raise CommandError(Code.BadValue, "cursor takes only a batchSize")
        return _whole("batchSize", cursor["batchSize"]) if cursor else self.whole("batchSize", default)

    def after_cluster_time(self) -> int:
        concern = self.values.get("readConcern", {})
        if not isinstance(concern, dict) or concern.get("level", "local") not in ("local", "available", "majority"):
            raise CommandError(Code.BadValue, f"{self.name} takes the read concerns local, available and majority")
        after = concern.get("afterClusterTime")
        return after.time << 32 | after.inc if isinstance(after, bson.Timestamp) else 0

    def flag(self, option: str) -> bool | None:
        if option not in self.values:
            return None
        if not isinstance(self.values[option], int | float):
            raise CommandError(Code.TypeMismatch, f"{option} must be true or false")
        return bool(self.values[option])

    def choice(self, option: str, choices: type[_Choice]) -> _Choice | None:
        if option not in self.values:
            return None
        if self.values[option] not in list(choices):
            raise CommandError(Code.BadValue, f"{option} must be one of {', '.join(choices)}")
        return choices(self.values[option])

    def time_limit(self) -> float | None:
        """In seconds."""
        value = self.values.get("maxTimeMS", 0)
        if not isinstance(value, int | float) or not 0 <= value < 2**31:
            raise CommandError(Code.BadValue, "maxTimeMS must be a number from 0 to 2,147,483,647")
        return value / 1000 or None


def _whole(option: str, value: Any) -> int:
    value = _plain(value)
    if isinstance(value, bool) or not isinstance(value, int | float) or not 0 <= value < math.inf or value % 1:
        raise CommandError(Code.BadValue, f"{option} must be a whole number that is not negative")
    return min(int(value), _ENDLESS)


def _plain(value: Any) -> Any:
    if not isinstance(value, bson.Decimal128):
        return value
    return math.nan if value.to_decimal().is_nan() else float(value.to_decimal())
