"""What the executor asks of a kind of cache, and of a kind of plan. Costs are in microseconds.

A plan does no input or output. Its ``steps`` yield each command whose reply they need, and return the last one, whose
reply answers the client. They run on a search thread, unless they are brief.
"""

import asyncio
import threading
from abc import ABC, abstractmethod
from collections.abc import Callable, Generator, Mapping, Sequence
from contextlib import AbstractAsyncContextManager, nullcontext
from typing import ClassVar, NamedTuple, Protocol, TypeAlias, TypeVar

from ...cache.forward import Forward, Reason
from ..commands.batches import Batches
from ..commands.call import Call
from ..mirror.mirror import Mirror
from ..mirror.tally import Tally
from ..wire.messages import Message
from .request import Request
from .timings import History

_Result = TypeVar("_Result")
Asking: TypeAlias = Generator[bytes, Message, _Result]


class Last(NamedTuple):
    command: bytes
    finish: Callable[[Message], bytes | Batches] | None = None  # It gives the client's reply, unless mongod's is that.
    is_covered: bool = False  # Some of the answer comes from the cache alone.
    known_reply: Message | None = None  # The command has been run. A batch from ``finish`` goes in this reply.


class Plan(ABC):
    """Its steps or its finish may raise Forward, and then the next cheapest plan runs."""

    name: ClassVar[str]
    detail: str
    reply: bytes | None = None  # The client's, if the plan has it at once and mongod need not be asked.

    @abstractmethod
    def cost(self) -> float:
        """Beyond the search. Before that, it rests on estimates."""

    @abstractmethod
    def steps(self) -> Asking[Last] | Last: ...


class Forwarding(NamedTuple):
    """The plan that every other must beat."""

    cost: float
    why: Forward | None = None  # What spares mongod from reading the whole collection.
    is_selective: bool = False  # An index leaves it a small part to read.


class Read(ABC):
    """One request, on one cache."""

    request: Request
    needs_primary = True  # Or else its ``catch_up`` sees to a secondary.
    search_cost = forward_cost = 0.0
    is_searched = False
    may_be_brief = False  # ``search_briefly`` is worth a try.
    is_brief = False  # The search has run on the event loop.
    candidates = buckets = 0  # What the search found, and what it read.
    history: History | None = None  # Of the reads that have its shape.
    costs: Mapping[str, float] = {}  # By plan, as they were last compared.

    def __init__(self, call: Call, command: bytes, mirror: Mirror, tally: Tally) -> None:
        """The client needs the right to find in the mirror's collection."""
        self.call, self.command, self.mirror, self.tally = call, command, mirror, tally
        self.namespaces = [mirror.definition.namespace]  # A cursor is on the first, and needs the right to find in all.

    @abstractmethod
    def screen(self) -> None:
        """Set ``request``, and look at no data: the client may have no right to it. Raises Forward, as do the rest."""

    def recall(self) -> None:
        """Set ``history``. Raises Forward if reads of this shape need no planning."""
        return

    def remember(self) -> None:
        """Tell the ``history`` that it has been served."""
        if self.history:
            self.history.note_served(self.is_brief, self.costs.get("forward", 0))

    def instant_plan(self) -> Plan | None:
        """One that has its ``reply`` in some microseconds."""
        return None

    @abstractmethod
    def plans(self) -> tuple[Sequence[Plan], Forwarding]:
        """Those that apply. On the event loop, unless the command is long or the search has run."""

    def working_bytes(self) -> int:
        """About what its search and its plan will hold."""
        return 0

    @abstractmethod
    async def catch_up(self) -> None:
        """Until the cache has every write that the read must see."""

    async def catch_up_further(self) -> bool:
        """After no plan would do. Whether the read is now worth another search."""
        return False

    def search(self, stop: threading.Event | None) -> Asking[None]:
        """On a search thread."""
        yield from ()

    def search_briefly(self) -> bool:
        """On the event loop, if it takes under a millisecond. It needs no plan. Whether it has searched."""
        return False

    @property
    def has_brief_steps(self) -> bool:
        """Whether its plans too may run on the event loop."""
        return False

    def note_saved(self, cost: float) -> None:
        """It has been served, and that spared mongod about so much."""
        return

    @abstractmethod
    async def is_contradicted(self) -> bool:
        """Whether mongod disagrees with the cache about this read, in a way that no recent write explains."""

    def time_limit(self) -> AbstractAsyncContextManager[object]:
        """Not for a wait on mongod, whose reply would be taken for that of the next command."""
        seconds = self.request.time_limit
        return asyncio.timeout(seconds - self.call.seconds) if seconds else nullcontext()


class Finder(Protocol):
    def read_of(self, call: Call, command: bytes, collection: bytes | None) -> Read | None:
        """If one of its caches is concerned. Every read pays for this. It may raise Forward, to say why none is."""


def declined(detail: str) -> Forward:
    return Forward(Reason.TOO_MANY_CANDIDATES, detail)
