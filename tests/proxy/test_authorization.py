"""mongod decides who may read. The client learns nothing from a cache that it could not find."""

import contextlib

import pytest
from bson import Regex
from pymongo import MongoClient
from pymongo.errors import CursorNotFound, OperationFailure

from harness.mongod import Mongod, replica_set
from harness.proxy import ThreadedProxy, counted_searches, hotfield
from harness.waiting import eventually
from harness.wire import WireClient, body, op_msg, op_query
from hotfield.proxy.commands.call import Call

SECRET = {"s": Regex("secret")}
USERS = {
    "proxy": ["readAnyDatabase", {"role": "readWrite", "db": "hotfield"}],
    "owner": [{"role": "readWrite", "db": "shop"}],
    "reader": [{"role": "read", "db": "shop"}],
    "stranger": [{"role": "readWrite", "db": "other"}],
    "writer": ["blindWriter"],
}


def uri(port, user):
    return f"mongodb://{user}:hunter2@127.0.0.1:{port}"


@pytest.fixture(scope="module", params=["replica set", "standalone"])
def server(request, tmp_path_factory):
    folder = tmp_path_factory.mktemp("auth")
    key = folder / "key"
    key.write_text("a2V5IGZvciB0ZXN0cw")
    key.chmod(0o400)
    with contextlib.ExitStack() as stack:
        if request.param == "standalone":
            mongod = stack.enter_context(Mongod(folder / "db", "--auth"))
        else:
            (mongod,) = stack.enter_context(replica_set(folder, "--keyFile", key))
        with mongod.client() as first:
            first.admin.command("createUser", "root", pwd="hunter2", roles=["root"])
        mongod.root = stack.enter_context(MongoClient(uri(mongod.port, "root")))
        blind = {"resource": {"db": "shop", "collection": "items"}, "actions": ["update", "createIndex"]}
        mongod.root.admin.command("createRole", "blindWriter", privileges=[blind], roles=[])
        for user, roles in USERS.items():
            mongod.root.admin.command("createUser", user, pwd="hunter2", roles=roles)
        yield mongod


@pytest.fixture(scope="module")
def proxy(server):
    server.root.shop.items.insert_many([{"_id": 1, "s": "secret"}, {"_id": 2, "s": "plain", "k": 2}])
    with ThreadedProxy(uri(server.port, "proxy")) as running, MongoClient(uri(running.port, "owner")) as owner:
        owner.shop.command("cacheCreate", "items", fields=["s"])
        yield running


@pytest.fixture
def scans(monkeypatch):
    return counted_searches(monkeypatch)


def denied(attempt):
    with pytest.raises(OperationFailure) as failure:
        attempt()
    assert failure.value.code == 13
    assert "hotfield" not in failure.value.details
    return failure.value.details["errmsg"]


@pytest.mark.parametrize("options", ["", "authMechanism=SCRAM-SHA-1", "authMechanism=SCRAM-SHA-256&compressors=zlib"])
def test_scram_passes_through_speculatively(server, proxy, scans, options):
    def speculative_logins():
        mechanisms = server.root.admin.command("serverStatus")["security"]["authentication"]["mechanisms"]
        return sum(counts["speculativeAuthenticate"]["successful"] for counts in mechanisms.values())

    before = speculative_logins()
    with MongoClient(f"{uri(proxy.port, 'reader')}/?{options}") as reader:
        assert reader.shop.items.find_one(SECRET)["_id"] == 1
    assert speculative_logins() > before
    assert len(scans) == 1


def test_a_wrong_password_is_mongods_to_refuse(proxy):
    with (
        MongoClient(uri(proxy.port, "reader").replace("hunter2", "x")) as client,
        pytest.raises(OperationFailure) as failure,
    ):
        client.shop.items.find_one(SECRET)
    assert failure.value.code == 18


@pytest.mark.parametrize("user", [None, "stranger", "writer"])
def test_no_scan_runs_for_a_client_that_may_not_find(proxy, scans, user):
    with MongoClient(uri(proxy.port, user) if user else proxy.uri) as client:
        for _ in range(2):
            assert "$in" not in denied(lambda: client.shop.items.find_one(SECRET))
        denied(lambda: client.shop.items.find(SECRET).explain())
    assert scans == []


@pytest.mark.parametrize("user", [None, "stranger"])
def test_answers_with_no_fetch_need_the_right_too(proxy, user):
    with MongoClient(uri(proxy.port, user) if user else proxy.uri) as client:
        for _ in range(2):
            denied(lambda: client.shop.items.find_one({"s": "secret"}, {"s": 1}))
            denied(lambda: client.shop.items.count_documents(SECRET))


def test_a_cursor_is_its_users_and_ends_with_their_right(server, proxy):
    server.root.admin.command("createUser", "guest", pwd="hunter2", roles=USERS["reader"])
    with MongoClient(uri(proxy.port, "guest")) as guest, MongoClient(uri(proxy.port, "reader")) as reader:
        find = {"find": "items", "filter": {"s": Regex("secret|plain")}, "projection": {"s": 1}, "batchSize": 0}
        with guest.start_session() as own, reader.start_session() as other:
            other.session_id.update(own.session_id)
            cursor_id = guest.shop.command(find, session=own)["cursor"]["id"]
            more = {"getMore": cursor_id, "collection": "items", "batchSize": 1}
            with pytest.raises(CursorNotFound):
                reader.shop.command(more, session=other)
            assert reader.shop.command("killCursors", "items", cursors=[cursor_id])["cursorsKilled"] == []
            assert guest.shop.command(more, session=own)["cursor"]["nextBatch"] == [{"_id": 1, "s": "secret"}]
            server.root.admin.command("updateUser", "guest", roles=[])
            denied(lambda: guest.shop.command(more, session=own))
            denied(lambda: guest.shop.items.find_one({"s": "secret"}, {"s": 1}))


def test_a_login_in_the_legacy_opcode_opens_only_what_it_may_read(server, proxy):
    server.root.other.open.insert_one({"s": "x"})
    with MongoClient(uri(proxy.port, "stranger")) as stranger, WireClient(proxy.port) as client:
        stranger.other.command("cacheCreate", "open", fields=["s"])
        client.log_in_by_legacy_queries("stranger", "hunter2")
        lookup = {"filter": {"s": "secret"}, "projection": {"s": 1}}
        assert client.command({"find": "open", **lookup}, "other")["ok"]
        assert client.command({"find": "items", **lookup}, "shop")["code"] == 13
        stranger.other.command("cacheDrop", "open")


def test_graphs_need_the_rights_to_their_collections(server, proxy):
    server.root.shop.links.insert_one({"a": 1, "b": 2})
    create = {"graphCreate": "g", "edges": "links", "from": "a", "to": "b"}
    stage = {"from": "links", "startWith": 1, "connectFromField": "b", "connectToField": "a", "as": "x"}
    counting = [{"$graphLookup": stage}, {"$project": {"n": {"$size": "$x"}}}]
    only_items = {"resource": {"db": "shop", "collection": "items"}, "actions": ["find"]}
    server.root.admin.command("createRole", "itemReader", privileges=[only_items], roles=[])
    server.root.admin.command("createUser", "shopper", pwd="hunter2", roles=["itemReader"])
    with contextlib.ExitStack() as stack:
        owner, reader, shopper = (
            stack.enter_context(MongoClient(uri(proxy.port, user))).shop for user in ("owner", "reader", "shopper")
        )
        denied(lambda: reader.command(create))
        owner.command(create)
        assert reader.command("graphBfs", "g", source=1, output="stats")["count"] == 2
        assert next(reader.items.aggregate(counting))["n"] == 1
        denied(lambda: reader.command("graphBfs", "g", source=1, output={"into": "copy"}))
        denied(lambda: reader.command("graphDrop", "g"))
        for name in ("graphPageRank", "graphComponents", "graphSpanningForest", "graphMatch"):
            denied(lambda name=name: shopper.command(name, "g"))
        assert "find on 'shop.links'" in denied(lambda: shopper.command("graphBfs", "g", source=1))
        denied(lambda: shopper.items.aggregate(counting))
        assert shopper.command("cacheStatus")["graphs"] == []
        owner.command("graphDrop", "g")


def test_a_graph_lookup_needs_the_right_to_find_in_both_collections(server, proxy):
    def role(collection):
        privileges = [{"resource": {"db": "shop", "collection": collection}, "actions": ["find"]}]
        server.root.admin.command("createRole", f"only_{collection}", privileges=privileges, roles=[])
        server.root.admin.command("createUser", f"only_{collection}", pwd="hunter2", roles=[f"only_{collection}"])

    server.root.shop.tree.insert_many({"_id": n, "up": [n // 2]} for n in range(9))
    lookup = {"from": "tree", "startWith": 8, "connectFromField": "up", "connectToField": "_id", "as": "n"}
    pipeline = [{"$limit": 1}, {"$graphLookup": lookup}, {"$project": {"n": {"$size": "$n"}}}]
    with MongoClient(uri(proxy.port, "owner")) as owner:
        owner.shop.command({"graphCreate": "tree", "edges": "tree", "from": "_id", "to": "up"})
        assert owner.shop.items.aggregate(pipeline).next()["n"] == 5
        for collection in ("tree", "items"):
            role(collection)
            with MongoClient(uri(proxy.port, f"only_{collection}")) as client:
                denied(lambda client=client: client.shop.items.aggregate(pipeline))
        assert owner.shop.command("cacheStatus")["graphs"][0]["served"] == 1
        owner.shop.command({"graphCreate": "own", "edges": "items", "from": "_id", "to": "up"})
        both = [{"$graphLookup": lookup | {"from": "items"}}, *pipeline[1:]]
        assert owner.shop.items.aggregate(both).next()["n"] == 5
        with MongoClient(uri(proxy.port, "only_items")) as client:
            denied(lambda: client.shop.items.aggregate(both))
        assert sorted(graph["served"] for graph in owner.shop.command("cacheStatus")["graphs"]) == [1, 2]
        owner.shop.command("graphDrop", "own")
        owner.shop.command("graphDrop", "tree")


def test_keys_need_the_rights_to_their_collection(server, proxy):
    with contextlib.ExitStack() as stack:
        owner, reader, stranger, writer = (
            stack.enter_context(MongoClient(uri(proxy.port, user))).shop
            for user in ("owner", "reader", "stranger", "writer")
        )
        denied(lambda: reader.command("kvCreate", "items", key="s"))
        assert "keys" not in writer.command("kvCreate", "items", key="s", values=["_id"])
        assert reader.command("kvGet", "items", keys=["secret"])["values"] == [{"_id": 1}]
        for client in (stranger, writer, stack.enter_context(MongoClient(proxy.uri)).shop):
            for collection in ("items", "uncached"):
                denied(lambda client=client, name=collection: client.command("kvGet", name, keys=["secret"]))
        assert stranger.command("cacheStatus")["kv"] == []
        denied(lambda: reader.command("kvDrop", "items"))
        owner.command("kvDrop", "items")
    eventually(lambda: len(proxy.parts.catalog.shared.mirrors.values()) == 1)


def test_our_commands_need_mongods_rights(proxy):
    with MongoClient(proxy.uri) as anonymous, MongoClient(uri(proxy.port, "reader")) as reader:
        for command in ({"cacheStatus": 1}, {"cacheDrop": "items"}, {"cacheCreate": "items", "misspelt": 1}):
            assert "Log in" in denied(lambda command=command: anonymous.shop.command(command))
        assert "createIndex on 'shop.items'" in denied(lambda: reader.shop.command("cacheDrop", "items"))
        assert "setParameter" in denied(lambda: reader.admin.command("cacheDevices", "cpu:2"))
        denied(lambda: reader.admin.command("cacheCreate", "shop.other", fields=["s"]))
        assert [cache["ns"] for cache in reader.admin.command("cacheStatus")["caches"]] == ["shop.items"]
    with MongoClient(uri(proxy.port, "stranger")) as stranger, MongoClient(uri(proxy.port, "writer")) as writer:
        status = stranger.admin.command("cacheStatus")
        assert (status["caches"], [device["bytes"] for device in status["devices"]]) == ([], [0])
        assert "documents" not in writer.shop.command("cacheCreate", "items", fields=["s"])


def test_a_view_opens_no_way_past_the_right_to_make_indexes(server, proxy):
    server.root.shop.command("create", "shown", viewOn="items", pipeline=[])
    with MongoClient(uri(proxy.port, "reader")) as reader, MongoClient(uri(proxy.port, "owner")) as owner:
        assert "createIndex" in denied(lambda: reader.shop.command("cacheCreate", "shown", fields=["s"]))
        assert "createIndex" in denied(lambda: reader.shop.command("cacheDrop", "shown"))
        with pytest.raises(OperationFailure, match="the collection behind it"):
            owner.shop.command("cacheCreate", "shown", fields=["s"])


def test_advice_is_only_for_those_who_may_read(proxy, monkeypatch):
    monkeypatch.setattr("hotfield.proxy.reads.advice.SLOW_SECONDS", 0)
    with MongoClient(uri(proxy.port, "reader")) as reader, MongoClient(uri(proxy.port, "stranger")) as stranger:
        reader.shop.items.find_one({"k": 2})
        assert reader.admin.command("cacheAdvise")["shapes"]
        assert stranger.admin.command("cacheAdvise")["shapes"] == []


def test_a_revoked_right_ends_at_once_on_an_open_connection(server, proxy, scans, monkeypatch):
    fetches, real = [], Call.fetch
    monkeypatch.setattr(Call, "fetch", lambda *arguments: fetches.append(1) or real(*arguments))
    server.root.admin.command("createUser", "leaver", pwd="hunter2", roles=USERS["reader"])
    with MongoClient(uri(proxy.port, "leaver"), maxPoolSize=1) as leaver:
        assert leaver.shop.items.find_one(SECRET)
        server.root.admin.command("revokeRolesFromUser", "leaver", roles=USERS["reader"])
        for _ in range(3):
            denied(lambda: leaver.shop.items.find_one(SECRET, comment=["x" * 100] * 30))
        assert leaver.admin.command("cacheStatus")["caches"] == []
    assert len(scans) == 2  # The first refused read is searched while mongod is asked, and no later one is.
    assert len(fetches) == 1  # $currentOp would show a user the _ids in a fetch, though mongod refused it.


def test_refused_writes_do_not_disturb_the_cache(proxy):
    (mirror,) = proxy.parts.catalog.shared.mirrors.values()
    restarts = mirror.restarts
    with MongoClient(uri(proxy.port, "reader")) as reader:
        denied(lambda: reader.shop.items.update_many({"$where": "true"}, {"$set": {"s": "x"}}))
        denied(lambda: reader.shop.items.drop())
    assert mirror.restarts == restarts


def test_a_write_by_a_user_who_may_not_read_is_seen(proxy):
    with MongoClient(uri(proxy.port, "writer")) as writer, MongoClient(uri(proxy.port, "reader")) as reader:
        writer.shop.items.update_one({"k": 2}, {"$set": {"s": "blind"}})
        assert reader.shop.items.find_one({"s": "blind"})["_id"] == 2
        eventually(lambda: reader.shop.items.find({"s": "blind"}).explain()["hotfield"].get("candidates"))


def test_x509_logins_never_reach_mongod(proxy):
    login = {"authenticate": 1, "mechanism": "MONGODB-X509"}
    with WireClient(proxy.port) as client:
        for command in (login, {"saslStart": 1, "mechanism": "MONGODB-X509", "payload": b""}):
            assert "Log in with SCRAM" in client.command(command, "$external")["errmsg"]
        client.send(op_msg(body({"hello": 1, "speculativeAuthenticate": {**login, "db": "$external"}, "$db": "admin"})))
        assert "speculativeAuthenticate" not in client.receive().document
        client.send(op_query({"$query": login}))
        assert client.is_closed()


def test_a_proxy_without_a_login_says_so(server, caplog):
    with ThreadedProxy(server.uri) as proxy, MongoClient(uri(proxy.port, "owner")) as owner:
        assert "requires authentication" in caplog.text
        with pytest.raises(OperationFailure, match="refuses the proxy's own login"):
            owner.shop.command("cacheCreate", "items", fields=["s"])
    refused = hotfield("doctor", "--upstream", uri(server.port, "nobody"))
    assert "Check the user, password" in refused.stdout
    assert "hunter2" not in refused.stdout + refused.stderr


def test_doctor_and_status_with_logins(server, proxy):
    healthy = hotfield("doctor", "--upstream", uri(server.port, "proxy"))
    assert (healthy.returncode, "FIX" in healthy.stdout) == (0, False)
    assert "can cache 'shop.items'" in healthy.stdout
    ailing = hotfield("doctor", "--upstream", uri(server.port, "reader"), "--devices", "tpu")
    assert ailing.returncode == 1
    assert "Cannot store cache definitions" in ailing.stdout
    assert "Unknown device" in ailing.stdout
    assert "hunter2" not in ailing.stdout + ailing.stderr
    assert "Put a user and password in --uri" in hotfield("status", "--uri", proxy.uri).stderr
