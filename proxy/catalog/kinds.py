"""What a kind of cache tells the catalog about itself."""

from collections.abc import Awaitable, Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple, Protocol

from ..mirror.mirror import State
from ..mirror.tally import Tally
from ..relay.link import Link
from ..wire.messages import Message
from .registry import Registry

Reply = dict[str, Any]
Command = Callable[[Message, Link], Awaitable[Reply | bytes]]
"""It gives the fields of its reply, or all of it as BSON. It may raise CommandError, Denied or Failed."""


class Figure(NamedTuple):
    """A metric. It is a counter if its name ends in ``_total``."""

    name: str
    help: str
    labels: list[str]
    samples: Iterable[tuple[list[str], float]]


class Automatic(Protocol):
    """It makes and drops caches by itself."""

    @property
    def decisions(self) -> Iterable[Reply]:
        """The latest ones, each with its ``ns``."""

    def restore(self) -> None:
        """Once the declared caches have started."""

    async def close(self) -> None: ...


class Kind(NamedTuple):
    name: str  # Of its list in ``cacheStatus``.
    registry: Registry[Any, Any]
    commands: Mapping[bytes, Command]
    described: Callable[[Message, Link], Awaitable[list[Reply]]]  # The caches that the client may read.
    figures: Callable[[], Iterable[Figure]]


class _Measured(Protocol):
    name: str
    tally: Tally

    @property
    def state(self) -> State: ...

    def usage(self) -> dict[str, Any]: ...


def usual_figures(prefix: str, caches: Sequence[_Measured]) -> Iterator[Figure]:
    ready = (([cache.name], int(cache.state is State.READY)) for cache in caches)
    yield Figure(f"{prefix}_ready", "1 while it can answer.", ["ns"], ready)
    yield Figure(f"{prefix}_bytes", "Host memory held.", ["ns"], (([one.name], one.usage()["bytes"]) for one in caches))
    served = (([cache.name], cache.tally.served) for cache in caches)
    yield Figure(f"{prefix}_served_total", "Queries answered.", ["ns"], served)


def read_figures(prefix: str, tallies: Mapping[str, Tally]) -> Iterator[Figure]:
    """For caches that serve reads."""
    reasons = (([name, why.value], count) for name, one in tallies.items() for why, count in one.forwarded.items())
    yield Figure(f"{prefix}forwarded_total", "Reads of a cached collection left to mongod.", ["ns", "reason"], reasons)
    saved = (([name], tally.saved_seconds) for name, tally in tallies.items())
    yield Figure(f"{prefix}saved_seconds_total", "mongod's time that served reads saved, by estimate.", ["ns"], saved)
    verified = (([name], tally.verified) for name, tally in tallies.items())
    yield Figure(f"{prefix}verified_total", "Served reads repeated on mongod.", ["ns"], verified)
    wrong = (([name], tally.mismatches) for name, tally in tallies.items())
    yield Figure(f"{prefix}verify_mismatches_total", "Of those, the ones for which the cache was wrong.", ["ns"], wrong)
