"""The command, run as a user would run it."""

import contextlib
import os
import pty
import re
import signal
import socket
import subprocess
import sys
import time

import psutil
import pytest
from pymongo import MongoClient

from harness.mongod import failing_for_proxy
from harness.oracle import Pair
from harness.proxy import ProxyProcess, hotfield
from harness.waiting import eventually
from hotfield.proxy.cli.terminal import printable
from hotfield.proxy.startup import StartupError
from hotfield.proxy.upstream import embedded

pytestmark = pytest.mark.slow


def one_line(run):
    assert run.returncode == 1, run.stderr
    (line,) = [line for line in run.stderr.splitlines() if "Compiling kernels" not in line]
    return line


def test_the_embedded_mongod_keeps_data_and_caches_across_a_stop_and_a_kill(tmp_path):
    data = tmp_path / "my data"
    with ProxyProcess(tmp_path / "first", "serve", "--data-dir", data, "--cache", "app.logs:msg, user.name") as first:
        with MongoClient(first.uri) as client:
            client.app.logs.insert_one({"_id": 1, "msg": "kept"})
            client.app.command("cacheCreate", "notes", fields=["text"])
        assert "in use by another mongod" in one_line(hotfield("serve", "--data-dir", data))
        (mongod,) = psutil.Process(first.process.pid).children()
        assert first.stop() == 0
        assert not mongod.is_running()

    with ProxyProcess(tmp_path / "second", "serve", HOTFIELD_DATA_DIR=str(data)) as second:
        (mongod,) = psutil.Process(second.process.pid).children()
        second.process.kill()
        eventually(lambda: not mongod.is_running() or mongod.status() == psutil.STATUS_ZOMBIE, 60)

    with ProxyProcess(tmp_path / "third", "serve", "--data-dir", data) as third, MongoClient(third.uri) as client:
        eventually(lambda: client.app.logs.find({"msg": "kept"}).explain()["hotfield"]["served"])
        assert client.app.logs.find_one({"msg": "kept"}) == {"_id": 1, "msg": "kept"}
        caches = client.admin.command("cacheStatus")["caches"]
        assert [(c["ns"], c["fields"]) for c in caches] == [("app.logs", ["msg", "user.name"]), ("app.notes", ["text"])]


def test_a_busy_port():
    with socket.create_server(("127.0.0.1", 0)) as holder:
        line = one_line(hotfield("serve", "--listen", f"127.0.0.1:{holder.getsockname()[1]}"))
    assert "is in use" in line
    assert "--listen" in line


def test_an_unreachable_upstream_is_named_without_its_password():
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{closed.getsockname()[1]}"
        line = hotfield("doctor", HOTFIELD_UPSTREAM=f"mongodb://ann:hunter2@{address}").stdout
    assert address in line
    assert "Check that mongod is running" in line
    assert "hunter2" not in line


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["--mongod", "/no/such/mongod"], "is not a program"),
        (["--mongod", "/bin/false"], "did not start"),
        (["--upstream", "mongodb://ann:hun/ter2@127.0.0.1:x"], "not a usable MongoDB URI"),
        (["--upstream", ""], "--upstream is empty"),
        (["--listen", "27027"], "not HOST:PORT"),
        (["--cache", "logs"], "not DB.COLL:FIELD"),
        (["--cache", "app.logs:"], "not a field path"),
    ],
    ids=repr,
)
def test_bad_options_get_one_line(tmp_path, arguments, words):
    line = one_line(hotfield("serve", "--data-dir", tmp_path, *arguments))
    assert words in line
    assert "ter2" not in line


def test_an_empty_variable_never_embeds_a_mongod(tmp_path):
    assert "HOTFIELD_UPSTREAM is empty" in one_line(hotfield("serve", "--data-dir", tmp_path, HOTFIELD_UPSTREAM=""))


def test_variables_as_people_write_them(tmp_path, standalone):
    variables = {
        "HOTFIELD_CACHE": "typed.logs: msg, user.name;typed.b:y",
        "HOTFIELD_LOG_LEVEL": "DEBUG",
        "HOTFIELD_NO_SECONDARIES": "yes",
    }
    with (
        ProxyProcess(tmp_path / "log", "serve", "--upstream", standalone.uri, **variables) as proxy,
        MongoClient(proxy.uri) as client,
    ):
        try:
            client.typed.logs.insert_one({"msg": "private"})
            assert client.typed.command("cacheCreate", "logs", fields=["msg"])["fields"] == ["msg", "user.name"]
            assert client.typed.logs.find_one({"msg": "private"})
            assert not client.typed.logs.find_one({"other": "private"})
            eventually(lambda: "Forwarded a read of 'typed.logs' (noCachedClause)" in proxy.output())
            assert "Served a read of 'typed.logs' by the plan" in proxy.output()
            assert "private" not in proxy.output()
        finally:
            for name in ("logs", "b"):
                client.typed.command("cacheDrop", name)


def test_compiled_kernels_are_kept():
    assert "The kernels are ready" in hotfield("compile").stdout
    assert "data saved" not in hotfield("compile", NUMBA_DEBUG_CACHE="1").stdout


def test_no_mongod_anywhere(monkeypatch):
    def not_installed(name):
        raise embedded.importlib.metadata.PackageNotFoundError(name)

    monkeypatch.setenv("PATH", "")
    monkeypatch.setattr(embedded.importlib.metadata, "distribution", not_installed)
    with pytest.raises(StartupError, match=r"No mongod was found\. Pass --upstream"):
        embedded.find_mongod(None)


def test_a_view_or_time_series_in_cache_gets_one_line(mongod, direct):
    direct.odd.command("create", "view", viewOn="base", pipeline=[])
    direct.odd.command("create", "series", timeseries={"timeField": "t"})
    assert "is a view" in one_line(hotfield("serve", "--upstream", mongod.uri, "--cache", "odd.view:s"))
    assert "is a time series" in one_line(hotfield("serve", "--upstream", mongod.uri, "--cache", "odd.series:s"))


def test_a_long_load_shows_a_bar_on_a_terminal(mongod, direct):
    name = Pair(direct, direct).name
    direct.test[name].insert_many({"s": "x"} for _ in range(3000))
    ours, theirs = pty.openpty()
    command = ["serve", "--upstream", mongod.uri, "--listen", "127.0.0.1:0", "--cache", f"test.{name}:s"]
    screen, deadline = b"", time.monotonic() + 200
    with failing_for_proxy(direct, ["getMore"], blockConnection=True, blockTimeMS=2000, namespace=f"test.{name}"):
        environment = {**os.environ, "TERM": "xterm", "HOTFIELD_DEVICES": "cpu"}
        process = subprocess.Popen([sys.executable, "-m", "hotfield", *command], stderr=theirs, env=environment)
        os.close(theirs)
        try:
            while b"is ready" not in screen and time.monotonic() < deadline:
                screen += os.read(ours, 65536)
        finally:
            process.terminate()
            process.wait()
            os.close(ours)
            direct.hotfield.definitions.delete_many({"ns": f"test.{name}"})
    assert f"Loading test.{name}".encode() in screen
    assert b"/3000" in screen


@contextlib.contextmanager
def after_its_terminal_closed(mongod, on_hangup):
    """Gives the process and its URI. ``on_hangup`` takes the place of what the tests inherited, as from nohup."""
    ours, theirs = pty.openpty()
    command = ["serve", "--upstream", mongod.uri, "--listen", "127.0.0.1:0", "--devices", "cpu", "--fixed-ports"]

    def log_in():
        signal.signal(signal.SIGHUP, on_hangup)
        os.login_tty(theirs)

    with subprocess.Popen([sys.executable, "-m", "hotfield", *command], preexec_fn=log_in) as process:
        os.close(theirs)
        try:
            screen = b""
            while not (serving := re.search(rb"Serving at (\S+) .*\n", screen)):
                screen += os.read(ours, 65536)
            os.close(ours)
            yield process, serving[1].decode()
        finally:
            process.kill()


def test_a_closed_terminal_stops_it(mongod):
    with after_its_terminal_closed(mongod, signal.SIG_DFL) as (process, _):
        assert process.wait(60) == 0


def test_under_nohup_it_outlives_its_terminal(mongod):
    with after_its_terminal_closed(mongod, signal.SIG_IGN) as (process, uri):
        with pytest.raises(subprocess.TimeoutExpired):
            process.wait(2)
        with MongoClient(uri) as client:
            assert client.admin.command("cacheStatus")["ok"]
        process.terminate()
        assert process.wait(60) == 0


def test_it_outlives_the_reader_of_its_log(mongod, direct):
    command = ["serve", "--upstream", mongod.uri, "--listen", "127.0.0.1:0", "--devices", "cpu", "--log-level", "debug"]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-m", "hotfield", *command], text=True, **pipes) as process:
        try:
            uri = re.search(r"mongodb://\S+", process.stdout.readline())[0]
            process.stderr.close()
            with MongoClient(uri, retryReads=False) as client:
                pair = Pair(direct, client).load([{"s": "x"}], "s")
                assert pair.ids({"s": "x"}, served=False) == [0]
                pair.discard()
            assert process.poll() is None
        finally:
            process.kill()


def test_names_cannot_drive_the_terminal():
    assert printable("é\x1b[2J\nb\u202e") == "é\\x1b[2J\\nb\\u202e"


def test_the_demo_compares_answers_then_keeps_serving(tmp_path):
    with (
        ProxyProcess(tmp_path / "log", "demo", "--lines", 30_000, COLUMNS="120") as demo,
        MongoClient(demo.uri) as client,
    ):
        cache, undeclared = client.demo.command("cacheStatus")["caches"]
        assert (undeclared["autoFields"], undeclared["served"] > 0) == (["file", "line", "text"], True)
        assert "It chose to create file, line, text" in demo.output()
        assert (cache["documents"], cache["forwarded"]) == (30_000, 0)
        assert demo.output().count(" same ") == cache["served"] // 3 - 1 > 5
        assert "A search page" in demo.output()
        assert "Answers: same." in demo.output()
        assert client.demo.lines.find_one({"text": {"$regex": "^import"}})["file"].endswith(".py")
        imported = client.demo.command("graphNeighbors", "imports", sources=["json"])["cursor"]["firstBatch"]
        assert {"re", "codecs"} <= {row["vertex"] for row in imported}
        assert "imports between" in demo.output()
        assert demo.stop() == 0
