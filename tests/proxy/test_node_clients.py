"""mongosh and the Node driver, each with a plain URI. ``make test-slow`` installs them."""

import json
from pathlib import Path

import pytest

from harness.node import mongosh, node
from harness.oracle import Pair
from harness.proxy import ThreadedProxy

pytestmark = pytest.mark.slow


@pytest.fixture(params=["mongod", "standalone"])
def served(request):
    server = request.getfixturevalue(request.param)
    with ThreadedProxy(server.uri) as proxy, proxy.client() as proxied, server.client() as direct:
        pair = Pair(direct, proxied)
        pair.direct.insert_many({"_id": n, "s": f"line {n}"} for n in range(500))
        yield proxy, pair
        pair.discard()


def test_the_node_driver(served, tmp_path):
    proxy, pair = served
    result = json.loads(node(Path(__file__).with_name("node_driver.js"), proxy.uri, pair.name, home=tmp_path))
    assert result == {"ids": [-2, -1, *range(40, 50)], "servers": [f"127.0.0.1:{proxy.port}"]}
    assert pair.status()["served"] == 1


def test_mongosh(served, tmp_path):
    proxy, pair = served
    typed = [
        f'db.runCommand({{cacheCreate: "{pair.name}", fields: ["s"]}}).state',
        f"db.{pair.name}.find({{s: /LINE [12].7/i}}).toArray().length",
        f"db.{pair.name}.find({{s: /line 4.[12358]$/}}).batchSize(20)",
        "it",
        "db.adminCommand({cacheStatus: 1}).caches[0].served",
        "show dbs",
    ]
    screen = mongosh(f"{proxy.uri}/test", home=tmp_path, typed="\n".join(typed) + "\n")
    answers = [answer.strip() for answer in screen.split("test>")[1:]]
    assert answers[0].startswith("ready")
    assert answers[1].startswith("20")
    assert (answers[2].count("line 4"), answers[3].count("line 4")) == (20, 20)
    assert "line 441" in answers[3]
    assert answers[4].startswith("2")
    assert "hotfield" in answers[5]
