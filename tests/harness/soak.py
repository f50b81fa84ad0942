"""``make soak``: concurrent clients on a replica set of three, while things break. It stops by itself.

It fails on a wrong answer, a lost acknowledged write, a cache that does not recover, or memory that grows.
"""

import argparse
import signal
import statistics
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import psutil
from pymongo import MongoClient

from hotfield.proxy.upstream.embedded import free_port

from .mongod import replica_set
from .oracle import Pair
from .proxy import ProxyProcess
from .waiting import eventually
from .workload import Client, persistently

CLIENTS = 6
# When each fault strikes, as a share of the operations. The proxy lives through the last four fifths, so that
# its memory can be watched.
FAULTS = [
    *[(0.05, "cut_links"), (0.1, "kill_primary"), (0.2, "kill_proxy"), (0.35, "break_device")],
    *[(0.5, "kill_primary"), (0.65, "cut_links"), (0.8, "cut_links")],
]


class Rig:
    def __init__(self, folder, members):
        self._folder, self._members, self._port = folder, members, free_port()
        self.upstream = f"mongodb://{','.join(member.address for member in members)}"
        self.logs = []
        self.start_proxy()

    def start_proxy(self):
        self.logs.append(self._folder / f"proxy{len(self.logs)}.log")
        options = ["--upstream", self.upstream, "--listen", f"127.0.0.1:{self._port}", "--devices", "cpu:3"]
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
        primary = eventually(lambda: next((member for member in self._members if member.is_primary()), None), 60)
        primary.kill()
        primary.start()


def soak(folder, operations, seconds):
    with replica_set(folder, "--oplogSize", "200", size=3) as members:
        rig = Rig(folder, members)
        try:
            with MongoClient(rig.upstream) as direct, MongoClient(rig.proxy.uri) as proxied:
                return _run(rig, Pair(direct, proxied), operations, time.monotonic() + seconds)
        finally:
            rig.proxy.stop()


def _run(rig, pair, operations, deadline):
    pair.direct.create_index("key")
    pair.cache("s")
    clients = [Client(seed, pair.proxied, pair.direct, "majority", 400, batch=80) for seed in range(CLIENTS)]
    faults, memory, stopping = list(FAULTS), [], []

    def work(client):
        while not stopping:
            client.step()
        client.check_everything()

    with ThreadPoolExecutor(CLIENTS) as pool:
        working = [pool.submit(work, client) for client in clients]
        try:
            while (done := sum(client.operations for client in clients)) < operations or faults:
                assert time.monotonic() < deadline, f"only {done:,} operations in the time allowed"
                for failed in filter(lambda future: future.done(), working):
                    failed.result()
                if faults and done >= faults[0][0] * operations:
                    print(f"{done:,}: {faults[0][1]}", flush=True)
                    getattr(rig, faults.pop(0)[1])()
                    eventually(lambda: persistently(lambda: pair.report({"s": "x"}))["served"], 60)
                elif done > 0.35 * operations:
                    memory.append(psutil.Process(rig.proxy.process.pid).memory_info().rss / 1e6)
                time.sleep(0.05)
        finally:
            stopping.append(True)
    for future in working:
        future.result()
    return _verdict(rig, pair, done, memory)


def _verdict(rig, pair, done, memory):
    status, quarter = pair.status(), len(memory) // 4 + 1
    early, late = statistics.median(memory[:quarter]), statistics.median(memory[-quarter:])
    assert late - early < 15, f"the proxy grew from {early:.0f} MB to {late:.0f} MB"
    assert status["mismatches"] == 0
    assert status["served"] > status["forwarded"]
    assert [device["name"] for device in pair.proxied.database.command("cacheStatus")["devices"]] == ["cpu:0", "cpu:2"]
    for log in rig.logs:
        assert "fault" not in log.read_text(), log.read_text()
    return (
        f"{done:,} operations, no wrong answer, no acknowledged write lost. Since its restart the proxy served "
        f"{status['served']:,} finds and forwarded {status['forwarded']:,}, and went from {early:.0f} to {late:.0f} MB."
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--operations", type=int, default=1_000_000)
    parser.add_argument("--seconds", type=int, default=3600, help="fail if it takes longer")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        print(soak(Path(scratch), options.operations, options.seconds))
