"""Connection strings as people write them. No message repeats one, since it may hold a password."""

import codecs
import re
import ssl
from pathlib import Path
from urllib.parse import unquote_plus

from pymongo import MongoClient
from pymongo.errors import ConfigurationError
from pymongo.uri_parser import parse_uri

from .. import tls
from ..startup import StartupError

_SCHEMES = ("mongodb", "mongodb+srv")
_FILES = ("tlscafile", "tlscertificatekeyfile", "tlscrlfile")
_SWITCHES = ("tls", "ssl", "tlsinsecure", "tlsallowinvalidcertificates", "tlsallowinvalidhostnames", "directconnection")
_MAX_FILE_BYTES = 1 << 16
_LOGIN_OPTIONS = ("authmechanism", "authmechanismproperties", "authsource")


def checked(uri: str, option: str) -> ssl.SSLContext | None:
    """The TLS context that it asks for. It may wait for DNS. Raises StartupError."""
    scheme, is_uri, _ = uri.partition("://")
    if uri.startswith(("'", '"')):
        raise StartupError(f"{option} starts with a quotation mark. Leave the quotes out where no shell removes them.")
    if is_uri and scheme not in _SCHEMES:
        raise StartupError(f"{option} must start with mongodb:// or mongodb+srv://.")
    for name, _, value in (pair.partition("=") for pair in _split(uri)[1]):
        if name.lower() in _FILES and not Path(path := unquote_plus(value)).is_file():
            raise StartupError(f"{option} has {name}={path}, and there is no such file.")
        if name.lower() in _SWITCHES and value not in ("true", "false"):  # The driver would ignore it.
            raise StartupError(f"In {option}, {name} must be true or false.")
    try:
        MongoClient(uri, connect=False).close()
        options = parse_uri(uri, warn=True)["options"] if is_uri else {}
        return tls.for_upstream({name.lower(): value for name, value in options.items()})
    except (ConfigurationError, ValueError, OSError) as error:
        raise StartupError(
            f"{option} is not a usable MongoDB URI. Write it as mongodb://[USER:PASSWORD@]HOST:PORT, "
            "with any @ : / or % in the password percent-encoded, and check the files that it names."
        ) from error


def read(path: Path) -> str:
    """The URI in a file, however it was saved. Raises StartupError."""
    try:
        with path.open("rb") as file:
            content = file.read(_MAX_FILE_BYTES)
        is_wide = content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
        text = content.decode("utf-16" if is_wide else "utf-8-sig")
    except OSError as error:
        raise StartupError(f"Cannot read --upstream-file {path}: {error.strerror}.") from error
    except UnicodeError:
        text = "\0"
    if "\0" in text:
        raise StartupError(f"--upstream-file {path} is not text in UTF-8. Save it so.")
    lines = [line for line in map(str.strip, text.splitlines()) if line and not line.startswith("#")]
    if len(lines) != 1 or len(content) == _MAX_FILE_BYTES:
        raise StartupError(f"--upstream-file {path} must hold one line, with the URI, and holds {len(lines)}.")
    return lines[0]


def without_login(uri: str) -> str:
    address, pairs = _split(uri)
    kept = "&".join(pair for pair in pairs if pair.partition("=")[0].lower() not in _LOGIN_OPTIONS)
    return re.sub(r"://[^/]*@", "://", address, count=1) + (f"?{kept}" if kept else "")


def servers_of(uri: str) -> set[str]:
    return set(re.sub(r"^[^/]*://(?:[^/]*@)?|[/?].*", "", without_login(uri)).lower().split(","))


def is_direct(uri: str) -> bool:
    return "directconnection=true" in map(str.lower, _split(uri)[1])


def _split(uri: str) -> tuple[str, list[str]]:
    """What comes before the options, and those."""
    found = re.fullmatch(r"([^/]*://(?:[^/]*@)?[^?]*)\?(.*)", uri, re.DOTALL)
    return (found[1], re.split("[&;]", found[2])) if found else (uri, [])
