"""Starting the stored caches and those of ``--cache``, while the relay is already at work."""

import asyncio
import contextlib
import logging
from collections.abc import AsyncIterator, Sequence

from pymongo.errors import PyMongoError

from .catalog.catalog import Catalog
from .documents.registry import DocumentCaches
from .mirror.definitions import Definition
from .startup import StartupError
from .upstream.deployment import Deployment
from .waiting import Backoff, cancel
from .wire.errors import CommandError

_SLOW_LOGIN_SECONDS = 15

log = logging.getLogger(__name__)


async def _check_source(name: str, source: Deployment) -> str | None:
    """Why it cannot be used yet. Raises StartupError if it never can."""
    try:
        await source.greet()
        if source.replica_set:
            await source.check()
            return None
    except StartupError as error:
        source.unchecked = f"--source {name} cannot be reached"
        return str(error)
    except PyMongoError:
        return f"--source {name}: {source.unchecked}"
    source.unfit = f"--source {name} must be a replica set, since only a change stream can report its writes"
    raise StartupError(f"{source.unfit}.")


@contextlib.asynccontextmanager
async def starting_caches(
    catalog: Catalog, caches: DocumentCaches, wanted: Sequence[Definition]
) -> AsyncIterator[None]:
    """What mongod refuses the proxy, or is slow about, is tried again in the background. Raises StartupError."""

    async def attempt() -> str | None:
        sources = {name: one.deployment for name, one in catalog.resources.sources.items() if name}
        problems = [await _check_source(name, source) for name, source in sources.items() if source.unchecked]
        try:
            await catalog.restore()
            for definition in wanted:
                await caches.create(definition.namespace, list(definition.fields))
        except PyMongoError as error:
            return catalog.deployment.cause_of(error)
        except CommandError as error:
            if isinstance(error.__cause__, PyMongoError):
                return f"--cache: {error}"
            raise StartupError(f"--cache: {error}.") from error
        return next(filter(None, problems), None)

    async def keep_trying() -> None:
        backoff, said = Backoff(first=0.5, longest=5), None
        try:
            while problem := await attempt():
                catalog.note_started(is_complete=False)
                if problem != said:
                    log.error("Clients are relayed, but some caches cannot start yet: %s", said := problem)
                await backoff.wait()
        except StartupError as error:
            if not catalog.started.is_set():
                raise
            log.error("%s", error)
        catalog.note_started(is_complete=True)

    trying, started = asyncio.create_task(keep_trying()), asyncio.create_task(catalog.started.wait())
    try:
        await asyncio.wait([trying, started], timeout=_SLOW_LOGIN_SECONDS, return_when=asyncio.FIRST_COMPLETED)
        if trying.done():
            trying.result()
        if not catalog.started.is_set():
            catalog.note_started(is_complete=False)
        yield
    finally:
        for task in (trying, started):
            cancel(task)
        await asyncio.wait([trying, started])
