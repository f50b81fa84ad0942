"""Real mongods on loopback."""

import contextlib
import functools
import os
import re
import socket
import subprocess
from pathlib import Path

from pymongo import MongoClient

from hotfield.proxy.upstream.embedded import find_mongod, free_port

from .waiting import eventually


def mongod_program():
    named = os.environ.get("HOTFIELD_MONGOD")
    return find_mongod(Path(named) if named else None)


@functools.cache
def major_version():
    printed = subprocess.run([mongod_program(), "--version"], capture_output=True, text=True, check=True).stdout
    return int(re.search(r"version v(\d+)", printed)[1])


def listening(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


class Mongod:
    def __init__(self, folder, *options, cache_gigabytes=1):
        self.folder = Path(folder)
        self.folder.mkdir(parents=True, exist_ok=True)
        self.port = free_port()
        self.address = f"127.0.0.1:{self.port}"
        self.uri = f"mongodb://{self.address}"
        self.options = [*options, "--wiredTigerCacheSizeGB", str(cache_gigabytes)]
        self.start()

    def start(self):
        fixed = ["--bind_ip", "127.0.0.1", "--nounixsocket"]
        parameters = ["enableTestCommands=1", "ttlMonitorSleepSecs=1", "shutdownTimeoutMillisForSignaledShutdown=0"]
        with (self.folder / "log").open("ab") as log:
            self.process = subprocess.Popen(
                [mongod_program(), "--dbpath", self.folder, "--port", str(self.port), *fixed, *self.options]
                + [f"--setParameter={parameter}" for parameter in parameters],
                stdout=log,
                stderr=log,
            )
        eventually(lambda: listening(self.port) or self.process.poll() is not None, 60)
        assert self.process.poll() is None, (self.folder / "log").read_text()[-2000:]

    def client(self, **options):
        return MongoClient(self.uri, directConnection=True, **options)

    def is_primary(self, **options):
        with self.client(**options) as client:
            return client.admin.command("hello")["isWritablePrimary"]

    def kill(self):
        self.process.kill()
        self.process.wait()

    def stop(self):
        self.process.terminate()
        self.process.wait()

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.kill()


@contextlib.contextmanager
def replica_set(folder, *options, size=1, cache_gigabytes=1, **client_options):
    """Yields the members, the primary first."""
    with contextlib.ExitStack() as stack:
        members = [
            stack.enter_context(
                Mongod(folder / f"member{n}", "--replSet", "rs", *options, cache_gigabytes=cache_gigabytes)
            )
            for n in range(size)
        ]
        configuration = {
            "_id": "rs",
            "members": [{"_id": n, "host": member.address} for n, member in enumerate(members)],
            "settings": {"electionTimeoutMillis": 1500, "heartbeatIntervalMillis": 300, "chainingAllowed": False},
        }
        with members[0].client(**client_options) as client:
            client.admin.command("replSetInitiate", configuration)
        primary = eventually(lambda: next((m for m in members if m.is_primary(**client_options)), None), 60)
        yield [primary, *(member for member in members if member is not primary)]


PASSWORD = "hunter2"


def login(port, user, password=PASSWORD):
    return f"mongodb://{user}:{password}@127.0.0.1:{port}"


@contextlib.contextmanager
def guarded_replica_set(folder, *options, **settings):
    """With logins required. Yields the members and a client of the user root."""
    key = folder / "key"
    key.write_text("a2V5IGZvciB0ZXN0cw")
    key.chmod(0o400)
    with replica_set(folder, "--keyFile", key, *options, **settings) as members:
        with members[0].client() as first:
            first.admin.command("createUser", "root", pwd=PASSWORD, roles=["root"])
        with MongoClient([member.address for member in members], username="root", password=PASSWORD) as root:
            yield members, root


def step_down(client):
    """Returns once another member is primary."""
    old = client.admin.command("hello")["me"]
    client.admin.command("replSetStepDown", 3, secondaryCatchUpPeriodSecs=2)
    eventually(lambda: client.admin.command("hello").get("primary") not in (None, old), 60)


@contextlib.contextmanager
def failing_for_proxy(client, commands, mode="alwaysOn", **failure):
    """Make mongod fail or block commands from the proxy's own client, and from no other."""
    data = {"failCommands": commands, "appName": "hotfield", **failure}
    client.admin.command("configureFailPoint", "failCommand", mode=mode, data=data)
    try:
        yield
    finally:
        client.admin.command("configureFailPoint", "failCommand", mode="off")


@contextlib.contextmanager
def stalled_stream(client):
    """Writes still succeed with w: 1, but none becomes majority-committed, so no stream reports them."""
    client.admin.command("configureFailPoint", "disableSnapshotting", mode="alwaysOn")
    try:
        yield
    finally:
        client.admin.command("configureFailPoint", "disableSnapshotting", mode="off")
        client.admin.command("appendOplogNote", data={"resumed": True})
