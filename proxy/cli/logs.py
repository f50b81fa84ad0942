"""The log, on standard error: a line of text or a JSON object for each record."""

import contextlib
import datetime
import json
import logging
import traceback
from enum import StrEnum

from .terminal import err, printable


class Format(StrEnum):
    TEXT = "text"
    JSON = "json"


class Level(StrEnum):
    DEBUG = "debug"
    INFO = "info"
    WARNING = "warning"
    ERROR = "error"


class _Lines(logging.Handler):
    def __init__(self, format_: Format, show_values: bool) -> None:
        super().__init__()
        self._format = format_
        self._show_values = show_values

    def emit(self, record: logging.LogRecord) -> None:
        """A log that cannot be written must not stop the proxy. On a broken pipe, rich would exit."""
        with contextlib.suppress(OSError, SystemExit):
            self._write(record)

    def _write(self, record: logging.LogRecord) -> None:
        time = datetime.datetime.fromtimestamp(record.created, datetime.UTC)
        level, trace = record.levelname.lower(), self._trace(record)
        if self._format is Format.JSON:
            entry = {"time": time.isoformat(timespec="milliseconds"), "level": level, "logger": record.name}
            # The event is the message before its values are filled in, so it is the same for every occurrence.
            entry |= {"event": str(record.msg), "message": record.getMessage()}
            attributes = {"values": list(record.args)} if isinstance(record.args, tuple) and record.args else {}
            err.out(json.dumps({**entry, **attributes, **({"trace": trace} if trace else {})}, default=str))
        else:
            prefix = "" if record.levelno <= logging.INFO else f"{level}: "
            lines = [f"{time.astimezone():%H:%M:%S} {prefix}{record.getMessage()}", *trace.splitlines()]
            err.print("\n".join(map(printable, lines)))

    def _trace(self, record: logging.LogRecord) -> str:
        """An exception's own message may quote a query, so by default only its type and place are shown."""
        error = record.exc_info[1] if record.exc_info else None
        if error is None:
            return ""
        if self._show_values:
            return "".join(traceback.format_exception(error))
        return "".join([*traceback.format_tb(error.__traceback__), type(error).__name__])


def start_logging(format_: Format = Format.TEXT, level: Level = Level.INFO, show_values: bool = False) -> None:
    logging.basicConfig(level=logging.WARNING, handlers=[_Lines(format_, show_values)])
    logging.captureWarnings(True)
    logging.getLogger("hotfield").setLevel(level.upper())
