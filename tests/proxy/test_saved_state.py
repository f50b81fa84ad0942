"""``--state-dir``: a restart reads only what changed, and whatever casts doubt on the files costs a load."""

import asyncio
import contextlib
import errno
import random
import shutil
import stat
import threading
import time

import pytest
from bson import Regex
from pymongo import MongoClient
from pymongo.errors import PyMongoError

from harness.graphs import WireGraph
from harness.keys import WireKeys
from harness.mongod import failing_for_proxy, guarded_replica_set, login, replica_set
from harness.oracle import Pair
from harness.proxy import ProxyProcess, ThreadedProxy, hotfield
from harness.waiting import eventually
from hotfield.kernels.memory import Budget
from hotfield.proxy.mirror import folder, saving

NEW = {"s": Regex("ne+w")}


class Restarts:
    """One collection behind one proxy after another."""

    def __init__(self, server, direct, path):
        self.uri, self.direct, self.path = server.uri, direct, path
        self.pair = Pair(direct, direct)

    @contextlib.contextmanager
    def running(self, **settings):
        with ThreadedProxy(self.uri, state_dir=self.path, **settings) as proxy, proxy.client() as self.client:
            self.pair.proxied = self.client.test[self.pair.name]
            eventually(lambda: all(cache["state"] == "ready" for cache in self.caches()))
            yield self.pair

    def caches(self):
        status = self.client.admin.command("cacheStatus")
        return [*status["caches"], *status["graphs"], *status["kv"]]

    def save(self, count=50):
        with self.running() as pair:
            pair.load(({"s": f"{'old' if n else 'new'} secret {n}", "n": n} for n in range(count)), "s", "n")

    def expect(self, ids, restored, caplog=None, because=""):
        with self.running() as pair:
            assert (pair.ids(NEW), pair.status()["restored"], pair.status()["loads"]) == (ids, restored, 1 - restored)
        if caplog:
            assert because in next(line for line in caplog.messages if "saved state cannot be used" in line)
            caplog.clear()

    def files(self, pattern="*.*"):
        return sorted(self.path.glob(pattern))


@pytest.fixture(autouse=True)
def quick_saves(monkeypatch):
    monkeypatch.setattr(folder, "CHECK_SECONDS", 0.05)
    monkeypatch.setattr("hotfield.cache.saved.MAPPED_BYTES", 1)


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    with replica_set(tmp_path_factory.mktemp("saved")) as (member,), member.client() as member.direct:
        yield member


@pytest.fixture
def restarts(server, tmp_path):
    yield Restarts(server, server.direct, tmp_path / "state")
    server.direct.hotfield.definitions.delete_many({})


@contextlib.contextmanager
def own_server(tmp_path, *options):
    with replica_set(tmp_path, *options) as (member,), member.client() as direct:
        yield member, Restarts(member, direct, tmp_path / "state")


def start_again(member):
    member.start()
    eventually(member.is_primary)


def test_every_kind_of_cache_comes_back_and_mongod_reads_only_what_changed(restarts):
    with restarts.running() as pair:
        pair.load(({"s": f"old {n}", "k": f"k{n}", "bio": f"a life of {n}"} for n in range(3000)), "s", "bio")
        WireKeys(pair).create(values=["bio"])
        graph = WireGraph(restarts.client, ({"_id": n, "a": n, "b": n + 1, "w": 2, "t": "x"} for n in range(999)))
        graph.create(weight="w", label="t", vertices=pair.name, attributes=["s"])
        pair.proxied.update_one({"_id": 1}, {"$set": {"s": "new"}})
    pair.direct.update_one({"_id": 2}, {"$set": {"s": "neew", "bio": "changed while down"}})
    pair.direct.delete_one({"_id": 1})
    restarts.direct.test[graph.edges.name].update_one({"_id": 0}, {"$set": {"b": 998}})
    database = restarts.direct.test
    database.command("profile", 2)
    with restarts.running() as pair:
        database.command("profile", 0)
        reads = database.system.profile.find({"ns": {"$in": [pair.direct.full_name, graph.edges.full_name]}})
        assert 0 < sum(read.get("docsExamined", 0) for read in reads) < 10
        assert [(one["restored"], one["loads"], one["auto"]) for one in restarts.caches()] == [(True, 0, False)] * 3
        assert pair.ids(NEW) == [2]
        assert pair.same({"s": Regex("d 1")}, served=True, limit=5, skip=500, ordered=True)
        assert WireKeys(pair).get("k1", "k2", "k3") == [None, {"bio": "changed while down"}, {"bio": "a life of 3"}]
        graph.database = restarts.client.test
        assert graph.distances(0) == {0: 0, 998: 2, 999: 4}
        assert [row["vertex"] for row in graph.run("graphNeighbors", sources=[1], filter=NEW)] == [2]
        graph.database[graph.edges.name].delete_one({"_id": 998})
        assert graph.depths(0) == {0: 0, 998: 1}


def test_files_are_private_and_go_with_their_cache_or_field(restarts):
    def holds(word):
        return any(word in file.read_bytes() for file in restarts.files())

    restarts.save()
    (restarts.path / "notes.txt").write_text("not the proxy's")
    assert stat.S_IMODE(restarts.path.stat().st_mode) == 0o700
    assert {stat.S_IMODE(file.stat().st_mode) for file in restarts.files("*[!t]")} == {0o600}
    assert holds(b"secret")
    with restarts.running() as pair:
        restarts.client.test.command("cacheDrop", pair.name, fields=["s"])
        assert not holds(b"secret")
        eventually(lambda: restarts.files("*.place"))
        restarts.client.test.command("cacheDrop", pair.name)
        assert [file.name for file in restarts.files()] == ["notes.txt"]
        pair.cache("s")
    assert holds(b"secret")
    restarts.direct.hotfield.definitions.delete_many({})  # As another proxy would.
    with restarts.running():
        assert not holds(b"secret")


def test_a_definition_that_changed_meanwhile_restores_what_it_can(restarts):
    restarts.save()
    restarts.direct.hotfield.definitions.update_one({}, {"$set": {"fields": ["n", "other"], "ngrams": False}})
    with restarts.running() as pair:
        assert (pair.ids({"n": 7}), len(pair.ids({"other": None})), pair.status()["restored"]) == ([7], 50, False)
    assert not any(b"secret" in file.read_bytes() for file in restarts.files())


@pytest.mark.parametrize("suffix", ["cache", "place"])
def test_a_cut_damaged_or_missing_file_costs_a_load(restarts, caplog, suffix):
    restarts.save()
    for damage, because in (
        (lambda data: data[: len(data) // 2], "cut short"),
        (lambda data: data[:70] + bytes([data[70] ^ 1]) + data[71:], "damaged"),
        (lambda data: data[:8] + b"\x02" + data[9:], "format 2"),
        (lambda data: b"", "cut short"),
    ):
        (file,) = restarts.files(f"*.{suffix}")
        file.write_bytes(damage(file.read_bytes()))
        restarts.expect([0], False, caplog, because)
    restarts.files(f"*.{suffix}")[0].unlink()
    restarts.expect([0], False)


def test_an_oplog_that_takes_too_long_to_search_costs_a_load(restarts, caplog, monkeypatch):
    restarts.save()
    restarts.pair.direct.update_one({"_id": 3}, {"$set": {"s": "new"}})
    monkeypatch.setattr("hotfield.proxy.feeds.history._SCAN_SECONDS", 0.02)
    with failing_for_proxy(restarts.direct, ["getMore"], blockConnection=True, blockTimeMS=200):
        restarts.expect([0, 3], False, caplog, "to find its changes in the oplog")


def test_a_file_that_is_cut_just_after_a_restart_changes_no_answer(restarts):
    restarts.save(count=2000)
    with restarts.running() as pair:
        for file in restarts.files():
            file.write_bytes(b"")
        assert (pair.ids(NEW), pair.status()["restored"]) == ([0], True)


def test_a_collection_made_again_or_renamed_over_is_loaded(restarts, caplog):
    restarts.save()
    collection = restarts.pair.direct
    collection.drop()
    collection.insert_one({"_id": 5, "s": "new"})
    restarts.expect([5], False, caplog, "dropped")
    restarts.direct.other.stand_in.insert_one({"_id": 6, "s": "new"})
    restarts.direct.admin.command("renameCollection", "other.stand_in", to=collection.full_name, dropTarget=True)
    restarts.expect([6], False, caplog, "dropped")


def test_a_write_that_no_stream_reports_discards_the_files(restarts):
    restarts.save()
    with restarts.running() as pair:
        insert = {"op": "i", "ns": pair.direct.full_name, "o": {"_id": "z", "s": "new"}}
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(saving.SavedState, "_rewrite", lambda *_: asyncio.sleep(0))
            restarts.client.admin.command("applyOps", [insert])
            assert restarts.files() == []


async def test_a_save_that_was_discarded_meanwhile_makes_no_file(tmp_path):
    state, stop, seen = folder.StateFolder(tmp_path, Budget(1 << 20)), threading.Event(), []
    stop.set()
    with pytest.raises(folder.Abandoned):
        await state.write(folder.new_name("0" * 32, "cache"), lambda _: seen.extend(tmp_path.glob("*.*")), stop)
    await state.close()
    assert seen == []


def test_a_full_disk_costs_a_log_line_and_keeps_the_last_save(restarts, caplog, monkeypatch):
    def full(file, tree, after_chunk):
        file.write(b"half")
        raise OSError(errno.ENOSPC, "No space left on device")

    restarts.save()
    before = restarts.files()
    with monkeypatch.context() as patch:
        patch.setattr(folder, "write_tree", full)
        with restarts.running() as pair:
            pair.proxied.update_one({"_id": 3}, {"$set": {"s": "new"}})
            eventually(lambda: "could not be saved: No space left" in caplog.text)
            assert pair.ids(NEW) == [0, 3]
    assert restarts.files() == before
    restarts.expect([0, 3], True)


@pytest.mark.slow
def test_a_change_that_cannot_be_read_back_does_not_hold_up_the_stop(restarts, monkeypatch):
    monkeypatch.setattr(saving, "_TURN_SECONDS", 0.2)
    restarts.save()
    with contextlib.ExitStack() as outage, restarts.running() as pair:
        outage.enter_context(
            failing_for_proxy(restarts.direct, ["find"], errorCode=91, namespace=pair.direct.full_name)
        )
        pair.direct.update_one({"_id": 3}, {"$set": {"s": "new"}})
        time.sleep(1)
    restarts.expect([0, 3], True)


def test_the_second_proxy_on_a_folder_loads_and_takes_it_over_later(restarts, caplog):
    restarts.save()
    first = ThreadedProxy(restarts.uri, state_dir=restarts.path)
    with first, restarts.running() as pair:
        assert "Another proxy is using --state-dir" in caplog.text
        assert (pair.ids(NEW), pair.status()["restored"]) == ([0], False)
        first.stop()
        pair.cache("other")
    restarts.expect([0], True)


def test_a_quiet_cache_keeps_its_place_as_the_oplog_rolls_over_but_a_stopped_one_loads(tmp_path, caplog):
    with own_server(tmp_path, "--oplogSize", "1", "--syncdelay", "1") as (_, restarts):
        direct = restarts.direct

        def roll_oplog_over():
            now = direct.admin.command("ping")["operationTime"]
            filler = direct.test.filler
            eventually(
                lambda: filler.insert_one({"x": "x" * 50_000}) and direct.local.oplog.rs.find_one()["ts"] > now, 60
            )

        restarts.save(count=2000)
        written = restarts.files("*.cache")
        with restarts.running() as pair:
            pair.proxied.update_one({"_id": 3}, {"$set": {"s": "new"}})
            roll_oplog_over()
            pair.cache("s", consistency="strict")
            assert pair.ids(NEW) == [0, 3]
        assert restarts.files("*.cache") == written
        restarts.expect([0, 3], True)
        pair.direct.delete_one({"_id": 3})
        roll_oplog_over()
        restarts.expect([0], False, caplog, "rolled over")


@pytest.mark.slow
def test_mongod_may_restart_but_not_from_a_backup_nor_as_a_standalone(tmp_path, caplog):
    with own_server(tmp_path) as (member, restarts):
        restarts.save()
        collection, ignored = restarts.pair.direct, shutil.ignore_patterns("diagnostic.data", "*Preplog*")
        member.stop()
        shutil.copytree(member.folder, tmp_path / "backup", ignore=ignored)
        start_again(member)
        collection.update_one({"_id": 1}, {"$set": {"s": "new"}})
        restarts.expect([0, 1], True)

        member.kill()
        member.folder = tmp_path / "backup"
        start_again(member)
        collection.update_one({"_id": 2}, {"$set": {"s": "new"}})
        restarts.expect([0, 2], False, caplog, "backup")

        member.stop()
        replicated, member.options = member.options, member.options[2:]
        start_again(member)
        with member.client() as alone:
            alone.test[collection.name].update_one({"_id": 3}, {"$set": {"s": "new"}})
        member.stop()
        member.options = replicated
        start_again(member)
        restarts.expect([0, 2, 3], False, caplog, "standalone")

        definitions = restarts.direct.hotfield.definitions.find().to_list()
        member.kill()
        member.folder = tmp_path / "another"
        member.folder.mkdir()
        member.start()
        with member.client() as another:
            another.admin.command("replSetInitiate", {"_id": "rs", "members": [{"_id": 0, "host": member.address}]})
            eventually(member.is_primary)
            another.hotfield.definitions.insert_many(definitions)
            restarts.pair.direct = another.test[collection.name]
            restarts.pair.direct.insert_one({"_id": 9, "s": "new"})
            restarts.expect([9], False, caplog, "another deployment")


@pytest.mark.slow
def test_an_election_keeps_the_state_and_a_rollback_of_what_was_saved_does_not(tmp_path, caplog):
    with replica_set(tmp_path, size=3) as members, MongoClient([one.address for one in members]) as direct:
        restarts = Restarts(members[0], direct, tmp_path / "state")
        restarts.uri = f"mongodb://{','.join(one.address for one in members)}"
        restarts.save()
        direct.admin.command("replSetStepDown", 60)
        primary = eventually(lambda: next((one for one in members[1:] if one.is_primary()), None), 60)
        restarts.expect([0], True)

        behind = next(one for one in members[1:] if one is not primary)
        with behind.client() as alone:
            alone.admin.command("configureFailPoint", "stopReplProducer", mode="alwaysOn")
            with restarts.running() as pair:
                pair.proxied.update_one({"_id": 1}, {"$set": {"s": "new"}})
                pair.await_exact(NEW)
            for one in members:
                if one is not behind:
                    one.kill()
            configuration = alone.admin.command("replSetGetConfig")["config"]
            configuration["members"] = [one for one in configuration["members"] if one["host"] == behind.address]
            alone.admin.command("configureFailPoint", "stopReplProducer", mode="off")
            alone.admin.command("replSetReconfig", configuration, force=True)
            eventually(behind.is_primary, 60)
            restarts.uri, restarts.pair.direct = behind.uri, alone.test[pair.name]
            restarts.expect([0], False, caplog, "rolled back")


@pytest.mark.slow
def test_with_no_right_to_read_local_only_the_same_primary_is_trusted(tmp_path, caplog):
    with guarded_replica_set(tmp_path) as ((member,), root):
        roles = [{"role": "read", "db": "test"}, {"role": "readWrite", "db": "hotfield"}]
        root.admin.command("createUser", "proxy", pwd="hunter2", roles=roles)
        root.test.c.insert_one({"s": "new"})

        def is_restored():
            with (
                ThreadedProxy(login(member.port, "proxy"), state_dir=tmp_path / "state") as proxy,
                MongoClient(login(proxy.port, "root")) as client,
            ):
                client.test.command("cacheCreate", "c", fields=["s"], wait=False)
                eventually(lambda: client.test.command("cacheStatus")["caches"][0]["state"] == "ready")
                return client.test.command("cacheStatus")["caches"][0]["restored"]

        assert [is_restored(), is_restored()] == [False, True]
        member.stop()
        start_again(member)
        assert not is_restored()
        assert "may not read local" in caplog.text


def test_a_standalone_always_loads(standalone, tmp_path):
    with standalone.client() as direct:
        restarts = Restarts(standalone, direct, tmp_path)
        restarts.save()
        restarts.pair.direct.update_one({"_id": 1}, {"$set": {"s": "new"}})
        restarts.expect([0, 1], False)
        assert restarts.files() == []
        direct.hotfield.definitions.delete_many({"ns": restarts.pair.direct.full_name})


@pytest.mark.slow
def test_kill_9_at_any_moment(restarts, tmp_path):
    """The proxy saves without pause while a client writes, so most kills fall within a save."""
    eager = (
        "from hotfield.proxy.mirror import folder, saving; import runpy;"
        "folder.CHECK_SECONDS = saving.PLACE_SECONDS = saving.REWRITE_SECONDS = saving._REWRITE_REST = 0.001;"
        "runpy.run_module('harness.deadlines', run_name='__main__')"
    )
    restarts.save(count=20_000)
    pair, rng, stop = restarts.pair, random.Random(0), threading.Event()

    def write(collection):
        with contextlib.suppress(PyMongoError):
            while not stop.is_set():
                first = rng.randrange(20_000)
                text = rng.choice(["new", "old"])
                collection.update_many({"_id": {"$gte": first, "$lt": first + 30}}, {"$set": {"s": text}})

    for _ in range(6):
        arguments = ("serve", "--upstream", restarts.uri, "--state-dir", restarts.path)
        with (
            ProxyProcess(tmp_path / "log", *arguments, launcher=("-c", eager)) as proxy,
            MongoClient(proxy.uri) as client,
        ):
            pair.proxied = client.test[pair.name]
            assert pair.cache("s", consistency="strict")["restored"], proxy.output()
            assert pair.agree(lambda collection: collection.count_documents(NEW))
            assert pair.same(NEW, projection={"s": 1})
            assert len(restarts.files("*.cache")) <= 2
            stop.clear()
            (writer := threading.Thread(target=write, args=[pair.direct])).start()
            time.sleep(0.3 + rng.random())
            proxy.process.kill()
            stop.set()
            writer.join()


@pytest.mark.slow
def test_a_folder_that_cannot_be_used_is_named(server, tmp_path):
    (tmp_path / "file").touch()
    assert (
        "--state-dir must be a folder"
        in hotfield("serve", "--upstream", server.uri, "--state-dir", tmp_path / "file").stderr
    )
