"""Queries as search pages and ORMs send them: served, with mongod's answers and errors, and whole when paged."""

import contextlib
import datetime
import random

import pytest
from bson import DBRef, ObjectId, Regex
from pymongo.errors import PyMongoError

from harness.oracle import Pair
from harness.proxy import ThreadedProxy
from harness.waiting import eventually

USERS = 6000
FEW = 200  # Of the documents or index keys that mongod may read for a served query.
RARE = Regex("abcdef", "i")
WORDS = ["red", "Shoe", "blue", "crème", "ann", "Hat", "wool", "tall", "old", "new", "box", "Émile"]
FIELDS = ["name", "title", "email", "slug", "active", "lastSeen", "number", "kind", "tags", "owner.$id"]
DAY = datetime.datetime(2026, 1, 1)


def object_id(n):
    return ObjectId(n.to_bytes(12, "big"))


def user(rng, n):
    rare = [rng.choice(["abcdef", "ABCdef"])] if n % 120 == 7 else []
    name = " ".join([*rng.sample(WORDS, 2), *rare, str(n)])
    document = {"_id": object_id(n), "name": name, "title": name, "slug": f"slug-{n}", "number": n * 7919 % USERS}
    document |= {"email": f"{'abcde' if rare else 'user'}{n}@example.test", "kind": n % 6, "bio": "not cached"}
    document |= {"tags": rng.sample(WORDS, n % 3), "owner": DBRef("teams", object_id(n % 300))}
    seen = {"lastSeen": DAY + datetime.timedelta(minutes=n)} if n % 37 else {}
    return document | seen | ({"active": n % 49 > 0} if n % 53 else {})


@pytest.fixture(scope="module")
def loaded_users(direct, proxied):
    rng = random.Random(0)
    pair = Pair(direct, proxied).load([user(rng, n) for n in range(USERS)], *FIELDS)
    pair.await_exact({"name": RARE})
    yield pair
    pair.discard()


@pytest.fixture
def users(loaded_users):
    yield loaded_users
    loaded_users.direct.drop_indexes()
    catch_up(loaded_users)


def catch_up(pair):
    """A read in a causal session waits for the cache to see all that came before, such as a new index."""
    with pair.proxied.database.client.start_session() as session:
        pair.proxied.database.command("ping", session=session)
        pair.proxied.find({"name": RARE}, session=session).to_list()


def index(pair, *keys, **options):
    for key in keys:
        pair.proxied.create_index(key, **options)
    catch_up(pair)


def assert_served(pair, read):
    """``read(collection)`` has mongod's answer, for which mongod read few documents and few index keys."""
    expected, database = read(pair.direct), pair.direct.database
    assert expected
    before = pair.status()["served"]
    database.command("profile", 0)
    database.system.profile.drop()
    database.command("profile", 2)
    try:
        assert read(pair.proxied) == expected
    finally:
        database.command("profile", 0)
    assert pair.status()["served"] == before + 1, pair.status()
    entries = database.system.profile.find({"ns": pair.direct.full_name}).to_list()
    assert sum(entry.get("docsExamined", 0) for entry in entries) < FEW
    assert sum(entry.get("keysExamined", 0) for entry in entries) < FEW


def by_id(documents):
    return sorted(documents, key=lambda document: document["_id"])


@pytest.mark.parametrize(
    ("clause", "indexes"),
    [
        ({"active": True}, ["active", "name"]),
        ({"active": True}, [["active", "name"]]),
        ({"active": {"$in": [None, True]}}, ["active", "name"]),
        ({"active": {"$in": [None, True]}}, [["active", "name"]]),
        ({"lastSeen": {"$exists": True}}, ["lastSeen"]),
    ],
    ids=repr,
)
def test_a_search_beside_an_indexed_clause_that_most_documents_pass(users, clause, indexes):
    index(users, *indexes)
    assert_served(users, lambda c: by_id(c.find(clause | {"name": RARE})))
    assert_served(users, lambda c: c.count_documents(clause | {"name": RARE}))


@pytest.mark.parametrize(("field", "last"), [("_id", object_id(1000)), ("number", 1000)])
def test_the_next_page_of_a_search(users, field, last):
    index(users, "number")
    assert_served(users, lambda c: c.find({"name": RARE, field: {"$gt": last}}).sort(field).limit(20).to_list())


def test_a_prefix_whose_only_index_has_a_collation(users):
    index(users, "email", collation={"locale": "en", "strength": 2})
    assert_served(users, lambda c: by_id(c.find({"email": Regex(r"^\Qabcde\E")})))


def contains(field, text):
    match = {"$regexMatch": {"input": f"${field}", "regex": f".*{text}.*", "options": ""}}
    return {"$and": [match, {"$ne": [f"${field}", "$$REMOVE"]}]}


@pytest.mark.parametrize(
    "expression",
    [
        contains("title", "abcdef"),
        {"$or": [contains("title", "abcdef"), contains("email", "abcde")]},
        {"$in": ["$slug", [{"$literal": "slug-1"}, {"$literal": "slug-2"}]]},
    ],
    ids=["contains", "or", "in"],
)
def test_what_prisma_sends(users, expression):
    assert_served(users, lambda c: by_id(c.aggregate([{"$match": {"$expr": expression}}])))


@pytest.mark.parametrize("filter_", [{"name": RARE}, {"$or": [{"slug": "slug-1"}, {"number": 5}]}], ids=repr)
def test_a_count_with_a_hint(users, filter_):
    assert_served(users, lambda c: c.count_documents(filter_, hint={"_id": 1}))


def test_a_page_sorted_by_a_collation(users):
    assert_served(users, lambda c: c.find({"name": RARE}, collation={"locale": "en"}).sort("name").limit(10).to_list())


@pytest.mark.parametrize("filter_", [{}, {"name": Regex("", "i")}], ids=repr)
def test_an_empty_search_box(users, filter_):
    assert_served(users, lambda c: c.count_documents(filter_))
    assert_served(users, lambda c: c.find(filter_).sort("number", -1).limit(20).to_list())


def test_the_id_in_a_dbref(users):
    assert_served(users, lambda c: by_id(c.find({"owner.$id": object_id(7)})))


def test_a_page_and_its_total_in_one_facet(users):
    rows = [{"$sort": {"number": -1}}, {"$skip": 40}, {"$limit": 20}]
    pipeline = [{"$match": {"kind": 1}}, {"$facet": {"rows": rows, "total": [{"$count": "n"}]}}]
    assert_served(users, lambda c: c.aggregate(pipeline).to_list())


TIMEOUT = {"message": Regex("timeout", "i")}


@pytest.fixture(scope="module", params=[0, 2000], ids="min-scan {}".format)
def logs(request, mongod, direct):
    """Random ``_id``s, so that their order is not that of a scan. With a --min-scan, the first pages are forwarded."""
    rng = random.Random(0)
    documents = [
        {"_id": f"{rng.getrandbits(64):x}", "message": f"request {n} {'done' if n % 50 else 'Timeout'}"}
        | {"level": rng.randrange(3)}
        for n in range(20_000)
    ]
    with ThreadedProxy(mongod.uri, min_scan=request.param) as proxy, proxy.client() as client:
        pair = Pair(direct, client)
        pair.direct.create_index("level")
        pair.load(documents, "message", "level").await_exact(TIMEOUT)
        yield pair
        pair.discard()


@pytest.mark.parametrize("sort", [None, {"level": 1}, {"level": -1}], ids=repr)
@pytest.mark.parametrize("command", ["find", "aggregate"])
def test_a_walk_through_the_pages_is_whole(logs, command, sort):
    def page(collection, number):
        if command == "find":
            found = collection.find(TIMEOUT, sort=sort, skip=20 * number, limit=20)
        else:
            window = [{"$skip": 20 * number}, {"$limit": 20}]
            found = collection.aggregate([{"$match": TIMEOUT}, *([{"$sort": sort}] if sort else []), *window])
        return {document["_id"] for document in found}

    before = logs.status()["served"]
    pages = [page(logs.proxied, number) for number in range(20)]
    assert len(set().union(*pages)) == 400
    assert logs.status()["served"] > before
    # So the walk is whole whichever of its pages are forwarded.
    assert pages == [page(logs.direct, number) for number in range(20)]


@contextlib.contextmanager
def failing_once(direct, application, code):
    data = {"failCommands": ["find", "count", "distinct", "aggregate"], "appName": application, "errorCode": code}
    direct.admin.command("configureFailPoint", "failCommand", mode={"times": 1}, data=data)
    try:
        yield
    finally:
        direct.admin.command("configureFailPoint", "failCommand", mode="off")


def assert_error_arrives(direct, proxy, command, plan, code):
    with proxy.client(appName="failing", heartbeatFrequencyMS=500) as client:
        eventually(lambda: client.test.command("explain", command)["hotfield"].get("plan") == plan, 5)
        with failing_once(direct, "failing", code), pytest.raises(PyMongoError) as failure:
            client.test.command(command)
        assert failure.value.details["code"] == code
    with proxy.client(appName="failing") as client:
        assert client.test.command(command)["ok"]


PAGE = [{"$sort": {"number": 1}}, {"$limit": 5}]


@pytest.mark.parametrize("code", [10107, 8])
@pytest.mark.parametrize(
    ("plan", "name", "arguments"),
    [
        ("forward", "find", {"filter": {"bio": "none"}}),
        ("fetch", "find", {"filter": {"name": RARE}}),
        ("count", "count", {"query": {"name": RARE}}),
        ("count", "aggregate", {"pipeline": [{"$match": {"name": RARE}}, {"$count": "n"}]}),
        ("page", "find", {"filter": {"kind": 1}, "sort": {"number": 1}, "limit": 5}),
        ("covered", "find", {"filter": {"name": RARE}, "projection": {"name": 1}}),
        ("groups", "distinct", {"key": "kind", "query": {"active": True}}),
        ("groups", "aggregate", {"pipeline": [{"$match": {"active": True}}, {"$sortByCount": "$kind"}]}),
        (
            "facets",
            "aggregate",
            {"pipeline": [{"$match": {"kind": 1}}, {"$facet": {"rows": PAGE, "total": [{"$count": "n"}]}}]},
        ),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_an_error_from_mongod_reaches_the_client(direct, proxy, users, plan, name, arguments, code):
    command = {name: users.name, **arguments} | ({"cursor": {}} if name == "aggregate" else {})
    assert_error_arrives(direct, proxy, command, plan, code)


@pytest.mark.parametrize("code", [10107, 8])
def test_an_error_from_mongod_ends_a_graph_walk(direct, proxy, new_graph, code):
    graph = new_graph([{"_id": n, "a": n, "b": n + 1} for n in range(20)], [{"_id": 0}]).create()
    walk = {
        "from": graph.edges.name,
        "startWith": "$_id",
        "connectFromField": "b",
        "connectToField": "a",
        "as": "found",
    }
    command = {"aggregate": graph.people.name, "pipeline": [{"$graphLookup": walk}], "cursor": {}}
    assert_error_arrives(direct, proxy, command, "graphWalk", code)
