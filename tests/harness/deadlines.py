"""The proxy forwards a read when the feed is half a second late, so any pause of the machine would fail a test that
expects the cache to answer. Tests therefore run with long deadlines, unless they are about the deadlines.

Run as a module, this is the ``hotfield`` command with the long ones.
"""

import runpy

from hotfield.proxy import app  # noqa: F401  (What only copies a deadline keeps the real one.)
from hotfield.proxy.catalog import catalog
from hotfield.proxy.feeds import feed, freshness, gate

LONG_SECONDS = 15
REAL = {
    (module, name): getattr(module, name)
    for module, name in [
        (feed, "MAX_LAG_SECONDS"),
        (freshness, "CATCH_UP_SECONDS"),
        (gate, "PATIENCE_SECONDS"),
    ]
}


def lengthen():
    catalog.SYNC_SECONDS = 3600  # The tests' proxies share a mongod, and should not load each other's caches.
    for module, name in REAL:
        setattr(module, name, LONG_SECONDS)


if __name__ == "__main__":
    lengthen()
    runpy.run_module("hotfield", run_name="__main__")
