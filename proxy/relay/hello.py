"""The handshake, rewritten so that drivers stay on the proxy.

A driver dials the members that ``hello`` lists and forgets the address that it was given. So the proxy
poses as the only member of the same replica set, which also keeps retryable writes, transactions and
``replicaSet=`` URIs working. Replies from a standalone mongod or a mongos list no one and pass unchanged.
"""

from ...cache.rawbson.elements import Element, document_of, elements, elements_of
from ..wire import messages
from ..wire.messages import Message
from .link import Link

COMMANDS = frozenset({b"hello", b"isMaster", b"ismaster"})


async def relay_hello(request: Message, link: Link) -> None:
    frame = request.with_body(_greeting(request.body, link))
    async for reply in link.replies(frame):
        link.answer(reply.with_body(posed(reply.body, link.advertised)))


async def relay_legacy_query(frame: bytes, link: Link) -> None:
    """mongod takes OP_QUERY only for the handshake, and refuses the rest itself."""
    before, query = messages.query_document(frame)
    reply = await link.exchange(messages.legacy_frame(before, _greeting(query, link)))
    before, document = messages.reply_document(reply)
    link.answer(messages.legacy_frame(before, posed(document, link.advertised)))


def _greeting(hello: bytes, link: Link) -> bytes:
    """Compressed writes would be invisible to the caches, so no compressor is ever agreed on."""
    if b"speculativeAuthenticate\0" in hello:
        link.note_login()
    return document_of(element for element in elements(hello) if element.name != b"compression")


def posed(reply: bytes, address: str) -> bytes:
    parts = list(elements(reply))
    named = {part.name: part.value for part in parts}
    if b"setName" not in named:
        return reply
    ours = {"hosts": [address], "me": address}
    if named.get(b"primary") == named.get(b"me"):
        ours["primary"] = address
    replacements: dict[bytes, Element | None] = dict.fromkeys((b"primary", b"passives", b"arbiters"))
    replacements.update((element.name, element) for element in elements_of(ours))
    return document_of(filter(None, (replacements.get(part.name, part) for part in parts)))
