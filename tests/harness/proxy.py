"""A proxy on a thread of the test process, or as a process of its own."""

import asyncio
import logging
import os
import re
import subprocess
import sys
import threading
from concurrent.futures import Future
from pathlib import Path

import uvloop
from pymongo import MongoClient

from hotfield.kernels.overtime import Overtime
from hotfield.proxy.app import Settings, running
from hotfield.proxy.plans.query import Query
from hotfield.proxy.upstream.topology import Address

from .waiting import eventually


class Faults(logging.Handler):
    """Collects logged exceptions. The proxy would hide them by forwarding."""

    def __init__(self):
        super().__init__(logging.ERROR)
        self.seen = []

    def emit(self, record):
        if record.exc_info or record.name == "asyncio":
            self.seen.append(self.format(record))


class ThreadedProxy:
    def __init__(self, upstream, **settings):
        # Test collections stand for large ones, so they are not forwarded for being small.
        defaults = {"listen": Address("127.0.0.1", 0), "devices": "cpu", "drain_seconds": 1, "min_scan": 0}
        settings = Settings(**defaults | settings, upstream=upstream)
        started = Future()
        self._thread = threading.Thread(target=lambda: uvloop.run(self._serve(settings, started)), daemon=True)
        self._thread.start()
        self.parts = started.result(200)
        self.port = self.parts.address.port
        self.uri = f"mongodb://127.0.0.1:{self.port}"

    async def _serve(self, settings, started):
        self.loop, self._stopping = asyncio.get_running_loop(), asyncio.Event()
        try:
            async with running(settings) as parts:
                started.set_result(parts)
                await self._stopping.wait()
        except Exception as error:
            started.set_exception(error)

    def client(self, **options):
        """With retries off, so that they hide nothing."""
        return MongoClient(self.uri, **{"retryReads": False, "retryWrites": False, **options})

    def reload(self):
        asyncio.run_coroutine_threadsafe(self.parts.reload(), self.loop).result(60)

    def stop(self):
        if self._thread.is_alive():
            self.loop.call_soon_threadsafe(self._stopping.set)
        self._thread.join(60)
        assert not self._thread.is_alive()

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.stop()


def hotfield(*arguments, **environment):
    """Run the command to its end."""
    command = [sys.executable, "-m", "hotfield", *map(str, arguments)]
    return subprocess.run(command, env=_environment(environment), capture_output=True, text=True, timeout=280)


def _environment(more):
    settings = {"HOTFIELD_DEVICES": "cpu", "HOTFIELD_LISTEN": "127.0.0.1:0", "HOTFIELD_MIN_SCAN": "0"}
    path = os.pathsep.join(filter(None, [os.environ.get("PYTHONPATH"), str(Path(__file__).parents[1])]))
    return {**os.environ, "PYTHONPATH": path, **settings, **more}


class ProxyProcess:
    def __init__(self, log_path, *arguments, launcher=("-m", "harness.deadlines"), **environment):
        self._log_path = log_path
        with log_path.open("wb") as log:
            command = [sys.executable, *launcher, *map(str, arguments)]
            self.process = subprocess.Popen(command, env=_environment(environment), stdout=log, stderr=log)
        announced = re.compile(r"(?:Serving|driver) at (mongodb://[\d.]+:(\d+))")
        try:
            eventually(lambda: announced.search(self.output()) or self.process.poll() is not None, 250)
            assert self.process.poll() is None, self.output()
        except AssertionError:
            self.process.kill()
            raise
        found = announced.search(self.output())
        self.uri, self.port = found[1], int(found[2])

    def output(self):
        return self._log_path.read_text()

    def stop(self):
        self.process.terminate()
        return self.process.wait(60)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.stop()


def counted_searches(monkeypatch):
    """A list that gains an item for each search of a document cache. A brief one that gives up does not count."""
    started, real = [], Query.find

    def find(*arguments, **options):
        started.append(1)
        try:
            real(*arguments, **options)
        except Overtime:
            started.pop()
            raise

    monkeypatch.setattr(Query, "find", find)
    return started
