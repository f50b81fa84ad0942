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
    }
    described = functools.partial(commands.readable, caches=caches, catalog=catalog)
    catalog.register(Kind("caches", caches, handlers, described, functools.partial(_figures, caches, catalog)))
    executor.register(DocumentFinder(caches, catalog, executor))
    return caches


def _figures(caches: DocumentCaches, catalog: Catalog) -> Iterator[Figure]:
    subscriptions = {str(namespace): caches.subscriptions(namespace) for namespace in caches.namespaces()}
    first = {name: its[0] for name, its in subscriptions.items()}
    stores = {name: one.mirror.store for name, one in first.items() if one.mirror.store}
    served = (([name], one.mirror.tally.served) for name, one in first.items())
    yield Figure("served_total", "Reads answered with a cache's help.", ["ns"], served)
    loads = (([name], one.loads) for name, one in first.items())
    yield Figure("cache_loads_total", "Finished loads of a cache.", ["ns"], loads)
    yield from read_figures("", {name: one.mirror.tally for name, one in first.items()})
    living = [state for state in State if state is not State.DROPPED]
    states = (([name, state.value], int(one.state is state)) for name, one in first.items() for state in living)
    yield Figure("cache_state", "1 for the state that a cache is in.", ["ns", "state"], states)
    yield Figure(
        "cache_documents", "Documents held.", ["ns"], (([name], one.documents) for name, one in stores.items())
    )
    sizes = (([name], sum(catalog.shared.usage(one)["bytes"] for one in subscriptions[name])) for name in stores)
    yield Figure("cache_bytes", "Host memory held.", ["ns"], sizes)
