"""The parts of a proxy, put together and taken apart in order."""

import asyncio
import contextlib
import logging
from collections.abc import AsyncIterator, Mapping
from dataclasses import dataclass, field
from pathlib import Path

from pymongo.errors import PyMongoError

from ..cache.documents.partition import BucketLimits
from ..cache.placement import Placement
from ..cache.queries.warmup import warm_up
from ..kernels.devices.interface import DeviceError
from ..kernels.devices.select import open_devices
from ..kernels.devices.selftest import self_test
from ..kernels.memory import Budget
from . import machine
from .catalog.catalog import Catalog
from .documents import kind as documents
from .documents.registry import DocumentCaches
from .graphs import kind as graphs
from .keys import kind as keys
from .mirror.definitions import PRIVILEGES, Definition
from .operation.dispatch import Dispatcher
from .operation.http import serving_http
from .operation.metrics import metrics_of
from .reads.chooser import MIN_SCAN, Chooser
from .reads.executor import Executor
from .reads.verify import Verifier
from .relay.listener import Listener, ListenOptions, bind
from .router import Router
from .startup import StartupError
from .upstream.deployment import Address, Deployment, summary
from .upstream.embedded import embedded_mongod, find_mongod
from .wire.errors import CommandError

_SLOW_START_SECONDS = 4

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Settings:
    listen: Address
    upstream: str | None = field(default=None, repr=False)  # None for an embedded mongod.
    sources: Mapping[str, str] = field(default_factory=dict, repr=False)  # Other deployments' URIs, by name.
    data_dir: Path = Path()
    mongod: Path | None = None
    listening: ListenOptions = field(default_factory=ListenOptions)
    devices: str = "auto"
    ray_address: str | None = None
    spill_dir: Path | None = None
    caches: tuple[Definition, ...] = ()
    max_memory: int = field(default_factory=lambda: machine.memory() // 2)
    metrics: Address | None = None
    min_scan: int = MIN_SCAN
    verify: float = 0
    log_queries: bool = False
    drain_seconds: float = 30
    bucket_limits: BucketLimits = field(default_factory=BucketLimits)


@dataclass(frozen=True)
class Proxy:
    address: Address
    metrics_address: Address | None
    upstream: str = field(repr=False)
    catalog: Catalog
    listener: Listener


@contextlib.asynccontextmanager
async def running(settings: Settings) -> AsyncIterator[Proxy]:
    """A proxy whose caches may still be loading. It relays even before this gives it. Raises StartupError."""
    async with contextlib.AsyncExitStack() as stack:
        bound = stack.enter_context(bind(settings.listen, "--listen"))
        http_socket = settings.metrics and stack.enter_context(bind(settings.metrics, "--metrics"))
        address = Address(*bound.getsockname()[:2])
        metrics_address = Address(*http_socket.getsockname()[:2]) if http_socket else None
        upstream = settings.upstream or await stack.enter_async_context(
            embedded_mongod(find_mongod(settings.mongod), settings.data_dir)
        )
        deployment = await Deployment.open(upstream, waits=True)
        stack.push_async_callback(deployment.close)
        others = {name: await _open_source(name, uri, stack) for name, uri in settings.sources.items()}
        placement = Placement([])
        stack.callback(placement.close)
        budget = Budget(settings.max_memory, settings.spill_dir)
        catalog = Catalog(deployment, others, placement, settings.bucket_limits, budget)
        stack.push_async_callback(catalog.close)
        executor = Executor(
            catalog.freshness, Chooser(settings.min_scan), Verifier(settings.verify, settings.log_queries)
        )
        stack.callback(executor.close)
        document_caches = documents.register(catalog, executor)
        graphs.register(catalog, executor)
        keys.register(catalog)
        router = Router(executor, Dispatcher(catalog, executor, settings.ray_address), catalog.writes)
        listener = Listener(deployment, router.route, settings.listening)
        if http_socket:
            metrics = metrics_of(catalog, executor, listener)
            await stack.enter_async_context(serving_http(http_socket, metrics, lambda: _not_ready(listener)))
        await listener.start(bound)
        stack.callback(listener.close)
        stack.push_async_callback(listener.drain, settings.drain_seconds)

        await _prepare_devices(settings, placement)
        await _start_caches(catalog, document_caches, settings.caches)
        catalog.started.set()
        yield Proxy(address, metrics_address, upstream, catalog, listener)


async def _open_source(name: str, uri: str, stack: contextlib.AsyncExitStack) -> Deployment:
    deployment = await Deployment.open(uri, f"--source {name}")
    stack.push_async_callback(deployment.close)
    if not deployment.replica_set:
        raise StartupError(f"--source {name} must be a replica set, since only a change stream can report its writes.")
    return deployment


def _not_ready(listener: Listener) -> str | None:
    """Caches need not be ready: until they are, finds are forwarded."""
    if listener.clients.draining:
        return "the proxy is draining"
    return None if listener.deployment.primary_for_clients() else "the upstream has no primary"


async def _prepare_devices(settings: Settings, placement: Placement) -> None:
    def prepare() -> None:
        placement.change_to(open_devices(settings.devices, ray_address=settings.ray_address))
        self_test(placement.host)
        warm_up(placement)

    notice = asyncio.get_running_loop().call_later(
        _SLOW_START_SECONDS,
        log.info,
        "Compiling kernels, and forwarding every read meanwhile. Later starts will reuse them",
    )
    try:
        await asyncio.to_thread(prepare)
    except DeviceError as error:
        raise StartupError(str(error)) from error
    finally:
        notice.cancel()


async def _start_caches(catalog: Catalog, caches: DocumentCaches, wanted: tuple[Definition, ...]) -> None:
    try:
        await catalog.restore()
    except PyMongoError as error:
        raise StartupError(
            f"Cannot read the stored caches ({summary(error)}). Put a user in --upstream who has {PRIVILEGES}."
        ) from error
    for definition in wanted:
        try:
            await caches.create(definition.namespace, list(definition.fields))
        except CommandError as error:
            raise StartupError(f"--cache: {error}.") from error
