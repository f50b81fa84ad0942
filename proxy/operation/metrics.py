"""Prometheus metrics. Most are read from the caches when scraped, so serving pays nothing for them."""

from collections.abc import Iterator

from prometheus_client import CollectorRegistry, ProcessCollector
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from ..catalog.catalog import Catalog
from ..catalog.kinds import Figure
from ..reads.executor import Executor
from ..relay.listener import Listener


def metrics_of(catalog: Catalog, executor: Executor, listener: Listener) -> CollectorRegistry:
    registry = CollectorRegistry()
    ProcessCollector(registry=registry)
    registry.register(executor.latency)
    registry.register(_State(catalog, executor, listener))
    return registry


class _State(Collector):
    """Collect on the event loop."""

    def __init__(self, catalog: Catalog, executor: Executor, listener: Listener) -> None:
        self._catalog, self._executor, self._listener = catalog, executor, listener

    def collect(self) -> Iterator[Metric]:
        for name, help_, labels, samples in self._figures():
            kind = CounterMetricFamily if name.endswith("_total") else GaugeMetricFamily
            family = kind(f"hotfield_{name}", help_, labels=labels)
            for values, value in samples:
                family.add_metric(values, value)
            yield family

    def _figures(self) -> Iterator[Figure]:
        catalog, listener = self._catalog, self._listener
        for kind in catalog.kinds.values():
            yield from kind.figures()
        usage = catalog.placement.usage(catalog.buckets())
        yield Figure("device_bytes", "Bytes of buckets on a device.", ["device"], (([u.name], u.bytes) for u in usage))
        yield Figure("device_buckets", "Buckets on a device.", ["device"], (([u.name], u.buckets) for u in usage))
        is_serving = any(mirror.store for mirror in catalog.feed.in_flight)
        for name, help_, value in (
            ("lag_seconds", "How far the caches may be behind mongod.", catalog.feed.lag() if is_serving else 0),
            ("memory_used_bytes", "Counted against --max-memory.", catalog.budget.used),
            ("memory_limit_bytes", "--max-memory.", catalog.budget.limit),
            ("uncached_reads_total", "Reads of collections that have no cache.", self._executor.uncached_reads),
            ("connections", "Open client connections.", len(listener.clients.open)),
            ("connections_refused_total", "Refused for --max-connections.", listener.refused),
        ):
            yield Figure(name, help_, [], [([], value)])
