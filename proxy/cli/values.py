"""Option values, from text. Each function raises StartupError."""

import logging
import os
import re
import tempfile
from collections.abc import Iterable
from pathlib import Path

from .. import machine
from ..mirror.definitions import Consistency, Definition, Namespace
from ..startup import StartupError
from ..upstream import uris
from ..upstream.topology import Address
from ..wire.errors import CommandError

_BEFORE_A_CACHE = re.compile(r"[\s,;]+(?=[^\s,;:.]+\.[^\s,;:]+:)")
_LEAST_BARE_SIZE = 100_000

log = logging.getLogger(__name__)


def address(text: str, option: str) -> Address:
    try:
        return Address.parse(text)
    except ValueError as error:
        raise StartupError(f"{option}: {error}.") from error


def caches(texts: Iterable[str]) -> tuple[Definition, ...]:
    """Several may stand in one text, with spaces, commas or semicolons between them."""
    entries = []
    for text in filter(None, map(str.strip, texts)):
        start = 0
        for gap in _BEFORE_A_CACHE.finditer(text):
            if ":" in text[start : gap.start()]:
                entries.append(text[start : gap.start()])
                start = gap.end()
        entries.append(text[start:].rstrip(";"))
    return tuple(map(cache, entries))


def cache(text: str) -> Definition:
    name, colon, fields = text.rpartition(":")
    if not colon or "." not in name:
        raise StartupError(f"--cache: {text!r} is not DB.COLL:FIELD[,FIELD], such as app.logs:msg,user.name.")
    try:
        return Definition.checked(Namespace.parse(name.strip()), map(str.strip, fields.split(",")), Consistency.SESSION)
    except (CommandError, UnicodeError) as error:
        raise StartupError(f"--cache: {error}.") from error


def namespace(text: str) -> Namespace:
    try:
        return Namespace.parse(text).checked()
    except (CommandError, UnicodeError) as error:
        raise StartupError(f"DB.COLL: {error}.") from error


def size(text: str, option: str) -> int:
    """``500M`` and ``500MB`` are powers of 1,000, and ``500Mi`` and ``500MiB`` of 1,024."""
    found = re.fullmatch(r"([0-9]{1,15}(?:\.[0-9]+)?) ?(?:([kmgt])(i?))?b?", text.strip().lower())
    if not found or float(found[1]) == 0:
        raise StartupError(f"{option}: {text!r} is not a size, such as 500MB or 8GiB.")
    if text.strip().isdigit() and int(text) < _LEAST_BARE_SIZE:
        log.warning("%s is %d bytes. For megabytes, write %dMB", option, int(text), int(text))
    unit: int = (1024 if found[3] else 1000) ** " kmgt".index(found[2] or " ")
    return int(float(found[1]) * unit)


def upstream(text: str | None, file: Path | None = None) -> str | None:
    if file and text:
        raise StartupError("Give --upstream or --upstream-file, not both.")
    if file:
        return uris.read(file)
    for variable, content in (("HOTFIELD_UPSTREAM", "a URI"), ("HOTFIELD_UPSTREAM_FILE", "a file's name")):
        if text is None and os.environ.get(variable) == "":  # As from a secret that was not set.
            raise StartupError(f"{variable} is empty. Give it {content}, or unset it to embed a mongod.")
    if text is not None and not text.strip():
        raise StartupError("--upstream is empty. Give a URI, or leave the option out to embed a mongod.")
    return text and text.strip()


def sources(texts: list[str]) -> dict[str, str]:
    named = [re.fullmatch(r"([\w-]+)=(\S+)", text.strip()) for text in texts]
    uris = {found[1]: found[2] for found in named if found}
    if len(uris) < len(texts):  # The text may hold a password, so it is not repeated.
        raise StartupError("Write each --source as NAME=URI, such as eu=mongodb://db.example, with a name of its own.")
    return uris


def within(number: float, low: float, high: float, option: str) -> None:
    if not low <= number <= high:
        raise StartupError(f"{option} must be from {low:,} to {high:,}, not {number}.")


def spill_dir(path: Path) -> Path:
    if not hasattr(os, "posix_fallocate"):
        raise StartupError("--spill-dir needs Linux.")
    try:
        tempfile.TemporaryFile(dir=path.expanduser()).close()
    except OSError as error:
        raise StartupError(f"--spill-dir must be a folder that the proxy can write to: {error.strerror}.") from error
    machine.allow_files()
    return path.expanduser()


def switch(text: str, name: str) -> bool:
    if (word := text.strip().lower()) not in ("", "0", "false", "no", "off", "1", "true", "yes", "on"):
        raise StartupError(f"{name} must be true or false, not {text!r}.")
    return word in ("1", "true", "yes", "on")
