"""The manual's commands, run as they are printed. ``tests/cluster`` runs those of Ray and Spark."""

import json
import re
import subprocess

import pytest
from pymongo import MongoClient

from harness.manual import PAGES, ROOT, blocks, commands
from harness.node import mongosh
from harness.proxy import ProxyProcess, hotfield

pytestmark = pytest.mark.slow
# What some statement of the page must print.
PRINTED = {
    "README": ['"msg":"Timed out"', '"served":true', '["ann","bo"]'],
    "analytics": ['"score":', '"components":2', '{"source":1,"target":4}'],
    "commands": ['"state":"ready"'],
    "graphs": ['"vertex":2,"depth":1', "[1,2,3]"],
    "keys": ['"values":[{"amount":12,"block":7},null]'],
    "operations": ['"ok":1'],
}


def statements(page):
    """The other blocks show replies and stored documents."""
    code = "".join(block for block in blocks(page, "js") if re.search(r"^db\.", block, re.MULTILINE))
    return re.findall(r"^db\..*(?:\n .*)*", code, re.MULTILINE)


@pytest.fixture(scope="module")
def served(mongod, direct, tmp_path_factory):
    app = direct.app
    app.logs.insert_many([{"msg": "Timed out"}, *({"msg": f"line {n}"} for n in range(100))])
    app.people.insert_many({"_id": n, "age": 20 + 2 * n, "x": n, "y": 0} for n in range(1, 5))
    edges = [(1, 2, "knows"), (2, 3, "knows"), (4, 3, "likes"), ("ann", "bo", "knows")]
    app.follows.insert_many({"src": a, "dst": b, "w": 1, "type": label} for a, b, label in edges)
    (serve,) = commands("README", "hotfield", {"mongodb://localhost:27017": mongod.uri})
    with ProxyProcess(tmp_path_factory.mktemp("manual") / "log", *serve) as proxy:
        yield proxy
    for name in ("app", "hotfield"):
        direct.drop_database(name)
    direct.admin.command("dropAllUsersFromDatabase")


@pytest.mark.parametrize("page", [page for page in PAGES if statements(page)])
def test_in_mongosh(served, page, tmp_path):
    script = "const show = (reply) => print(EJSON.stringify(reply.toArray ? reply.toArray() : reply));\n"
    script += "".join(f"show({line}\n);\n" for line in statements(page)).replace("passwordPrompt()", '"secret"')
    screen = mongosh(f"{served.uri}/app", "--eval", script, home=tmp_path)
    assert [text for text in PRINTED[page] if text not in screen] == [], screen
    with MongoClient(served.uri) as client:
        if client.app.command("cacheStatus")["graphs"]:
            client.app.command("graphDrop", "g")


def test_status_and_doctor(served, mongod):
    status = json.loads(hotfield("status", "--uri", served.uri, "--json").stdout)
    assert {cache["ns"]: cache["fields"] for cache in status["caches"]}["app.logs"] == ["msg", "user.name"]
    assert hotfield("doctor", "--upstream", mongod.uri).returncode == 0


@pytest.mark.parametrize("arguments", [line for page in PAGES for line in commands(page, "make")], ids=" ".join)
def test_make_knows_the_target(arguments):
    """``.ci/run`` runs each target, since this is one of them."""
    run = subprocess.run(["make", "--dry-run", *arguments], cwd=ROOT, capture_output=True, text=True)
    assert run.returncode == 0, run.stderr


def test_no_block_has_another_program():
    programs = {line.split()[0] for page in PAGES for block in blocks(page, "sh") for line in block.splitlines()}
    assert programs == {"hotfield", "make", "ray", "pip"}  # .ci/run installs with pip.
