import pytest
from bson import Regex
from pymongo.errors import OperationFailure

from harness.mongod import failing_for_proxy
from harness.oracle import Pair
from harness.proxy import ThreadedProxy


def refusal(database, command, **options):
    with pytest.raises(OperationFailure) as failure:
        database.command(command, **options)
    details = failure.value.details
    assert "\n" not in details["errmsg"]
    return details["codeName"], details["errmsg"]


def test_create_status_drop(pair, proxied):
    pair.load([{"msg": "hello", "user": {"name": "ann"}}], "msg", "user.name")
    pair.same({"user.name": "ann"}, served=True)
    pair.same({"other": 1}, served=False)
    status = pair.status()
    assert status["bytes"] > 0
    assert status["lagMillis"] >= 0
    expected = {"fields": ["msg", "user.name"], "state": "ready", "documents": 1, "served": 1, "forwarded": 1}
    assert {name: status[name] for name in expected} == expected
    reply = proxied.admin.command("cacheStatus")
    assert [device["name"] for device in reply["devices"]] == ["cpu:0", "cpu:1", "cpu:2"]
    assert sum(device["buckets"] for device in reply["devices"]) >= 2
    assert (reply["graphs"], reply["kv"]) == ([], [])
    assert {"operationTime", "$clusterTime"} <= reply.keys()
    proxied.test.command("cacheDrop", pair.name)
    assert pair.status() is None
    assert pair.report({"msg": "hello"})["reason"] == "noCache"
    assert "has no cache" in refusal(proxied.test, {"cacheDrop": pair.name})[1]
    assert list(pair.direct.index_information()) == ["_id_"]


def test_creating_again_changes_only_what_is_asked(pair):
    pair.load([{"a": "x", "b": "y"}], "a", consistency="strict")
    pair.same({"a": "x"}, served=True)
    assert pair.cache("a")["served"] == 1
    again = pair.cache("b")
    assert (again["fields"], again["consistency"]) == (["a", "b"], "strict")
    assert pair.ids({"b": "y"}) == [0]


def test_on_admin_with_generic_arguments(pair, proxied):
    name = pair.proxied.full_name
    with proxied.start_session() as session:
        proxied.admin.command("cacheCreate", name, fields=["s"], maxTimeMS=20_000, comment="hi", session=session)
    assert pair.status()["state"] == "ready"
    proxied.admin.command("cacheDrop", name, writeConcern={"w": "majority"})
    assert pair.status() is None


def test_a_cache_may_come_before_its_collection(pair):
    pair.cache("s")
    assert pair.report({"s": "x"})["reason"] == "collection"
    assert pair.name not in pair.direct.database.list_collection_names()
    pair.proxied.insert_one({"_id": 1, "s": "x"})
    assert pair.ids({"s": "x"}) == [1]


def test_not_waiting_and_running_out_of_time(pair, direct):
    pair.direct.insert_one({"s": "x"})
    with failing_for_proxy(direct, ["find"], blockConnection=True, blockTimeMS=4000, namespace=pair.direct.full_name):
        assert pair.cache("s", wait=False)["state"] == "loading"
        assert pair.report({"s": "x"})["reason"] == "notReady"
        command = {"cacheCreate": pair.name, "fields": ["s"], "maxTimeMS": 20}
        assert refusal(pair.proxied.database, command)[0] == "MaxTimeMSExpired"
    assert pair.cache("s")["state"] == "ready"


@pytest.mark.parametrize(
    ("command", "code_name", "words"),
    [
        ({"cacheCreate": "c", "feilds": ["s"]}, "IDLUnknownField", "Did you mean 'fields'"),
        ({"cacheStatus": 1, "verbose": True}, "IDLUnknownField", "no option 'verbose'"),
        ({"cacheCreate": "c"}, "TypeMismatch", "array of strings"),
        ({"cacheCreate": "c", "fields": "s"}, "TypeMismatch", "array of strings"),
        ({"cacheCreate": "c", "fields": []}, "BadValue", "1 to 64 fields"),
        ({"cacheCreate": "c", "fields": ["a..b"]}, "BadValue", "'a..b' is not a field path"),
        ({"cacheCreate": "c", "fields": ["$s\n"]}, "BadValue", "not a field path"),
        ({"cacheCreate": "c", "fields": ["s"], "consistency": "strong"}, "BadValue", "session, strict, eventual"),
        ({"cacheCreate": "c", "fields": ["s"], "wait": "no"}, "TypeMismatch", "true or false"),
        ({"cacheCreate": 1, "fields": ["s"]}, "TypeMismatch", "collection name"),
        ({"cacheCreate": "", "fields": ["s"]}, "InvalidNamespace", "lacks a part"),
        ({"cacheCreate": "a$b", "fields": ["s"]}, "InvalidNamespace", "not a valid"),
        ({"cacheCreate": "system.views", "fields": ["s"]}, "InvalidNamespace", "internal"),
    ],
    ids=repr,
)
def test_bad_commands_name_the_cause(proxied, command, code_name, words):
    name, message = refusal(proxied.test, command)
    assert name == code_name
    assert words in message
    assert proxied.test.command("cacheStatus")["caches"] == []


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"viewOn": "base", "pipeline": []}, "is a view. Cache and query the collection behind it, 'base'"),
        ({"timeseries": {"timeField": "t"}}, "is a time series"),
        ({"clusteredIndex": {"key": {"_id": 1}, "unique": True}}, "is clustered"),
    ],
)
def test_collections_that_cannot_be_cached(pair, options, words):
    pair.direct.database.command("create", pair.name, **options)
    assert words in refusal(pair.proxied.database, {"cacheCreate": pair.name, "fields": ["s"]})[1]
    assert pair.status() is None
    assert pair.same({"s": Regex("x")}) == []


def test_odd_names_stay_names(direct, proxied):
    both = Pair(direct, proxied)
    both.name = "lögs.2026 [bold]\x1b"
    both.direct, both.proxied = direct.test[both.name], proxied.test[both.name]
    both.load([{"a b": "x"}], "a b")
    both.proxied.update_many({}, {"$set": {"a b": "y"}})
    assert both.ids({"a b": "y"}) == [0]
    both.discard()


def test_a_stored_definition_of_format_1_is_served_and_a_later_one_is_left_alone(pair, mongod, direct, caplog):
    ns = pair.direct.full_name
    pair.direct.insert_one({"s": "x"})
    stored = {
        "_id": f"documents:{ns}",
        "kind": "documents",
        "format": 1,
        "ns": ns,
        "fields": ["s"],
        "consistency": "strict",
    }
    later = {**stored, "_id": "documents:test.later", "ns": "test.later", "format": 2}
    direct.hotfield.definitions.insert_many([stored, later])
    try:
        with ThreadedProxy(mongod.uri) as restarted, restarted.client() as client:
            (cache,) = client.admin.command("cacheStatus")["caches"]
            assert (cache["ns"], cache["fields"], cache["consistency"]) == (ns, ["s"], "strict")
            assert "Upgrade Hotfield" in refusal(client.test, {"cacheCreate": "later", "fields": ["t"]})[1]
        assert "it has format 2" in caplog.text
        assert list(
            direct.hotfield.definitions.find({"_id": {"$in": [stored["_id"], later["_id"]]}}).sort("format")
        ) == [
            stored,
            later,
        ]
    finally:
        direct.hotfield.definitions.delete_many({"_id": {"$in": [stored["_id"], later["_id"]]}})


def test_a_name_that_nothing_has_gets_a_warning(pair):
    assert "does not exist" in pair.cache("s")["warning"]
    pair.proxied.insert_one({"s": "x"})
    assert pair.cache("mgs")["warning"] == "No document has 'mgs' yet"
    pair.discard()
    assert "warning" not in pair.load([{"s": None}, {}], "s").cache("s")


def test_serving_can_be_turned_off_and_on(pair):
    admin = pair.load([{"s": "x"}], "s").proxied.database.client.admin
    assert admin.command("cacheServe", False)["was"]
    try:
        pair.proxied.insert_one({"_id": 1, "s": "x"})
        assert pair.ids({"s": "x"}, served=False) == [0, 1]
        assert (pair.report({"s": "x"})["reason"], admin.command("cacheStatus")["serving"]) == ("paused", False)
    finally:
        admin.command("cacheServe", True)
    assert pair.ids({"s": "x"}) == [0, 1]
