"""TLS towards clients, from options, and towards mongod, from the upstream URI."""

import asyncio
import ssl
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NoReturn

from .startup import StartupError

Files = tuple[Path | None, Path | None, Path | None]
"""The arguments of ``for_clients``."""


def for_clients(certificate: Path | None, key: Path | None, client_ca: Path | None) -> ssl.SSLContext | None:
    """Raises StartupError."""
    if certificate is None:
        if key or client_ca:
            raise StartupError("--tls-key and --tls-client-ca need --tls-cert.")
        return None
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    try:
        context.load_cert_chain(certificate, key, _refuse_passphrase)
    except OSError as error:
        files = f"{certificate} and {key}" if key else certificate
        raise StartupError(
            f"Cannot use {files} ({_cause(error, certificate, key)}). --tls-cert takes a PEM certificate, "
            "with its PEM key in the same file or in --tls-key."
        ) from error
    if client_ca:
        context.verify_mode = ssl.CERT_REQUIRED
        try:
            context.load_verify_locations(client_ca)
        except OSError as error:
            cause = _cause(error, client_ca)
            raise StartupError(f"Cannot use {client_ca} ({cause}). --tls-client-ca takes PEM certificates.") from error
    return context


def _refuse_passphrase() -> NoReturn:
    raise StartupError("The TLS key has a passphrase. Give the proxy a copy without one: openssl pkey -in KEY.")


def _cause(error: OSError, *files: Path | None) -> str:
    if not isinstance(error, ssl.SSLError):
        return error.strerror or str(error)
    for file in filter(None, files):
        content = file.read_bytes()
        if content.startswith((b"\xff\xfe", b"\xfe\xff")) or b"-\0-\0" in content:
            return f"{file.name} is UTF-16; save it as plain ASCII"
        if b"\r" in content and b"\n" not in content:
            return f"{file.name} ends its lines with CR alone; save it with LF or CRLF"
        if b"-----BEGIN" not in content:
            return f"{file.name} is not PEM; convert it with openssl"
    return "the key is not the certificate's" if error.reason == "KEY_VALUES_MISMATCH" else "a part is missing or bad"


def for_upstream(options: Mapping[str, Any]) -> ssl.SSLContext | None:
    """The context that a driver would make of these URI options, which are in lower case."""
    implied = any(name.startswith("tls") for name in options)
    if not options.get("tls", options.get("ssl", implied)):
        return None
    context = ssl.create_default_context(cafile=options.get("tlscafile"))
    context.verify_flags &= ~ssl.VERIFY_X509_STRICT  # Drivers do not ask for it.
    unverified = options.get("tlsinsecure") or options.get("tlsallowinvalidcertificates")
    context.check_hostname = not (unverified or options.get("tlsallowinvalidhostnames"))
    if unverified:
        context.verify_mode = ssl.CERT_NONE
    if revoked := options.get("tlscrlfile"):
        context.load_verify_locations(revoked)
        context.verify_flags |= ssl.VERIFY_CRL_CHECK_LEAF
    if identity := options.get("tlscertificatekeyfile"):
        context.load_cert_chain(identity, password=options.get("tlscertificatekeyfilepassword"))
    return context


def report_unless_abandoned(loop: asyncio.AbstractEventLoop, context: dict[str, Any]) -> None:
    """A loop's exception handler. If PyMongo gives up a connection just as mongod answers its handshake, uvloop goes on
    with that handshake, and reports how it ends as a fault.
    """
    error = context.get("exception")
    has_failed = type(context.get("future")) is asyncio.Future and isinstance(error, ssl.SSLError)
    is_cut_off = context["message"] == "Fatal error on SSL protocol" and str(error).endswith("the handler is closed")
    if not (has_failed or is_cut_off):
        loop.default_exception_handler(context)
