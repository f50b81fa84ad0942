"""The mirror behind a collection's columns."""

import re
from collections.abc import Callable

from ...cache.documents.store import DocumentStore
from ...cache.forward import Forward, Reason
from .definitions import Definition
from .mirror import Mirror, Origin, Writers
from .source import Source
from .tally import Tally


class DocumentMirror(Mirror):
    """Its ``definition`` and ``fields`` are those of the document cache, if it has one. Its source may follow more."""

    store: DocumentStore | None

    def __init__(
        self,
        definition: Definition,
        source: Source,
        origin: Origin,
        writers: Writers,
        new_store: Callable[[], DocumentStore],
    ) -> None:
        super().__init__(definition, source, origin, writers, new_store)
        self.fields = frozenset(name.encode() for name in definition.fields)
        # Found in any find or count that the cache could help with, and in few others.
        names = b"|".join(map(re.escape, self.fields))
        self.mention = re.compile(rb"[\x01-\x13](?:%b|\$elemMatch|\$expr|skip)[\x00.]" % names)
        self.tally = Tally()

    def ready_store(self) -> DocumentStore:
        """Raises Forward."""
        if self.store is None:
            raise Forward(Reason.NOT_READY, f"the cache is {self.state}")
        return self.store

    def take_over_from(self, other: "DocumentMirror") -> None:
        self.tally, self.definition = other.tally, other.definition
