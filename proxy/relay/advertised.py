"""How the proxy presents itself in ``hello``, so that drivers stay on it.

A driver dials the members that ``hello`` lists and forgets the address that it was given. So the proxy
appears as the same replica set, with its own ports as the members. That also keeps retryable writes, transactions,
read preferences and ``replicaSet=`` URIs working. A standalone mongod or a mongos lists no one.
"""

from typing import NamedTuple

from ...cache.rawbson.elements import Element, document_of, elements, elements_of


class Advertised(NamedTuple):
    """Addresses by which one client reaches the proxy."""

    me: str
    members: list[str]
    primary: str | None
    may_be_primary: bool = True  # If not, a new primary is about to move from this port, and must draw no writes here.

    def applied_to(self, hello_reply: bytes) -> bytes:
        parts = list(elements(hello_reply))
        named = {part.name: part.value for part in parts}
        if b"setName" not in named:
            return hello_reply
        ours: dict[str, object] = {"hosts": self.members, "me": self.me}
        if named.get(b"primary") != named.get(b"me"):
            ours |= {"primary": self.primary} if self.primary not in (None, self.me) else {}
        elif self.may_be_primary:
            ours["primary"] = self.me
        else:
            ours |= {"isWritablePrimary": False, "ismaster": False}
        replacements: dict[bytes, Element | None] = dict.fromkeys((b"primary", b"passives", b"arbiters"))
        replacements.update((element.name, element) for element in elements_of(ours))
        return document_of(filter(None, (replacements.get(part.name, part) for part in parts)))
