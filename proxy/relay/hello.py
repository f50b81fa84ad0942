"""The handshake, in both opcodes, and the one way of logging in that cannot pass through."""

from collections.abc import Iterator

from bson import ObjectId

from ...cache.rawbson.elements import Element, array_of, document_of, elements, fields
from ..wire import compression, messages
from ..wire.errors import Code, CommandError
from ..wire.frames import ProtocolError
from ..wire.messages import Message
from .link import Link

COMMANDS = frozenset({b"hello", b"isMaster", b"ismaster"})
LOGINS = frozenset({b"authenticate", b"saslStart", b"saslContinue"})

# mongod sees the proxy's certificate, not the client's, so this would log anyone in as the proxy.
_X509 = b"MONGODB-X509"


def check_login(request: Message) -> None:
    """Raises CommandError."""
    if request.command()[0] == b"authenticate" or _X509 in request.frame:
        raise CommandError(Code.MechanismUnavailable, "X.509 logins cannot pass through a proxy. Log in with SCRAM")


async def relay_hello(request: Message, link: Link) -> None:
    if request.sequences:
        raise ProtocolError("a hello with document sequences")
    async for reply in link.replies(request.with_body(document_of(_greeting(request.body, link)))):
        link.answer(reply.with_body(_with_proxy_hosts(reply.body, link)))


async def relay_legacy_query(frame: bytes, link: Link) -> None:
    """mongod takes OP_QUERY for the handshake and for logins, and refuses the rest itself."""
    before, query = messages.query_document(frame)
    query = document_of(_greeting(query, link))
    if next(iter(fields(query)), None) not in COMMANDS:
        link.note_login()
    if _X509 in query:
        raise ProtocolError("an X.509 login in a legacy query")
    before, document = messages.reply_document(await link.exchange(messages.legacy_frame(before, query)))
    link.answer(messages.legacy_frame(before, _with_proxy_hosts(document, link)))


def _greeting(hello: bytes, link: Link) -> Iterator[Element]:
    if b"speculativeAuthenticate\0" in hello:
        link.note_login()
    for element in elements(hello):
        if element.name == b"compression":  # A write that the proxy could not inflate would be invisible to it.
            known = (name for name in element.children() if name.string() in compression.NAMES)
            yield element._replace(value=array_of(known)) if element.children() else element
        elif element.name != b"speculativeAuthenticate" or _X509 not in element.value:
            yield element


def _with_proxy_hosts(reply: bytes, link: Link) -> bytes:
    if link.connection_id is None and (identity := (parts := fields(reply)).get(b"connectionId")):
        link.connection_id = int(identity.number() or 0)
        if version := parts.get(b"topologyVersion"):
            link.process = ObjectId(fields(version.value)[b"processId"].value)
    return link.advertised().applied_to(reply)
