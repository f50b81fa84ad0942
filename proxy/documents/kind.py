"""Document caches as a kind of cache."""

import functools
from collections.abc import Iterator

from ..catalog.catalog import Catalog
from ..catalog.kinds import Command, Figure, Kind, read_figures
from ..mirror.mirror import State
from ..reads.executor import Executor
from . import commands
from .planner import DocumentFinder
from .registry import DocumentCaches


def register(catalog: Catalog, executor: Executor) -> DocumentCaches:
    caches = DocumentCaches(catalog.resources)
    handlers: dict[bytes, Command] = {
        b"cacheCreate": functools.partial(commands.create, caches=caches, catalog=catalog),
        b"cacheDrop": functools.partial(commands.drop, caches=caches),
        b"cacheAdvise": functools.partial(commands.advise, caches=caches, adviser=executor.adviser),
    }
    described = functools.partial(commands.readable, caches=caches, catalog=catalog)
    catalog.register(Kind("caches", caches, handlers, described, functools.partial(_figures, caches, catalog)))
    executor.register(DocumentFinder(caches, catalog, executor))
    return caches


def _figures(caches: DocumentCaches, catalog: Catalog) -> Iterator[Figure]:
    subscriptions = list(caches.caches.values())
    mirrors = [subscription.mirror for subscription in subscriptions]
    served = (([mirror.name], mirror.tally.served) for mirror in mirrors)
    yield Figure("served_total", "Reads answered with a cache's help.", ["ns"], served)
    yield Figure("cache_loads_total", "Finished loads of a cache.", ["ns"], (([m.name], m.loads) for m in mirrors))
    yield from read_figures("", {mirror.name: mirror.tally for mirror in mirrors})
    states = (([m.name, s.value], int(m.state is s)) for m in mirrors for s in State if s is not State.DROPPED)
    yield Figure("cache_state", "1 for the state that a cache is in.", ["ns", "state"], states)
    yield Figure(
        "cache_documents", "Documents held.", ["ns"], (([m.name], m.store.documents) for m in mirrors if m.store)
    )
    sizes = (([one.mirror.name], catalog.shared.usage(one)["bytes"]) for one in subscriptions if one.mirror.store)
    yield Figure("cache_bytes", "Host memory held.", ["ns"], sizes)
