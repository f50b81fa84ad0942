"""Putting advice into a proxy that has its kinds of cache."""

import functools

from ..catalog.catalog import Catalog
from ..documents.registry import DocumentCaches
from ..graphs.registry import Graphs
from ..reads.executor import Executor
from .auto import AutoCacher
from .cures import advise
from .holdings import Holdings


def register(
    catalog: Catalog, executor: Executor, documents: DocumentCaches, graphs: Graphs, auto_idle_seconds: float | None
) -> None:
    """With ``auto_idle_seconds`` it also caches by itself, and drops what has gone unused for so long."""
    executor.adviser.caches = holdings = Holdings(documents, graphs)
    catalog.commands[b"cacheAdvise"] = functools.partial(advise, holdings=holdings, adviser=executor.adviser)
    if auto_idle_seconds is not None:
        catalog.automatic = AutoCacher(holdings, catalog, executor, auto_idle_seconds)
