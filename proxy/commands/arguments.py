"""Reading the arguments of the proxy's own commands, with errors that say what to write instead."""

import difflib
from collections.abc import Sequence
from enum import StrEnum
from typing import Any, TypeVar

import bson
from bson.errors import BSONError

from ..mirror.definitions import Namespace
from ..wire.errors import Code, CommandError
from ..wire.messages import Message

_MAX_COMMAND_BYTES = 64 * 1024
_GENERIC = frozenset(
    {"lsid", "maxTimeMS", "comment", "readConcern", "writeConcern", "txnNumber"}
    | {"apiVersion", "apiStrict", "apiDeprecationErrors"}
)

_Choice = TypeVar("_Choice", bound=StrEnum)


class Arguments:
    """Every method raises CommandError."""

    def __init__(self, request: Message, options: Sequence[str]) -> None:
        if len(request.frame) > _MAX_COMMAND_BYTES or request.sequences:
            raise CommandError(
                Code.BadValue, f"Send this command as one document of under {_MAX_COMMAND_BYTES:,} bytes"
            )
        try:
            self._values: dict[str, Any] = bson.decode(request.body)
        except (BSONError, RecursionError) as error:
            raise CommandError(Code.BadValue, f"The command is not valid BSON: {error}") from error
        self.name, *given = self._values
        if "autocommit" in given:
            raise CommandError(Code.OperationNotSupportedInTransaction, f"Run {self.name} outside the transaction")
        for option in given:
            if option not in options and option not in _GENERIC and not option.startswith("$"):
                close = difflib.get_close_matches(option, options, n=1)
                advice = f"Did you mean {close[0]!r}?" if close else f"It takes {', '.join(options) or 'none'}."
                raise CommandError(Code.IDLUnknownField, f"{self.name} has no option {option!r}. {advice}")

    def namespace(self) -> Namespace:
        """The command's collection: in its database, or written ``db.name`` when that is ``admin``."""
        name, database = self._values[self.name], self._values.get("$db")
        if not isinstance(name, str) or not isinstance(database, str):
            raise CommandError(Code.TypeMismatch, f'{self.name} takes a collection name: {{{self.name}: "logs"}}')
        if database == "admin" and "." not in name:
            raise CommandError(Code.InvalidNamespace, f"On admin, write {name!r} with its database, as db.name")
        return (Namespace.parse(name) if database == "admin" else Namespace(database, name)).checked()

    def text(self, what: str) -> str:
        """The command's own value."""
        value = self._values[self.name]
        if not isinstance(value, str):
            raise CommandError(Code.TypeMismatch, f"{self.name} takes {what}")
        return value

    def strings(self, option: str) -> list[str]:
        value = self._values.get(option)
        if not isinstance(value, list) or not all(isinstance(item, str) for item in value):
            raise CommandError(Code.TypeMismatch, f'{self.name} needs {option} as an array of strings, such as ["msg"]')
        return value

    def flag(self, option: str) -> bool | None:
        if option not in self._values:
            return None
        if not isinstance(self._values[option], int | float):
            raise CommandError(Code.TypeMismatch, f"{option} must be true or false")
        return bool(self._values[option])

    def choice(self, option: str, choices: type[_Choice]) -> _Choice | None:
        if option not in self._values:
            return None
        if self._values[option] not in list(choices):
            raise CommandError(Code.BadValue, f"{option} must be one of {', '.join(choices)}")
        return choices(self._values[option])

    def time_limit(self) -> float | None:
        """In seconds."""
        value = self._values.get("maxTimeMS", 0)
        if not isinstance(value, int | float) or not 0 <= value < 2**31:
            raise CommandError(Code.BadValue, "maxTimeMS must be a number from 0 to 2,147,483,647")
        return value / 1000 or None
