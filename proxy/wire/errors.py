"""Failures that reach the client as ordinary MongoDB errors."""

from enum import IntEnum
from typing import Any


class Code(IntEnum):
    """mongod's numbers, under its names."""

    BadValue = 2
    NoSuchKey = 4
    HostUnreachable = 6
    FailedToParse = 9
    TypeMismatch = 14
    IllegalOperation = 20
    NamespaceNotFound = 26
    NamespaceExists = 48
    MaxTimeMSExpired = 50
    InvalidNamespace = 73
    OperationFailed = 96
    CommandNotSupported = 115
    ExceededMemoryLimit = 146
    CommandNotSupportedOnView = 166
    QueryPlanKilled = 175
    ExceededTimeLimit = 262
    OperationNotSupportedInTransaction = 263
    MechanismUnavailable = 334
    BSONObjectTooLarge = 10334
    DuplicateKey = 11000
    IDLUnknownField = 40415


class CommandError(Exception):
    """The message says what to do."""

    def __init__(self, code: Code, message: str) -> None:
        super().__init__(message)
        self.code = code

    def reply(self) -> dict[str, Any]:
        return {"ok": 0.0, "errmsg": str(self), "code": int(self.code), "codeName": self.code.name}


def out_of_time() -> CommandError:
    """mongod's error for a ``maxTimeMS`` that has passed."""
    return CommandError(Code.MaxTimeMSExpired, "operation exceeded time limit")
