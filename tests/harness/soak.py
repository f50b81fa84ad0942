"""``make soak``: concurrent clients on a replica set of three, while things break. It stops by itself.

It fails on a wrong answer, a lost acknowledged write, a cache that does not recover, memory that grows, or an error
that a client would not have met direct.
"""

import argparse
import contextlib
import signal
import statistics
import tempfile
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import psutil
from pymongo import MongoClient
from pymongo.errors import (
    ConfigurationError,
    ConnectionFailure,
    NotPrimaryError,
    OperationFailure,
    WriteConcernError,
    WriteError,
)

from hotfield.proxy.upstream.embedded import free_port

from .mongod import PASSWORD, guarded_replica_set, login, step_down
from .oracle import Pair
from .proxy import ProxyProcess
from .waiting import eventually
from .workload import BroadClient, persistently

CLIENTS = 6
# When each fault strikes, as a share of the operations. The proxy lives through the last four fifths, so that
# its memory can be watched.
FAULTS = [
    *[(0.04, "cut_links"), (0.08, "kill_primary"), (0.14, "elect"), (0.2, "kill_proxy"), (0.27, "change_password")],
    *[(0.35, "break_device"), (0.42, "elect"), (0.5, "kill_primary"), (0.57, "hide_member"), (0.62, "show_member")],
    *[(0.68, "cut_links"), (0.74, "elect"), (0.8, "change_password"), (0.88, "elect")],
]
OUTAGES = ("cut_links", "kill_primary", "kill_proxy")  # In these, mongod or the proxy cannot be reached.
_STALE_POOL_SECONDS = 3  # After an outage, a driver may still try a connection that it broke.


class Rig:
    def __init__(self, folder, members, root):
        self._folder, self._members, self._root, self.port = folder, members, root, free_port()
        self.logs, self._passwords = [], 0
        self._create_user()
        self._store_login()
        self.start_proxy()

    def start_proxy(self):
        self.logs.append(self._folder / f"proxy{len(self.logs)}.log")
        options = ["--upstream-file", self._folder / "uri", "--listen", f"127.0.0.1:{self.port}", "--devices", "cpu:3"]
        launcher = ("-m", "harness.faulty_proxy")
        self.proxy = ProxyProcess(self.logs[-1], "serve", *options, "--verify", 0.01, launcher=launcher)

    def cut_links(self):
        self.proxy.process.send_signal(signal.SIGUSR2)

    def break_device(self):
        self.proxy.process.send_signal(signal.SIGUSR1)

    def kill_proxy(self):
        self.proxy.process.kill()
        self.proxy.process.wait()
        self.start_proxy()

    def kill_primary(self):
        """The outage lasts until that member is of use again. It calls itself a secondary before it has caught up."""
        primary = eventually(lambda: next((member for member in self._members if member.is_primary()), None), 60)
        primary.kill()
        primary.start()
        with primary.client(username="root", password=PASSWORD, readConcernLevel="majority") as client:
            _until_accepted(lambda: client.admin.system.version.find_one(max_time_ms=1000))

    def elect(self):
        _until_accepted(lambda: step_down(self._root))

    def change_password(self):
        """The user is made anew, which ends its sessions too. The proxy learns of it a while later."""
        self._root.admin.command("dropUser", "proxy")
        self._create_user()
        time.sleep(3)
        self._store_login()
        self.proxy.process.send_signal(signal.SIGHUP)

    def hide_member(self):
        self._set_hidden(True)

    def show_member(self):
        self._set_hidden(False)

    def _set_hidden(self, hidden):
        """Drivers then drop a secondary, as if it had been removed."""

        def change():
            configuration = self._root.admin.command("replSetGetConfig")["config"]
            primary = self._root.admin.command("hello")["me"]
            member = next(one for one in configuration["members"] if one["host"] != primary and one["hidden"] != hidden)
            member.update(hidden=hidden, priority=int(not hidden))
            self._root.admin.command("replSetReconfig", {**configuration, "version": configuration["version"] + 1})

        _until_accepted(change)

    def _create_user(self):
        self._passwords += 1
        roles = ["readAnyDatabase", {"role": "readWrite", "db": "hotfield"}]
        self._root.admin.command("createUser", "proxy", pwd=f"{PASSWORD}{self._passwords}", roles=roles)

    def _store_login(self):
        hosts = ",".join(member.address for member in self._members)
        (self._folder / "uri").write_text(f"mongodb://proxy:{PASSWORD}{self._passwords}@{hosts}")


def _until_accepted(change):
    def attempt():
        with contextlib.suppress(OperationFailure, ConnectionFailure, ConfigurationError):
            change()
            return True

    eventually(attempt, 60)


def soak(folder, operations, seconds):
    with guarded_replica_set(folder, "--oplogSize", "200", size=3) as (members, root):
        rig = Rig(folder, members, root)
        try:
            with MongoClient(login(rig.port, "root")) as proxied:
                return _run(rig, Pair(root, proxied), operations, time.monotonic() + seconds)
        finally:
            rig.proxy.stop()


def _run(rig, pair, operations, deadline):
    pair.direct.create_index("key")
    BroadClient.create_caches(pair.proxied)
    clients = [BroadClient(seed, pair.proxied, pair.direct, "majority", 400, batch=80) for seed in range(CLIENTS)]
    faults, spells, memory, stopping = list(FAULTS), [], [], []

    def work(client):
        while not stopping:
            client.step()
        client.check_everything()

    def strike(fault):
        started = time.monotonic()
        getattr(rig, fault)()
        eventually(lambda: persistently(lambda: pair.report({"s": "x"}))["served"], 60)
        spells.append((fault, started, time.monotonic() + _STALE_POOL_SECONDS))
        time.sleep(_STALE_POOL_SECONDS)

    with ThreadPoolExecutor(CLIENTS) as pool:
        working = [pool.submit(work, client) for client in clients]
        try:
            while (done := sum(client.operations for client in clients)) < operations or faults:
                assert time.monotonic() < deadline, f"only {done:,} operations in the time allowed"
                for failed in filter(lambda future: future.done(), working):
                    failed.result()
                if faults and done >= faults[0][0] * operations:
                    print(f"{done:,}: {faults[0][1]}", flush=True)
                    strike(faults.pop(0)[1])
                elif len(faults) < len(FAULTS) * 0.6:
                    memory.append(psutil.Process(rig.proxy.process.pid).memory_info().rss / 1e6)
                time.sleep(0.05)
            memory.append(psutil.Process(rig.proxy.process.pid).memory_info().rss / 1e6)
        finally:
            stopping.append(True)
    for future in working:
        future.result()
    errors = Counter(_excuse(spells, *one) for client in clients for one in client.errors)
    return _verdict(rig, pair, done, memory, errors)


def _excuse(spells, started, ended, error):
    """Why a client would have met an error direct too."""
    during = {fault for fault, start, end in spells if started <= end and ended >= start}
    if during.intersection(OUTAGES):
        return "in outages"
    assert "elect" in during, f"{error!r} during {during or 'no fault'}"
    assert isinstance(error, NotPrimaryError | WriteError | WriteConcernError), f"{error!r} in an election"
    return "from mongod in elections"


def _verdict(rig, pair, done, memory, errors):
    status, quarter = pair.status(), len(memory) // 4 + 1
    early, late = statistics.median(memory[:quarter]), statistics.median(memory[-quarter:])
    assert late - early < 15, f"the proxy grew from {early:.0f} MB to {late:.0f} MB"
    everything = pair.proxied.database.command("cacheStatus")
    (graph,), (keys,) = everything["graphs"], everything["kv"]
    assert status["mismatches"] == graph["mismatches"] == 0
    assert status["served"] > status["forwarded"]
    assert [device["name"] for device in everything["devices"]] == ["cpu:0", "cpu:2"]
    for log in rig.logs:
        assert "fault" not in log.read_text(), log.read_text()
        assert "never retrieved" not in log.read_text(), log.read_text()
    return (
        f"{done:,} operations, no wrong answer, no acknowledged write lost. Clients' errors: {dict(errors)}. "
        f"Since its restart the proxy served {status['served']:,} reads and forwarded {status['forwarded']:,}, "
        f"answered {graph['served']:,} graph and {keys['served']:,} key queries, "
        f"and went from {early:.0f} to {late:.0f} MB."
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--operations", type=int, default=1_000_000)
    parser.add_argument("--seconds", type=int, default=7200, help="fail if it takes longer")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        print(soak(Path(scratch), options.operations, options.seconds))
