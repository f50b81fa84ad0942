"""Metrics, health, logs, draining, ``status`` and ``--verify``, on a proxy run as a process."""

import json
import re
import signal
import socket
from concurrent.futures import ThreadPoolExecutor

import pymongo
import pytest
from bson import Regex
from pymongo import MongoClient

from harness.mongod import Mongod, listening
from harness.oracle import Pair
from harness.proxy import ProxyProcess, ThreadedProxy, hotfield
from harness.waiting import eventually
from harness.web import get, scrape
from hotfield.proxy.cli import values
from hotfield.proxy.startup import StartupError
from hotfield.proxy.upstream import uris
from hotfield.proxy.upstream.topology import Address


@pytest.fixture
def serve(standalone, tmp_path):
    started = []

    def start(*options):
        proxy = ProxyProcess(
            tmp_path / "log", "serve", "--upstream", standalone.uri, "--metrics", "127.0.0.1:0", *options
        )
        proxy.http = re.search(r"(http://[\d.:]+)/metrics", proxy.output())[1]
        proxy.pair = Pair(standalone.client(), MongoClient(proxy.uri, retryReads=False))
        started.append(proxy)
        return proxy

    yield start
    for proxy in started:
        proxy.stop()
        proxy.pair.direct.database.client.hotfield.definitions.delete_many({})
        for collection in (proxy.pair.direct, proxy.pair.proxied):
            with pymongo.timeout(0.2):  # It would wait half a minute to end its sessions on a proxy that has gone.
                collection.database.client.close()


def test_metrics_and_status_tell_the_same_story(serve):
    proxy = serve("--devices", "cpu:2", "--max-memory", "1GiB")
    pair = proxy.pair
    pair.name = 'lo"gs\n[red]\x1b\\'
    pair.direct, pair.proxied = (side.database[pair.name] for side in (pair.direct, pair.proxied))
    pair.load([{"s": "a"}, {"s": 1}], "s")
    for filter_ in ({"s": "a"}, {"s": 1}, {"s": Regex("a")}, {"s": Regex("(*CRLF)a")}):
        pair.same(filter_)
    ns, metrics = pair.proxied.full_name, scrape(proxy.http)
    assert metrics["hotfield_served_total", ns] == metrics["hotfield_find_seconds_count", "served"] == 3
    assert (
        metrics["hotfield_forwarded_total", ns, "pattern"] == metrics["hotfield_find_seconds_count", "forwarded"] == 1
    )
    assert metrics["hotfield_cache_state", ns, "ready"] == 1
    assert metrics["hotfield_device_bytes", "cpu:0"] > 0 < metrics["hotfield_device_bytes", "cpu:1"]
    assert metrics[("hotfield_lag_seconds",)] < 10
    assert metrics[("hotfield_memory_limit_bytes",)] == 2**30

    (cache,) = json.loads(hotfield("status", "--uri", proxy.uri, "--json").stdout)["caches"]
    assert (cache["ns"], cache["served"], cache["forwardedBy"]) == (ns, 3, {"pattern": 1})
    tables = hotfield("status", HOTFIELD_LISTEN=f"127.0.0.1:{proxy.port}", COLUMNS="150").stdout
    assert all(text in tables for text in ("75%", "cpu:1", "[red]", "forwarded: pattern 1"))
    assert "\x1b" not in tables + proxy.output()
    assert "writes sent straight to mongod are not seen" in proxy.output()
    pair.discard()


@pytest.mark.slow
def test_status_says_when_there_is_no_proxy(standalone):
    assert "names a mongod" in hotfield("status", "--uri", standalone.uri).stderr
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        assert "No proxy answered" in hotfield("status", "--listen", f"127.0.0.1:{closed.getsockname()[1]}").stderr


@pytest.mark.slow
def test_readiness_follows_the_upstream(tmp_path):
    with Mongod(tmp_path) as server, ThreadedProxy(server.uri, metrics=Address("127.0.0.1", 0)) as proxy:
        base = f"http://{proxy.parts.metrics_address}"
        assert [get(f"{base}/{page}")[0] for page in ("healthz", "readyz", "other")] == [200, 200, 404]
        server.kill()
        eventually(lambda: get(f"{base}/readyz") == (503, "the upstream has no primary\n"))
        assert get(f"{base}/healthz")[0] == 200


def slow_find(pair, seconds):
    return pair.proxied.find({"$where": f"sleep({seconds * 1000}) || true"}).to_list()


def await_slow_find(pair):
    eventually(lambda: pair.direct.database.client.admin.command("currentOp", ns=pair.direct.full_name)["inprog"])


def test_sigterm_lets_requests_finish(serve):
    proxy = serve()
    proxy.pair.direct.insert_one({})
    with ThreadPoolExecutor() as pool:
        finding = pool.submit(slow_find, proxy.pair, 2)
        await_slow_find(proxy.pair)
        proxy.process.send_signal(signal.SIGTERM)
        eventually(lambda: not listening(proxy.port))
        assert get(f"{proxy.http}/readyz") == (503, "the proxy is draining\n")
        assert len(finding.result()) == 1
    assert proxy.process.wait(10) == 0


def test_draining_has_a_deadline(serve):
    proxy = serve("--drain-seconds", "0.2")
    proxy.pair.direct.insert_one({})
    with ThreadPoolExecutor() as pool:
        finding = pool.submit(slow_find, proxy.pair, 20)
        await_slow_find(proxy.pair)
        assert proxy.stop() == 0
        assert finding.exception(10)
    assert "Ending 1 requests" in proxy.output()


@pytest.mark.parametrize("log_queries", [False, True])
def test_verify_finds_a_miss_and_json_logs_keep_values_out(serve, log_queries):
    proxy = serve("--verify", "1", "--log-format", "json", *(["--log-queries"] * log_queries))
    pair = proxy.pair.load([{"s": "private"}], "s")
    assert pair.ids({"s": "private"}) == [0]
    eventually(lambda: pair.status()["verified"] == 1)
    assert pair.status()["mismatches"] == 0

    pair.direct.insert_one({"_id": 1, "s": "private"})  # A standalone cannot report it.
    assert len(pair.proxied.find({"s": "private"}).to_list()) == 1
    eventually(lambda: pair.status()["loads"] == 2)
    assert scrape(proxy.http)["hotfield_verify_mismatches_total", pair.proxied.full_name] == 1
    assert pair.ids({"s": "private"}) == [0, 1]
    entries = [json.loads(line) for line in proxy.output().splitlines()]
    assert [entry["values"][0] for entry in entries if entry["level"] == "error"] == [pair.proxied.full_name]
    assert ("private" in proxy.output()) == log_queries


@pytest.mark.parametrize(
    ("text", "size"), [("123", 123), ("500MB", 5 * 10**8), (" 1.5 g ", 15 * 10**8), ("2Gi", 2**31)]
)
def test_sizes(text, size):
    assert values.size(text, "--max-memory") == size


def test_a_size_that_looks_like_megabytes_gets_a_warning(caplog):
    assert values.size("512", "--max-memory") == 512
    assert "write 512MB" in caplog.text


@pytest.mark.parametrize("gap", [" ", ",", ";", ", ", " ;\n"])
def test_several_caches_in_one_text(gap):
    found = values.caches([gap.join(["app.a:x,user.name", "app.b: y, z.w"]), "app.odd name:s"])
    assert [(str(one.namespace), one.fields) for one in found] == [
        ("app.a", ("x", "user.name")),
        ("app.b", ("y", "z.w")),
        ("app.odd name", ("s",)),
    ]


@pytest.mark.parametrize(
    ("uri", "words"),
    [
        ('"mongodb://ann:hunter2@127.0.0.1"', "quotation mark"),
        ("mongo://ann:hunter2@127.0.0.1", "must start with mongodb://"),
        ("mongodb://ann:hunter2@127.0.0.1/?tlsCAFile=/no/such.pem", "/no/such.pem, and there is no such file"),
        ("mongodb://ann:hunter2@127.0.0.1/?w=1&tls=yes", "tls must be true or false"),
    ],
)
def test_each_fault_in_a_uri_is_named(uri, words):
    with pytest.raises(StartupError, match=words) as error:
        uris.checked(uri, "--upstream")
    assert "hunter2" not in str(error.value)


def test_a_uri_without_its_login():
    uri = "mongodb://ann:a?b@127.0.0.1:1,127.0.0.1:2/app?authSource=x&tls=true&authMechanism=PLAIN"
    assert uris.without_login(uri) == "mongodb://127.0.0.1:1,127.0.0.1:2/app?tls=true"


@pytest.mark.parametrize("text", ["", "0", "-1", "1,5GB", "lots"])
def test_bad_sizes(text):
    with pytest.raises(StartupError, match="such as 500MB"):
        values.size(text, "--max-memory")
